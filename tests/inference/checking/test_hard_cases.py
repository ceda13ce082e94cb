"""The hard kinds of data, numbers and calls that can reach `check_fit`."""

import copy
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as laws

import torchmlpf as ml
from tests import oracles
from tests.hard_cases.subclassed import Still
from tests.inference.checking.common import (
    NAN,
    OU,
    VALUES,
    assert_matches,
    check,
    kalman,
    observing,
    rows,
    variant,
)
from torchmlpf.calls import ranks
from torchmlpf.inference.checking import predictor

SHORT = VALUES[:4]


def small(model=None, data=None, **options):
    return check(model or OU(), data or rows(SHORT), 1, 64, **options)


def assert_same(result, other):
    for name in ("residuals", "quantiles", "log_scores"):
        torch.testing.assert_close(getattr(result, name), getattr(other, name), equal_nan=True)


TIMINGS = {
    "uneven": {"times": [0.1, 0.1001, 1, 30], "t0": 0.0, "step": 0.5},
    "at t0, and repeated": {"times": [0.0, 0.5, 0.5, 1.0], "t0": 0.0},
    "late": {"times": 1.7e9 + 0.5 * np.arange(4)},
    "one row": {"times": [0.5], "t0": 0.0},
}


@pytest.mark.parametrize("name", TIMINGS)
def test_hard_times(name, engine):
    timing = TIMINGS[name]
    values = SHORT[: len(timing["times"])]
    result = check(OU(), rows(values.astype("float32"), **timing), engine=engine)
    assert result.residuals.dtype == result.log_scores.dtype == torch.float64
    assert_matches(result, kalman(values, **timing))


def test_no_data_at_all_give_a_forecast_and_no_verdict():
    result = check(OU(), rows([NAN] * 3))
    assert_matches(result, kalman([NAN] * 3))
    assert result.p_value.isnan() and "no residuals to judge" in repr(result)


def test_nullable_counts_across_a_change_of_the_clock():
    dates = pd.date_range("2021-03-27", periods=3, tz="Europe/Paris")
    model = observing(lambda x: laws.Poisson(x.exp()))
    dated = ml.Observations(pd.Series([1, pd.NA, 6], dates, "Int64"), unit="1D")
    plain = ml.Observations(dated.values, [0, 1, 2 - 1 / 24])
    assert_same(small(model, dated), small(model, plain))
    assert "2021-03-29" in repr(small(model, dated))


def test_data_that_do_not_suit_the_model_are_refused():
    with pytest.raises(ValueError, match="3 columns"):
        small(data=rows(np.zeros((4, 3))))
    joint = observing(lambda x: laws.Dirichlet(torch.cat([x, -x], -1).exp()))
    with pytest.raises(ValueError, match="cannot be marginalised"):
        small(joint, rows([[0.4, NAN]]))
    rain = ml.Covariate([0.0, 1.0], [1.0, 2.0])
    with pytest.raises(ValueError, match="covers the times 0 to 1"):
        small(variant(drift=lambda self, t, x: rain(t) - x)())


def test_each_series_steps_stop_at_its_own_short_dose(engine):
    def dose(start, size):
        return ml.Covariate([0, start, start + 0.02, 9], [0, size, 0, 0], interpolation="previous")

    model = variant(dose=dose(1.0, 0.0), drift=lambda self, t, x: self.dose(t) - x)()
    cases = [(0.6, 50.0), (0.1, -30.0)]
    data = [rows([0.0, 0.3, NAN], params={"dose": dose(*case)}) for case in cases]
    result = check(model, data, engine=engine)
    for i, (start, size) in enumerate(cases):
        linear = oracles.LinearSDE(
            -1.0, 0.5, b=lambda t, a=start, size=size: size * (-1e-9 < t - a < 0.0199), R=0.2
        )
        timing = {"times": [0.5, 1.0, 1.5], "t0": 0, "step": 0.5, "stops": [start, start + 0.02]}
        exact = kalman([0.0, 0.3, NAN], 1, linear, oracles.kalman_with_events, **timing)
        assert_matches(result[i], exact)


