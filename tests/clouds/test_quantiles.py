"""Quantiles against those of Kalman's filter, and of skewed and discrete functions of it."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_rejects, assert_within

OU = ml.models.OrnsteinUhlenbeck
Y = np.array([0.3, 0.9, 0.2, -0.6, np.nan, -0.8, 0.1, np.nan])
P = [0.95, 0.02, 0.5, 0.3]


def observed(values=Y, device="cpu"):
    return ml.Observations(torch.tensor(values, dtype=torch.float32, device=device), dt=0.5)


def exact(level, lag=0, values=Y):
    law = oracles.kalman_smoother(oracles.LinearSDE(-1.0, 0.5, R=0.2), values, level, lag, dt=0.5)
    return law.mean + law.variance**0.5 * norm.ppf(P)[:, None, None]


def stderr(result):
    return result.replicates.quantiles.std(0) / result.copies**0.5


@pytest.mark.parametrize(("lag", "coupling"), [(0, "maximal"), (2, "sorted")])
def test_multilevel_quantiles_are_the_finest_levels(engine, device, lag, coupling):
    result = ml.multilevel_filter(
        OU(), observed(device=device), 2, [2000, 1000, 500], replicates=32, quantiles=P, lag=lag,
        coupling=coupling, engine=engine, seed=1,
    )  # fmt: skip
    assert result.quantiles.shape == (4, 8, 1) and result.quantiles.dtype == torch.float32
    assert_within(result.quantiles, exact(2, lag), stderr(result), 4.5)
    assert_rejects(result.quantiles, exact(1, lag), stderr(result))


def test_each_component_of_a_skewed_functional(engine, device):
    result = ml.multilevel_filter(
        OU(), observed(device=device), 1, 1000, replicates=32, quantiles=P,
        functional=lambda x: torch.cat([(4 * x).exp(), 1000 + x], -1), engine=engine, seed=2,
    )  # fmt: skip
    wanted = np.concatenate([np.exp(4 * exact(1)), 1000 + exact(1)], -1)
    assert_within(result.quantiles, wanted, stderr(result), 4.5)


def test_one_clouds_quantiles_are_its_own_particles(engine):
    result = ml.particle_filter(OU(), observed(Y[:3]), 0, 77, quantiles=P, engine=engine, seed=3)
    states, weights = result.cloud.fine[0, :, 0], result.cloud.fine_log_weights[0].exp()
    wanted = np.quantile(as_array(states), P, weights=as_array(weights), method="inverted_cdf")
    assert as_array(result.quantiles[:, -1, 0]).tolist() == wanted.tolist()


def test_small_clouds_are_pooled_before_their_quantiles_are_taken():
    result = ml.particle_filter(OU(), observed(Y[:2]), 0, 8, replicates=4000, quantiles=P, seed=4)
    wanted = exact(0, values=Y[:2])
    assert np.abs(as_array(result.quantiles) - wanted).max() < 0.02
    assert np.abs(as_array(result.replicates.quantiles.mean(0)) - wanted).max() > 0.2


def test_they_are_in_order_however_noisy_the_corrections():
    probabilities = torch.linspace(0.01, 0.99, 50)
    result = ml.multilevel_filter(OU(), observed(), 4, 9, quantiles=probabilities, seed=5)
    assert (result.quantiles.diff(dim=0) >= 0).all()


def test_an_indicator_and_a_constant_come_out_exactly():
    result = ml.multilevel_filter(
        OU(), observed(Y[:1]), 2, 2000, replicates=4, quantiles=[0.1, 0.9], seed=6,
        functional=lambda x: torch.cat([(x > 0.1).float(), 0 * x + 3], -1),
    )  # fmt: skip
    assert result.quantiles[:, 0].tolist() == [[0, 3], [1, 3]]


def test_with_a_requested_error():
    result = ml.multilevel_filter(OU(), observed(), rmse=0.002, target="mean", quantiles=P, seed=7)
    assert np.abs(as_array(result.quantiles) - exact(None)).max() < 0.03


def test_a_functional_outside_its_domain_is_reported():
    with pytest.warns(ml.FilterWarning, match="functional is NaN"):
        result = ml.multilevel_filter(
            OU(), observed(Y[:1]), 1, 100, quantiles=0.9, functional=torch.log, seed=8
        )
    assert result.quantiles.isnan().all()


@pytest.mark.parametrize("bad", [0, 1, [5, 95], [], [[0.5]], "median", float("nan"), True])
def test_bad_probabilities_are_refused(bad):
    with pytest.raises(ValueError, match="quantiles must be probabilities"):
        ml.particle_filter(OU(), observed(), quantiles=bad)
