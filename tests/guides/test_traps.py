"""The ways in which a guide could give a wrong number that looks right, and the open choice."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.engines.agreement import assert_unbiased
from tests.engines.parts import make_rung, runner_for
from tests.filters.paths.cases import Sensed
from tests.guides import cases
from tests.guides.cases import assert_value, drawn_from, guided, model_of, spring, spring_oracle
from torchmlpf.gaussian import sites
from torchmlpf.guides import diagnostics
from torchmlpf.problem.validation import validate
from torchmlpf.steps.proposals.coordinates import LOG, PLAIN, ROOT
from torchmlpf.steps.proposals.guided import GUIDED

UNTRUSTED = "The guide cannot be trusted"


def test_two_modes_make_a_forced_guide_warn(engine):
    case = cases.two_wells()
    with pytest.warns(ml.FilterWarning) as caught:
        result = guided(case.model, case.data, 3, 128, 16, engine=engine)
    assert any(UNTRUSTED in str(warning.message) for warning in caught)
    assert result.log_likelihood < case.oracle(3).log_likelihood - 0.2, "the trap did not spring"


def folded(start, noise, *more):
    """A walk that is seen through its distance from zero, beside a sharp second signal."""

    def law(x):
        return Normal(x[..., 0].abs(), noise), Normal(x[..., 1], noise), *(f(x) for f in more)

    return model_of((start, 0.0), lambda x: 0.0, lambda x: 0.3, law)


def test_two_modes_make_an_open_choice_fall_back():
    """The path comes near zero once, where one in ten crosses it. The value is a sum over signs."""
    values = np.array([[0.8, 0.2], [0.55, 0.1], [0.3, -0.1], [0.36, 0.0], [0.6, 0.15], [0.8, 0.1]])
    data = ml.Observations(values.astype(np.float32), dt=1.0)
    result = ml.multilevel_filter(folded(1.0, 0.04), data, rmse=0.004, seed=0)
    walk = oracles.LinearSDE(np.zeros((2, 2)), 0.3, R=0.04**2, start=[1.0, 0.0])
    each = [
        oracles.kalman_filter(walk, values * np.c_[signs, np.ones(6)], 0, dt=1.0).log_likelihood
        for signs in itertools.product((1, -1), repeat=6)
    ]
    assert result.proposal == "bootstrap" and "no guide, as" in repr(result)
    assert abs(result.log_likelihood - np.logaddexp.reduce(each)) < 3 * 0.004
    assert np.logaddexp.reduce(each) - each[0] > 0.1


def test_modes_that_differ_only_in_a_combination_of_components_are_found():
    """Both walkers share a wide current, so each by itself looks the same in either mode."""
    model = model_of(
        (0.0, 0.0), lambda x: 0.0, lambda x: x.new_tensor([[1.0, 0.05], [1.0, -0.05]]),
        lambda x: Normal((x[..., 0] - x[..., 1]).abs(), 0.02), noise_type="general",
    )  # fmt: skip
    with pytest.warns(ml.FilterWarning) as caught:
        guided(model, ml.Observations([0.17, 0.3, 0.36, 0.3, 0.42], dt=1.0), 3, 32, 4)
    assert any(UNTRUSTED in str(warning.message) for warning in caught)


def test_a_sharp_mode_that_a_later_row_refutes_is_found():
    values = np.array(
        [[0.45, 0.1, np.nan], [0.8, 0.3, np.nan], [0.9, 0.0, np.nan], [1.0, 0.2, 1.0]]
    )
    model = folded(0.0, 0.002, lambda x: Normal(x[..., 0], 0.3))
    with pytest.warns(ml.FilterWarning, match=UNTRUSTED):
        guided(model, ml.Observations(values, dt=1.0), 3, 32, 4)


def test_the_one_ambiguous_series_of_a_large_batch_is_found(monkeypatch):
    monkeypatch.setattr(diagnostics, "CHECKED_ENTRIES", 2)
    data = [ml.Observations([[1.0, 0], [low, 0], [1.0, 0]], dt=1.0) for low in (1.2, 0.02, 1.1)]
    with pytest.warns(ml.FilterWarning, match=UNTRUSTED + r".*entry \[1\]"):
        guided(folded(1.0, 0.05), data, 3, 256, 1)


def test_a_second_mode_of_a_random_effect_is_found_behind_exact_rows():
    model = model_of(
        (0.0, Normal(0.6, 0.8)), lambda x: torch.stack([x[..., 1] ** 2, 0 * x[..., 1]], -1),
        lambda x: x.new_tensor([0.3, 0.0]), lambda x: ml.Exact(x[..., 0]),
    )  # fmt: skip
    with pytest.warns(ml.FilterWarning, match="another mode"):
        guided(model, ml.Observations([1.4, 2.5, 3.8, 4.9, 6.1, 7.3], dt=1.0), 3, 256, 1)


def test_float32_does_not_bias_the_weights_of_a_million_tiny_steps():
    values = oracles.simulate("ou", 8).astype(np.float32)
    result = guided(ml.models.OrnsteinUhlenbeck(), ml.Observations(values, dt=0.5), 17, 16, 2)
    assert_value(result, oracles.ou_filter(values, None).log_likelihood, 1e-4)


def test_a_mirror_image_is_found_where_the_bootstrap_filter_collapses():
    model = model_of(
        Normal(0.0, 2.0), lambda x: -0.1 * x, lambda x: 0.3, lambda x: Normal(x * x, 1e-3)
    )
    data = ml.Observations(np.array([4.0, 4.4, 3.9, 3.1, 3.6, 4.2]), dt=1.0)
    with pytest.warns(ml.FilterWarning, match=UNTRUSTED):
        guided(model, data, 3, 32, 4)


def test_heavy_tailed_noise_flattens_the_guide_so_that_small_clouds_are_right(engine):
    case = cases.heavy_tails()
    result = guided(case.model, case.data, 2, 128, 96, engine=engine)
    assert_value(result, case.oracle(2).log_likelihood, 0.06)


def test_a_guide_that_is_too_sure_of_itself_is_not_trusted(monkeypatch):
    """Here the sites are sharpened in place of being flattened."""
    monkeypatch.setattr(sites, "_TEMPERS", np.array([8.0]))
    data = ml.Observations(oracles.simulate("nlm", 40), dt=0.5)
    with pytest.warns(ml.FilterWarning, match=UNTRUSTED):
        guided(ml.models.NLM(), data, 3, 1024, 1)


def test_a_level_far_above_the_fits_keeps_its_small_variance():
    case = cases.counts()
    result = guided(case.model, case.data, 8, 32, 32)
    assert_value(result, case.oracle(8).log_likelihood, 0.02)


def test_a_state_that_falls_to_zero_under_multiplicative_noise():
    """A Gaussian in the state itself would reach below zero, where the scale is no scale."""
    drift, diffusion = (lambda x: -1.5 * x), (lambda x: 0.6 * x)
    model = model_of(100.0, drift, diffusion, lambda x: Normal(x.log(), 0.1))
    path, rng = cases.path_of(100.0, drift, diffusion, 12, 0.5, seed=0)
    values = rng.normal(np.log(path), 0.1)
    exact = oracles.kalman_filter(
        oracles.LinearSDE(0.0, 0.6, b=-1.68, R=0.01, start=np.log(100)), values, None, dt=0.5
    )
    result = ml.multilevel_filter(
        model, ml.Observations(values, dt=0.5), rmse=0.02, proposal="guided", seed=0
    )
    assert path[-1] < 0.05 and abs(result.log_likelihood - exact.log_likelihood) < 3 * 0.02


def test_an_accumulator_keeps_its_coordinate_and_its_pairs_converge_across_restarts():
    model, times = ml.models.SIR(), np.arange(1.0, 9.0)
    data = ml.Observations(ml.simulate(model, times, seed=0).observations, times)
    assert runner_for(validate(model, data)).guides.form.coordinates.kinds == (ROOT, ROOT, PLAIN)
    rates = ml.convergence(model, data, range(4, 8), 32, proposal="guided", seed=0)
    assert (
        rates.single_variances.max() < 0.1 and rates.corrections[-1] < 0.6 * rates.corrections[-2]
    )


@pytest.mark.parametrize(
    ("diffusion", "kind"),
    [
        (lambda x: 0.3 * x, LOG),
        (cases.root, ROOT),
        (lambda x: 0.3, PLAIN),
        (lambda x: (1 + x * x) ** -0.5, PLAIN),
        (lambda x: cases.root(x * (3 - x)), PLAIN),
    ],
)
def test_the_coordinates_are_read_from_the_diffusion(diffusion, kind):
    model = model_of(2.0, lambda x: -x, diffusion, lambda x: Normal(x, 1.0))
    guides = runner_for(validate(model, ml.Observations([1.0], dt=1))).guides
    assert guides.form.coordinates.kinds == (kind,)


def test_a_very_sharp_row_is_met_in_the_laws_own_coordinates(engine):
    """With one step to a row the density is Euler's, widened by the noise."""
    model = model_of(2.0, lambda x: 0.5 * (3 - x), cases.root, lambda x: Normal(x, 1e-5))
    values = np.array([2.9, 1.7, 1.0, 3.0])
    before = np.append(2.0, values[:-1])
    exact = stats.norm.logpdf(values, before + 0.25 * (3 - before), np.sqrt(0.5 * before)).sum()
    result = guided(model, ml.Observations(values, dt=0.5), 0, 16, 4, engine=engine)
    assert_value(result, exact, 0.01)