def test_a_narrow_pulse_raises_an_open_level_and_warns_of_a_given_one():
    model = variant(drift=lambda self, t, x: 40 * torch.exp(-(((t - 0.31) / 0.01) ** 2)))()
    with pytest.warns(ml.FilterWarning, match="varies in time faster"):
        small(model, rows([NAN]))
    median = ml.check_fit(model, rows([NAN]), seed=0).quantiles[1, 0, 0]
    assert abs(median - 0.4 * math.sqrt(math.pi)) < 0.05


def test_an_impossible_row_fails_the_check_and_leaves_other_series_alone(engine):
    model = observing(lambda x: laws.Uniform(x - 2, x + 2))
    with pytest.warns(ml.FilterWarning, match=r"weight zero at time 1 \(row 1\)"):
        result = small(model, [rows([0.1, 9.0, 0.2]), rows([0.1, 0.3, 0.2])], engine=engine)
    assert result.p_value == 0 and "no particle could produce row 1 (at 1) of series 0" in repr(
        result
    )
    assert result.log_scores[0, 1] == -math.inf and result.residuals[0, 1] > 5
    assert result.pit[0, 2].isnan() and result.quantiles[0, :, 2].isnan().all()
    assert result[1].residuals.isfinite().all() and result[1].looks_like_noise


def test_replicates_that_die_leave_the_prediction_to_the_others():
    model = observing(lambda x: laws.Uniform(x - 0.05, x + 0.05), Still)
    with pytest.warns(ml.FilterWarning, match="Some replicates lost all their weight"):
        result = check(model, rows([0.0, NAN]), 0, 8, replicates=64, engine="torch")
    assert result.quantiles[:, 1].abs().max() < 0.1 and result.log_scores.isfinite().all()


def test_an_outlier_of_fifty_standard_deviations(engine):
    values = np.array([0.1, 28.0, 0.2])
    with pytest.warns(ml.FilterWarning, match=r"ESS collapsed .* time 1 \(row 1\)"):
        result = check(OU(), rows(values), engine=engine)
    assert 0.8 < result.residuals[1, 0] / kalman(values).residuals[1, 0] < 1.2
    assert result.residuals.isfinite().all() and result.log_likelihood.isfinite()


def test_a_forecast_leaves_out_and_reports_particles_whose_law_is_invalid(engine):
    model = observing(lambda x: laws.Poisson(1000 * x), Still)
    with pytest.warns(ml.FilterWarning, match=r"particles turned NaN .* time 0.5"):
        result = check(model, rows([NAN]), 0, engine=engine)
    assert abs(result.quantiles[1, 0, 0] - 674) < 60  # the median of a half-normal rate


def test_a_stiff_drift_is_an_error_on_a_given_level_and_raises_an_open_one():
    model = variant(drift=lambda self, t, x: -100 * x**3)(x0=1.0)
    data = rows(np.zeros(3, "float32"))
    with pytest.raises(ml.DivergenceError, match="higher level"):
        check(model, data, 2, 64)
    result = ml.check_fit(model, data, seed=0)
    assert result.level >= 5 and result.residuals.abs().max() < 0.2


def test_the_warnings_of_a_filter_apply():
    with pytest.warns(ml.FilterWarning, match="float64"):
        check(OU(x0=1e4, mu=1e4, sigma=0.01), rows(np.full(1, 1e4, "float32")), 12, 16)
    model = observing(lambda x: laws.Normal(x, 0.05), Still)
    with pytest.warns(ml.FilterWarning) as caught:
        check(model, rows(np.zeros(20)), 0, 64, replicates=1)
    assert any("distinct" in str(warning.message) for warning in caught)
    with pytest.warns(ml.FilterWarning, match="cannot be told from 512 particles"):
        small(quantiles=[1e-4])


