"""Accumulators that are tied to a column, and totals over periods, in every call."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmlpf as ml
from tests.checks import assert_within
from tests.inference.mcmc.common import short

NAN = math.nan


class Gauge(ml.Diffusion):
    """Two gauges each collect a Brownian motion with drift, and are read when they are emptied."""

    state_names, accumulators = ("weekly", "monthly"), {"weekly": 0, "monthly": 1}
    rate = 2.0

    def initial(self):
        return torch.zeros(2)

    def drift(self, t, x):
        return self.rate

    def diffusion(self, t, x):
        return 0.5

    def observation(self, t, x):
        return Normal(x, 0.7)


TIMES = np.array([1.0, 2, 2.5, 3, 4, 5])
ROWS = np.array([[2.3, NAN], [1.6, NAN], [NAN, NAN], [2.2, 6.9], [NAN, NAN], [4.4, 3.1]])
SPANS = np.array([[1, NAN], [1, NAN], [NAN, NAN], [1, 3], [NAN, NAN], [2, 2]])
DATA, SD = ml.Observations(ROWS, TIMES, t0=0), np.sqrt(0.25 * SPANS + 0.49)
TERMS = stats.norm.logpdf(ROWS, 2 * SPANS, SD)
EXACT, SEEN = np.nansum(TERMS), ~np.isnan(ROWS)
MEANS = 2 * SPANS + 0.25 * SPANS / SD**2 * (ROWS - 2 * SPANS)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
def test_a_tied_accumulator_counts_since_its_column_was_last_seen(proposal, engine):
    data = [DATA, ml.Observations(ROWS[:4], TIMES[:4], t0=0)]
    options = {"replicates": 16, "proposal": proposal, "engine": engine, "seed": 0}
    result = ml.multilevel_filter(Gauge(), data, 1, 500, **options)
    exact = [EXACT, np.nansum(TERMS[:4])]
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood, slack=1e-6)
    assert_within(result.mean[0][SEEN], MEANS[SEEN], result.stderr.mean[0][SEEN])
    if proposal == "guided":  # The guide restarts where the model does, and so is exact.
        assert result.stderr.log_likelihood.max() < 1e-4


def test_so_it_does_in_the_other_calls(engine):
    check = ml.check_fit(Gauge(), DATA, 0, 4000, engine=engine, seed=0)
    assert check.residuals[SEEN].numpy() == pytest.approx(((ROWS - 2 * SPANS) / SD)[SEEN], abs=0.03)
    smoothed = ml.smooth(Gauge(), DATA, 0, 1000, replicates=64, paths=0, engine=engine, seed=0)
    assert_within(smoothed.mean[SEEN], MEANS[SEEN], smoothed.stderr[SEEN])
    ensemble = ml.enkf(Gauge(), DATA, 0, 1000, replicates=16, seed=0)
    assert_within(ensemble.log_likelihood, EXACT, ensemble.stderr.log_likelihood, slack=0.01)
    states = ml.simulate(Gauge(), TIMES, 0, t0=0, replicates=2000, engine=engine, seed=0).states
    assert states.mean(0)[:, 1].numpy() == pytest.approx(2 * np.diff(TIMES, prepend=0), abs=0.05)


def test_its_gradient_is_right(engine):
    rate = torch.full((32,), 2.0, requires_grad=True)
    ml.Likelihood(Gauge(), 0, 1000, engine=engine, seed=0)(DATA, {"rate": rate}).sum().backward()
    exact = np.nansum((ROWS - 2 * SPANS) * SPANS / SD**2)
    assert_within(rate.grad.mean(), exact, rate.grad.std() / 32**0.5)


def test_a_stream_remembers_which_accumulators_are_due():
    make = functools.partial(ml.OnlineFilter, Gauge(), level=0, particles=300, step=1.0, seed=0)
    stream, formats = make(dtype=torch.float64), []
    for t, y in zip(TIMES, ROWS, strict=True):
        stream.update(t, y)
        state, stream = stream.state_dict(), make(dtype=torch.float64)
        stream.load_state_dict(state)
        formats.append(state["format"])
    whole = ml.particle_filter(Gauge(), DATA, 0, 300, engine="torch", seed=0)
    assert float(stream.log_likelihood) == pytest.approx(float(whole.log_likelihood))
    assert formats == [3, 3, 3, 1, 3, 1]


def test_a_checkpoint_knows_the_columns(tmp_path):
    run = functools.partial(
        short, data=DATA, prior={"rate": Normal(2, 1)}, checkpoint=tmp_path / "a"
    )
    run(model=Gauge())
    run(model=Gauge(), samples=30)
    with pytest.raises(ValueError, match="accumulators"):
        run(model=Gauge(accumulators={"weekly": 0, "monthly": None}))


def test_rows_between_a_columns_own_are_warned_of_unless_the_model_says_what_it_means():
    def run(accumulators, data=DATA):
        return ml.particle_filter(Gauge(accumulators=accumulators), data, 0, 2000, seed=0)

    calm = ml.Observations(np.where(SEEN, 2.0, NAN), TIMES, t0=0)
    with pytest.warns(ml.FilterWarning, match=r"accumulators = \{'monthly': 1\}"):
        listed = run(("monthly",), ml.Observations(calm.values[:4], TIMES[:4], t0=0))
    said = run({"monthly": None}, ml.Observations(calm.values[:4], TIMES[:4], t0=0))
    assert listed.log_likelihood == said.log_likelihood
    # A missing report loses its count, as the manual says, and no other column reads this one.
    run(("weekly", "monthly"), ml.Observations([[2, 2], [2, NAN], [2, 2], [2, 2]], dt=1))
    run(("weekly",), ml.Observations([[2, NAN], [2, 4], [2, NAN], [2, 8]], dt=1))


@pytest.mark.parametrize(
    ("accumulators", "message"),
    [({"weekly": 2}, "column 2, but the data have 2"), ({"weekly": "mm"}, "index of a column")],
)
def test_a_wrong_column_is_refused(accumulators, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ml.particle_filter(Gauge(accumulators=accumulators), DATA, 0, 10)


class Sales(Gauge):
    state_names, accumulators = ("sales",), ("sales",)

    def initial(self):
        return torch.zeros(1)


QUARTERS = pd.PeriodIndex(["2023Q4", "2024Q1", "2024Q2", "2025Q1"], freq="Q")  # Two are left out.
DAYS = np.array([92, 91, 91, 90])
SALES = 2 * DAYS + np.array([3.0, -4.0, 1.0, 6.0])


@pytest.mark.parametrize("t0", [None, "2023-10-01", "2023-06-17"])
def test_each_total_is_that_of_its_own_period(t0, engine):
    data = ml.Observations(pd.Series(SALES, QUARTERS), unit="1D", t0=t0)
    spread = np.sqrt(0.25 * DAYS + 0.49)
    exact = stats.norm.logpdf(SALES, 2 * DAYS, spread).sum()
    options = {"engine": engine, "seed": 0}
    for proposal, size in (("bootstrap", 2000), ("guided", 32)):
        result = ml.particle_filter(
            Sales(), data, 1, size, replicates=16, proposal=proposal, **options
        )
        assert_within(result.log_likelihood, exact, result.stderr.log_likelihood, slack=1e-6)
    assert result.to_pandas().index.equals(QUARTERS)
    check = ml.check_fit(Sales(), data, 0, 4000, **options)
    assert check.residuals[:, 0].numpy() == pytest.approx((SALES - 2 * DAYS) / spread, abs=0.04)
    run = ml.simulate(Sales(), list(QUARTERS), 0, unit="1D", t0=t0, replicates=4000, **options)
    assert run.states.mean(0)[:, 0].numpy() == pytest.approx(2 * DAYS, abs=0.35)


@pytest.mark.parametrize("error", [-2e-14, 0.0, 2e-14])
def test_a_period_starts_at_a_covariates_time_that_misses_it_by_rounding(error, engine):
    class Seasonal(Sales):
        price = ml.Covariate([0, 458 * (1 + error), 600], [2.0, 3.0, 3.0], interpolation="previous")

        def drift(self, t, x):
            return self.price(t)

        def diffusion(self, t, x):
            return 0.0

    data = ml.Observations(pd.Series(SALES, QUARTERS), unit="1D")
    result = ml.particle_filter(Seasonal(), data, 0, 4, engine=engine)
    assert result.mean[:, 0].numpy() == pytest.approx(DAYS * [2, 2, 2, 3])


def test_a_covariate_of_periods_lasts_to_the_end_of_its_last(engine):
    class Priced(Sales):
        price = ml.Covariate(QUARTERS[:2], [1.0, 1.0], interpolation="previous", unit="1D")

        def drift(self, t, x):
            return self.price(t)

        def diffusion(self, t, x):
            return 0.0

    own = {"price": ml.Covariate(QUARTERS, [1, 4, 2, 3], interpolation="previous", unit="1D")}
    data = ml.Observations(pd.Series(SALES, QUARTERS), unit="1D", params=own)
    result = ml.particle_filter(Priced(), data, 0, 4, engine=engine)
    assert result.mean[:, 0].numpy() == pytest.approx(DAYS * [1, 4, 2, 3])


def test_a_covariate_that_weighs_totals_must_be_stamped_at_their_ends():
    shares, clock = np.array([0.9, 0.2, 0.6, 0.4]), {"unit": "1D", "origin": "2023-10-01"}

    def likelihood(stamps, interpolation):
        class Reported(Sales):
            share = ml.Covariate(stamps, shares, interpolation=interpolation, **clock)

            def observation(self, t, x):
                return Normal(self.share(t) * x, 1.0)

            def diffusion(self, t, x):
                return 0.0

        data = ml.Observations(pd.Series(2 * shares * DAYS, QUARTERS), **clock)
        return float(ml.particle_filter(Reported(), data, 0, 4).log_likelihood)

    with pytest.warns(ml.FilterWarning, match="next period's value"):
        likelihood(QUARTERS, "previous")
    ends = (QUARTERS + 1).to_timestamp()
    assert likelihood(ends, "next") == pytest.approx(4 * stats.norm.logpdf(0))


def test_irregular_schedules_and_streams_are_warned_of_too():
    times = np.array([1.0, 2, 3, 6.5, 9])
    rows = np.array([[2.0, NAN], [2.0, NAN], [2.0, NAN], [NAN, 13.0], [12.0, NAN]])

    class Summed(Gauge):
        accumulators = ("weekly",)

    with pytest.warns(ml.FilterWarning, match="time 9, but that restarted at 6.5"):
        ml.enkf(Summed(), ml.Observations(rows, times, t0=0), 0, 50, seed=0)
    stream = ml.OnlineFilter(Summed(), level=0, particles=2000, seed=0)
    for t, y in zip(times[:-1], rows[:-1], strict=True):
        stream.update(t, y)
    with pytest.warns(ml.FilterWarning, match="time 9, but that restarted at 6.5"):
        stream.update(9.0, [5.0, NAN])


def test_without_an_accumulator_a_period_counts_from_its_start():
    data = ml.Observations(pd.Series(NAN, QUARTERS), unit="1D", t0=0)
    result = ml.particle_filter(Sales(accumulators=()), data, 0, 4000, seed=0)
    assert result.mean[:, 0].numpy() == pytest.approx(2 * np.array([0, 92, 183, 458]), abs=0.8)