def test_an_open_choice_guides_sharp_rows_and_not_a_cheap_request():
    linear = spring_oracle(0.01)
    values = drawn_from(linear, 0.5 * np.arange(1, 21))
    result = ml.multilevel_filter(spring(0.01), ml.Observations(values, dt=0.5), rmse=0.02, seed=0)
    exact = oracles.kalman_filter(linear, values, None, dt=0.5).log_likelihood
    assert result.proposal == "guided" and abs(result.log_likelihood - exact) < 0.02
    data = ml.Observations(oracles.simulate("ou", 20), dt=0.5)
    cheap = ml.multilevel_filter(ml.models.OrnsteinUhlenbeck(), data, rmse=0.05, seed=0)
    assert cheap.proposal == "bootstrap" and "proposal: bootstrap" in repr(cheap)


def test_a_guide_whose_sweep_overflows_leaves_a_blind_filter(monkeypatch):
    monkeypatch.setattr(sites, "tempered", lambda view, at, found: (found * np.inf, np.ones(1)))
    values = oracles.simulate("ou", 6)
    runner = runner_for(validate(ml.models.OrnsteinUhlenbeck(), ml.Observations(values, dt=0.5)))
    logs = runner.run(make_rung(2, 32, 200).with_proposal(GUIDED), 0).side_totals[0, :, 0]
    assert_unbiased(logs, oracles.ou_filter(values, 2).log_likelihood)