def test_one_particle_in_one_replicate():
    result = check(OU(), rows(SHORT), 0, 1, replicates=1)
    assert result.stderr is None and result.residuals.isfinite().all() and repr(result)


def test_a_batch_as_long_as_the_state_and_the_cloud():
    model = observing(lambda x: laws.Normal(x, 1.0), x0=[1.0, 2.0], theta=0.0, sigma=0.0)
    result = check(model, [rows([[0.0, 0.0]] * 2), rows([[3.0, 3.0]] * 2)], 0, 2, replicates=2)
    assert np.allclose(result.residuals, [[[-1, -2]] * 2, [[2, 1]] * 2])


def test_a_seed_fixes_the_result_in_any_mode_and_thread(engine):
    start = variant(initial=lambda self: laws.Normal(torch.zeros(1), 0.5))
    model = observing(
        lambda x: laws.Poisson(x.exp()), start, theta=torch.nn.Parameter(torch.ones(()))
    )

    def run(model=model):
        return small(model, rows([1.0, 0.0, 2.0]), engine=engine)

    state, first = torch.get_rng_state(), run()
    assert not first.residuals.requires_grad and first.engine == engine
    with torch.inference_mode(), torch.autocast("cpu"):
        assert_same(run(), first)
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(run, [model, copy.deepcopy(model)]):
            assert_same(result, first)
    assert torch.equal(torch.get_rng_state(), state)


def test_another_default_device():
    data, model = rows(SHORT), OU()
    expected = small(model, data)
    with torch.device("meta"):
        result = small(model, data)
        assert repr(result) == repr(expected)
    assert_same(result, expected)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"particles": 0}, ValueError, "particles must be"),
        ({"level": -1}, ValueError, "level must be"),
        ({"replicates": 0}, ValueError, "replicates must be"),
        ({"quantiles": [5, 95]}, ValueError, "strictly between 0 and 1"),
        ({"params": {"thetta": [1.0]}}, ValueError, "theta"),
        ({"level": 60}, ml.BudgetError, "budget="),
        ({"particles": 10**12}, ml.BudgetError, "budget="),
        ({"particles": 10**9, "level": 0}, ml.BudgetError, "memory="),
        ({"memory": 1e5}, ml.BudgetError, "memory="),
        ({"budget": 1e3}, ml.BudgetError, "budget="),
    ],
)
def test_bad_sizes_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        ml.check_fit(OU(), rows(SHORT), **options)


def test_open_sizes_keep_within_a_small_budget_and_write_nothing_to_a_pipe(capfd):
    assert ml.check_fit(OU(), rows(SHORT), budget=1e6, seed=0).cost <= 1e6
    assert capfd.readouterr().err == ""


def test_a_parameter_that_the_model_never_reads_is_named():
    with pytest.warns(ml.FilterWarning, match="'unused'"):
        small(variant(unused=1.0)(), params={"unused": [1.0, 2.0]})


def test_a_transform_of_torch_func_is_refused():
    with pytest.raises(RuntimeError, match=r"torch\.func"):
        torch.func.grad(lambda theta: small(OU(theta=theta)).log_likelihood)(torch.ones(()))


def test_two_ranks_share_the_rows(monkeypatch):
    """Two threads stand in for the processes of a group."""
    barrier, messages = threading.Barrier(2, timeout=60), [None, None]

    class Pair(ranks.Ranks):
        def __init__(self, rank=None):
            self.rank, self.size = rank or 0, 1 if rank is None else 2

        def _gather(self, message):
            messages[self.rank] = copy.deepcopy(message)
            barrier.wait()
            gathered = list(messages)
            barrier.wait()
            return gathered

    monkeypatch.setattr("torchmlpf.calls.call.Ranks", Pair)
    monkeypatch.setattr(predictor, "_AT_ONCE", 2 * 8192)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda rank: check(OU(), rows(), 1, None, group=rank), [0, 1])
    assert_same(first, second)
    assert_matches(first, kalman(VALUES))
