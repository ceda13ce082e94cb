"""Awkward data, all the way through the filters."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Dirichlet, Independent, MultivariateNormal, Normal, Poisson

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects
from tests.hard_cases.common import FILTERS, OU, VALUES, assert_exact, one_level, three_levels

COVARIANCE = np.array([[0.3, 0.2], [0.2, 0.4]])
PAIRS = np.stack([VALUES[:6], VALUES[6:]], 1)


def plane(law):
    class Plane(OU):
        x0 = torch.zeros(2)

        def observation(self, t, x):
            return law(x)

    return Plane()


@pytest.mark.parametrize("run", FILTERS)
@pytest.mark.parametrize("rows", [[0], [-1], [3, 4, 5, 6]], ids=["first", "last", "run"])
def test_missing_rows_are_left_out(engine, device, run, rows):
    values = VALUES.copy()
    values[rows] = np.nan
    result = run(OU(), ml.Observations(torch.tensor(values, device=device), dt=0.5), engine)
    assert_exact(result, oracles.ou_filter(values, 2))
    as_zeros = oracles.ou_filter(np.nan_to_num(values), 2)
    assert_rejects(result.log_likelihood, as_zeros.log_likelihood, result.stderr.log_likelihood)


@pytest.mark.parametrize("run", FILTERS)
def test_nothing_but_missing_rows_gives_the_prior(engine, run):
    values = np.full(4, np.nan)
    result = run(OU(x0=1.0), ml.Observations(values, dt=0.5), engine)
    assert_exact(result, oracles.ou_filter(values, 2, start=1.0))
    assert abs(result.log_likelihood) < 1e-9


def test_nothing_but_missing_rows_meets_an_rmse(engine):
    data = ml.Observations([np.nan] * 3, dt=0.5)
    result = ml.multilevel_filter(OU(), data, rmse=0.1, engine=engine, seed=0)
    assert abs(result.log_likelihood) < 1e-5


@pytest.mark.parametrize(
    ("law", "noise"),
    [
        (lambda x: Normal(x, 0.5), 0.25),
        (lambda x: Independent(Normal(x, 0.5), 1), 0.25),
        (lambda x: MultivariateNormal(x, torch.tensor(COVARIANCE).to(x)), COVARIANCE),
    ],
    ids=["normal", "independent", "joint"],
)
def test_missing_components_are_marginalised(engine, law, noise):
    values = PAIRS.copy()
    values[0, 0] = values[2, 1] = values[3] = values[5, 1] = np.nan
    exact = oracles.kalman_filter(oracles.LinearSDE(-np.eye(2), 0.5, R=noise), values, 2, dt=0.5)
    assert_exact(three_levels(plane(law), ml.Observations(values, dt=0.5), engine), exact)


def test_a_joint_law_without_marginals_takes_only_whole_rows(engine):
    model = plane(lambda x: Dirichlet(2 + 0 * x))
    with pytest.raises(ValueError, match=r"Row 1 .* Dirichlet cannot be marginalised"):
        one_level(model, ml.Observations([[0.4, 0.6], [0.5, np.nan]], dt=1), engine)
    result = one_level(model, ml.Observations([[0.4, 0.6], [np.nan, np.nan]], dt=1), engine)
    assert float(result.log_likelihood) == pytest.approx(stats.beta(2, 2).logpdf(0.4), abs=1e-5)


@pytest.mark.parametrize("run", FILTERS)
@pytest.mark.parametrize(
    "timing",
    [
        {"times": [0.1, 0.1001, 1, 30]},
        {"times": [0.7], "t0": 0.0},
        {"times": [2.0], "t0": 2.0},
        {"times": [0.0, 0.5, 1.0], "t0": 0.0},
        {"times": [0.5, 1.0, 1.0, 1.0, 1.5]},
    ],
    ids=["uneven", "one", "only at t0", "first at t0", "repeated"],
)
def test_awkward_times(engine, run, timing):
    values = VALUES[: len(timing["times"])]
    result = run(OU(x0=0.3), ml.Observations(values, **timing), engine)
    assert_exact(result, oracles.ou_filter(values, 2, start=0.3, **timing))


def test_a_short_gap_is_not_lost_and_a_long_one_is_cut(engine):
    model = OU(theta=1.0, sigma=0.0, x0=1.0)
    times = np.array([0.1, 0.1001, 1, 30])
    states = ml.simulate(model, times, 0, t0=0, step=0.9, engine=engine, dtype=torch.float64).states
    factors = [0.9, 1 - 1e-4, 1 - 0.8999, (1 - 29 / 33) ** 33]
    np.testing.assert_allclose(states[:, 0], np.cumprod(factors), rtol=1e-9)


@pytest.mark.parametrize(
    ("gap", "times"),
    [
        (0.5, 1.7e9 + 0.5 * np.arange(12)),
        (0.1, 1.7e9 + 0.1 * np.arange(12)),
        (0.1, np.cumsum([0.1] * 12)),
        (0.1, torch.full((12,), 0.1).cumsum(0)),
    ],
    ids=["epoch", "epoch tenths", "summed", "summed in float32"],
)
def test_rounded_times_give_the_result_of_clean_ones(engine, gap, times):
    values = torch.tensor(VALUES, dtype=torch.float32)
    clean, result = (
        three_levels(OU(), data, engine, replicates=1, ess_threshold=0)
        for data in (ml.Observations(values, dt=gap), ml.Observations(values, times))
    )
    assert result.cost == clean.cost
    torch.testing.assert_close(result.log_likelihood, clean.log_likelihood, atol=1e-4, rtol=0)


def test_a_model_sees_large_times_in_full(engine):
    class Ramp(OU):
        def drift(self, t, x):
            return t - 1.7e9

    times = 1.7e9 + np.array([0.5, 1.0])
    states = ml.simulate(Ramp(sigma=0.0), times, 1, engine=engine).states
    assert states[:, 0].tolist() == [0.0625, 0.375]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


COUNTS = np.array([1, 0, 1, 1, 0, 0])
GAPPY = [1, None, 1, 1, None, 0]
FORMS = {
    "integers": (COUNTS, COUNTS),
    "unsigned": (COUNTS.astype(np.uint64), COUNTS),
    "big-endian": (COUNTS.astype(">f8"), COUNTS),
    "half": (torch.tensor(COUNTS).half(), COUNTS),
    "booleans": (COUNTS.astype(bool), COUNTS),
    "boolean tensor": (torch.tensor(COUNTS).bool(), COUNTS),
    "list": (COUNTS.tolist(), COUNTS),
    "list of tensors": (list(torch.tensor(COUNTS)), COUNTS),
    "read-only": (read_only(COUNTS * 1.0), COUNTS),
    "reversed": ((COUNTS * 1.0)[::-1], COUNTS[::-1]),
    "column": (COUNTS[:, None], COUNTS),
    "frame": (pd.DataFrame({"count": COUNTS}), COUNTS),
    "categories": (pd.Series(COUNTS, dtype="category"), COUNTS),
    "None": (GAPPY, GAPPY),
    "Int64": (pd.Series(GAPPY, dtype="Int64"), GAPPY),
    "Float32": (pd.Series(GAPPY, dtype="Float32"), GAPPY),
    "nullable booleans": (pd.Series(GAPPY, dtype="boolean"), GAPPY),
    "pandas array": (pd.array(GAPPY, dtype="Int64"), GAPPY),
    "masked": (np.ma.masked_equal([1, -9, 1, 1, -9, 0], -9), GAPPY),
    "masked rows": (list(np.ma.masked_equal([[1], [-9], [1], [1], [-9], [0]], -9)), GAPPY),
    "masked infinity": (np.ma.masked_invalid([1, np.inf, 1, 1, np.inf, 0]), GAPPY),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_container_gives_the_result_of_a_clean_tensor(engine, form):
    values, clean = FORMS[form]
    results = [
        one_level(
            OU(), ml.Observations(v, dt=0.5), engine, 0, 50, replicates=1, dtype=torch.float32
        )
        for v in (values, torch.tensor(np.array(clean, dtype=np.float32)))
    ]
    assert results[0].log_likelihood == results[1].log_likelihood
    assert torch.equal(results[0].mean, results[1].mean)


@pytest.mark.parametrize(
    ("index", "times"),
    [
        (pd.date_range("2024-03-30", periods=3, freq="D", tz="Europe/Berlin"), [0, 1, 47 / 24]),
        (pd.period_range("2024-01", periods=3, freq="M"), [0, 31, 60]),
    ],
    ids=["clock change", "periods"],
)
def test_dates_give_elapsed_time(engine, index, times):
    dated = ml.Observations(pd.Series(VALUES[:3], index), unit="1D", step=0.5)
    exact = oracles.ou_filter(VALUES[:3], 2, times=times, step=0.5)
    np.testing.assert_allclose(dated.times, times)
    assert_exact(one_level(OU(), dated, engine), exact)


@pytest.mark.parametrize("run", FILTERS)
def test_counts_with_gaps(engine, run):
    class Counted(OU):
        def observation(self, t, x):
            return Poisson(3 * x.exp())

    counts = np.array([np.nan, 2, 5, np.nan, np.nan, 0, 4, np.nan])
    exact = oracles.grid_filter(
        lambda x: -x,
        lambda x: 0.5,
        lambda y, x: stats.poisson.logpmf(y, 3 * np.exp(x)),
        counts,
        2,
        start=0.0,
        dt=0.5,
        grid=np.linspace(-3, 3, 201),
    )
    assert_exact(run(Counted(), ml.Observations(counts, dt=0.5), engine), exact)


@pytest.mark.parametrize("call", [ml.particle_filter, ml.multilevel_filter, ml.convergence])
@pytest.mark.parametrize(("dim", "columns"), [(2, 3), (2, 1), (1, 3)])
def test_columns_never_broadcast_against_the_law(engine, call, dim, columns):
    data = ml.Observations(np.zeros((4, columns)), dt=1)
    with pytest.raises(ValueError, match=f"law of {dim} components.* {columns} columns"):
        call(OU(x0=torch.zeros(dim)), data, 3, engine=engine)