def test_a_collapse_points_to_guides():
    with pytest.warns(ml.FilterWarning, match="proposal='guided', or enkf"):
        ml.particle_filter(spring(1e-4), ml.Observations([0.9, 0.7], dt=0.5), 1, 100, seed=0)


ROWS = ml.Observations([0.1, 0.2], dt=1.0)
LARGE = model_of(torch.zeros(30), lambda x: -x, lambda x: 1.0, lambda x: Normal(x[..., 0], 1.0))


@pytest.mark.parametrize(
    ("model", "data", "reason"),
    [
        (ml.models.Merton(), ROWS, "has jumps"),
        (Sensed(), ml.ObservedPath(oracles.simulate_path(2), 1 / 256), "observed path"),
        (LARGE, ROWS, "at most 24 components"),
    ],
    ids=["jumps", "path", "large"],
)
def test_where_no_guide_applies_it_says_why_and_an_open_choice_goes_without(model, data, reason):
    with pytest.raises(ValueError, match=reason):
        guided(model, data, 1, 16, 1)
    assert ml.multilevel_filter(model, data, rmse=0.3, seed=0).proposal == "bootstrap"


def test_a_stream_says_why_it_has_no_guide():
    with pytest.raises(ValueError, match="one row at a time"):
        ml.OnlineFilter(ml.models.NLM(), proposal="guided")
