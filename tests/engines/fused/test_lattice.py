"""Quasi-random noise must lower the variance and move no mean."""

import dataclasses

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.engines.parts import make_rung, runner_for
from torchmlpf.engines.rung import Rung
from torchmlpf.filters.pooling import filter_mean, log_likelihood
from torchmlpf.problem.validation import validate
from torchmlpf.resampling.resampler import SORTED, Resampler
from torchmlpf.steps import step
from torchmlpf.steps.schemes import SCHEMES

LATTICE = Rung(
    step.Step(SCHEMES["euler"], noise=step.LATTICE), Resampler(SORTED, SORTED, 1.0), 2, 600, 200
)


def run(model, data, rung, dtype=torch.float32):
    return runner_for(validate(model, data, dtype=dtype), "fused").run(rung, seed=0)


def each_side(found):
    """The pooled log-likelihoods, and their standard errors."""
    pooled = log_likelihood(found)
    ratios = (pooled.each[0] - pooled.value).exp()
    return pooled.value[0], ratios.std(0) / len(ratios) ** 0.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("coupled", [False, True])
def test_each_side_is_a_correct_filter_with_uneven_times_and_gaps(coupled, dtype):
    values = oracles.simulate("ou", 20)
    values[5:9] = np.nan
    timing = {"times": np.cumsum([0.5, 0.0, 1.3, 0.2] * 5), "t0": 0.0, "step": 0.5}
    rung = dataclasses.replace(LATTICE, coupled=coupled)
    found = run(ml.models.OrnsteinUhlenbeck(), ml.Observations(values, **timing), rung, dtype)
    exact = [oracles.ou_filter(values, level, **timing) for level in (2, 1, 3)]
    estimate, stderr = each_side(found)
    assert_within(estimate, [e.log_likelihood for e in exact[: rung.sides]], stderr)
    assert_rejects(estimate[0], exact[2].log_likelihood, stderr[0])
    means = filter_mean(found)
    assert_within(
        means.value[0, 0], exact[0].mean, means.each[0, :, 0].std(0) / 200**0.5, sigmas=4.5
    )


def test_it_is_unbiased_with_a_handful_of_particles():
    values = oracles.simulate("nlm", 5)
    rung = dataclasses.replace(LATTICE, particles=5, replicates=100_000, coupled=True)
    estimate, stderr = each_side(run(ml.models.NLM(), ml.Observations(values, dt=0.5), rung))
    assert_within(estimate, [oracles.nlm_filter(values, k).log_likelihood for k in (2, 1)], stderr)


def test_a_path_sees_the_right_law_between_the_ends():
    path = oracles.simulate_path(5)
    exact = oracles.path_filter(oracles.LinearSDE(-1.0, 1.5, start=1.0), path, 2, dt=1 / 256)
    model = type("Sensed", (ml.models.OrnsteinUhlenbeck,), {"sensor": lambda _, t, x: x})
    found = run(model(sigma=1.5, x0=1.0), ml.ObservedPath(path, 1 / 256), LATTICE)
    estimate, stderr = each_side(found)
    assert_within(estimate, exact.log_likelihood, stderr)


def test_it_lowers_the_variance_and_threads_do_not_matter():
    model, data = ml.models.NLM(), ml.Observations(oracles.simulate("nlm", 20), dt=0.5)
    plain = make_rung(2, 600, 200, ess_threshold=1.0)
    ours, theirs = (run(model, data, rung).increments.sum(-1).var() for rung in (LATTICE, plain))
    assert ours < theirs / 2.5
    large, before = (
        dataclasses.replace(LATTICE, particles=9000, replicates=1, coupled=True),
        torch.get_num_threads(),
    )
    try:
        found = []
        for threads in (1, 3):
            torch.set_num_threads(threads)
            found.append(run(model, data, large).increments)
    finally:
        torch.set_num_threads(before)
    assert found[0].equal(found[1])


@pytest.mark.parametrize(
    "fixed",
    [
        {},
        {"ess_threshold": 0.5},
        {"resampling": "systematic"},
        {"coupling": "maximal"},
        {"engine": "torch"},
    ],
)
def test_a_pilot_takes_it_only_where_nothing_stands_against_it(fixed):
    data = ml.Observations(oracles.simulate("ou", 3).tolist(), dt=0.5)
    result = ml.multilevel_filter(ml.models.OrnsteinUhlenbeck(), data, rmse=0.1, seed=0, **fixed)
    assert ("quasi-random" in str(result)) == (not fixed)
