"""Doses, pulses, cycles, slow convergence and dated clocks, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import Binomial, Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_within

RATE, SIGMA, NOISE = 0.25, 0.2, 0.4
TIMES = np.array([4.0, 8.0, 12.0])
RESIDUALS = np.array([0.2, -0.3, 0.1])


def forced(forcing, base=ml.Diffusion, **members):
    """Build `dX = (forcing(t) - RATE X) dt + SIGMA dW`, which starts at 0."""
    methods = {
        "initial": lambda self: torch.zeros(1),
        "drift": lambda self, t, x: forcing(self, t) - RATE * x,
        "diffusion": lambda self, t, x: SIGMA,
        "observation": lambda self, t, x: Normal(x, NOISE),
    }
    return type("Forced", (base,), methods | members)()


def after_doses(starts, width, amount, times=TIMES):
    """The mean at `times`, after constant infusions of `amount` from each of `starts`."""
    since = np.asarray(times)[:, None] - np.asarray(starts)
    ended = (since - width).clip(min=0)
    decayed = np.exp(-RATE * ended) - np.exp(-RATE * since.clip(min=0))
    return (amount / width / RATE * decayed).sum(1)


def exact_filter(times=TIMES):
    """The forcing only shifts the mean, so the residuals have the unforced model's likelihood."""
    settings = {"theta": RATE, "sigma": SIGMA, "variance": NOISE**2}
    return oracles.ou_filter(RESIDUALS, None, dt=None, times=times, t0=0.0, **settings)


def doses(starts, width, amount):
    times = np.concatenate([[-9], np.c_[starts, np.add(starts, width)].ravel(), [99]])
    values = np.concatenate([[0], np.tile([amount / width, 0], len(starts)), [0]])
    return ml.Covariate(times, values, interpolation="previous")


DOSES = [([0.3, 5.1, 11.2], 1e-3, 2.0), ([0.0, 4.0, 6.7], 0.04, -1.5)]


@pytest.mark.parametrize("dose", DOSES)
def test_a_short_dose_gets_its_likelihood(dose, engine):
    model = forced(lambda m, t: m.dose(t), dose=doses(*dose))
    data = ml.Observations((after_doses(*dose) + RESIDUALS).tolist(), TIMES)
    result = ml.multilevel_filter(model, data, rmse=0.03, engine=engine, seed=0)
    assert_within(result.log_likelihood, exact_filter().log_likelihood, 0.03)


@pytest.mark.parametrize("dose", DOSES)
def test_every_call_stops_at_a_dose(dose):
    model, mean = forced(lambda m, t: m.dose(t), dose=doses(*dose)), after_doses(*dose)
    data, exact = ml.Observations(mean + RESIDUALS, TIMES), exact_filter()
    online = ml.OnlineFilter(model, level=6, particles=4000, seed=0)
    for t, y in zip(TIMES, mean + RESIDUALS, strict=True):
        online.update(t, y)
    lasts = [
        online.mean,
        ml.particle_filter(model, data, 6, 4000, seed=0).mean[-1],
        ml.enkf(model, data, 6, 4000, seed=0).mean[-1],
    ]
    assert_within(torch.cat(lasts).double(), mean[-1] + exact.mean[-1], 0.005, slack=0.01)
    states = ml.simulate(model, TIMES, replicates=4000, seed=0).states
    assert_within(states.mean(0)[:, 0], mean, 0.005, slack=0.01)
    assert_within(ml.expectation(model, horizon=12.0, rmse=0.01, seed=0).value, mean[-1], 0.01)


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("read", [lambda t: t - 1.37, lambda t: t / 24])
def test_both_sides_of_a_pair_get_the_whole_of_a_dose_read_on_another_clock(read, level, engine):
    table = doses([read(2.0), read(9.3)], read(2.01) - read(2.0), read(3.0) - read(2.0))
    model = forced(None, drift=lambda m, t, x: table(read(t)), diffusion=lambda m, t, x: 0.0)
    data = [ml.Observations(np.zeros(3), TIMES), ml.Observations(np.zeros(2), [2.005, 9.0], t0=0)]
    pair = ml.multilevel_filter(model, data, [level, level + 1], 4, engine=engine).levels[1]
    for side in (pair.fine, pair.coarse):
        assert as_array(side.mean[0, :, 0]) == pytest.approx([1, 1, 2], rel=1e-5)
        assert as_array(side.mean[1, :2, 0]) == pytest.approx([0.5, 1], rel=1e-5)


def test_a_covariate_that_the_drift_does_not_read_adds_no_steps():
    model = forced(
        lambda m, t: 0.0,
        dose=doses(*DOSES[0]),
        observation=lambda m, t, x: Normal(x + m.dose(t), NOISE),
    )
    assert ml.particle_filter(model, ml.Observations(RESIDUALS, TIMES), 0, 300).cost == 900


def cycle(period):
    speed = 2 * math.pi / period
    phase = RATE * np.cos(speed * TIMES) + speed * np.sin(speed * TIMES)
    mean = 0.3 * (phase - RATE * np.exp(-RATE * TIMES)) / (RATE**2 + speed**2)
    return lambda m, t: 0.3 * torch.cos(speed * t), mean


def bump(centre, width):
    def mean(t):
        def weighted(s):
            return stats.norm.pdf(s, centre, width) * math.exp(-RATE * (t - s))

        return integrate.quad(weighted, centre - 8 * width, centre + 8 * width)[0] * (t > centre)

    height = 1 / (width * math.sqrt(2 * math.pi))
    return lambda m, t: height * (-(((t - centre) / width) ** 2) / 2).exp(), list(map(mean, TIMES))


def box(start, width):
    def forcing(m, t):
        return ((t >= start) & (t < start + width)) / width

    return forcing, after_doses([start], width, 1.0)


HIDDEN = {
    "cycle": cycle(0.5),
    "nearly a cycle": cycle(0.251),
    "bump": bump(6.6, 0.02),
    "box": box(2.71, 0.06),
    "box on the grid": box(4.0, 0.05),
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_rmse_climbs_until_the_forcing_is_resolved(kind):
    forcing, mean = HIDDEN[kind]
    data = ml.Observations(mean + RESIDUALS, TIMES)
    result = ml.multilevel_filter(forced(forcing), data, rmse=0.03, target="mean", seed=0)
    assert_within(result.mean[:, 0], mean + exact_filter().mean[:, 0], 0.03, 3)


@pytest.mark.parametrize("kind", HIDDEN)
@pytest.mark.parametrize("call", [ml.particle_filter, ml.multilevel_filter, ml.enkf])
def test_given_levels_that_cannot_see_the_forcing_warn(kind, call):
    blank = ml.Observations(np.full(3, np.nan), TIMES)
    with pytest.warns(ml.FilterWarning, match=r"varies in time faster.*Use level \d+"):
        call(forced(HIDDEN[kind][0]), blank, 3, 100, seed=0)


def test_the_same_class_is_judged_anew_under_other_parameters():
    model = forced(lambda m, t: 0.3 * torch.cos(2 * math.pi * t / m.period), period=40.0)
    data = ml.Observations(RESIDUALS, TIMES)
    ml.particle_filter(model, data, 2, 100, seed=0)
    model.period = 1.0
    with pytest.warns(ml.FilterWarning, match="varies in time faster"):
        ml.particle_filter(model, data, 2, 100, seed=0)


@pytest.mark.parametrize(
    "forcing",
    [
        lambda m, t: 0.02 * t,
        lambda m, t: 0.1 * torch.sin(t / 2),
        lambda m, t: 0.1 * (t > 5.3),
        lambda m, t: 0.1 * (t > 0),
        lambda m, t: 0.1 if t > 5.3 else 0.0,
        lambda m, t: 0.05 * (t - 6.1).abs(),
        lambda m, t: 0.1 * t.sqrt(),
        lambda m, t: 0.1 * (-t / 3).exp(),
        lambda m, t: 0.01 * t.floor(),
        lambda m, t: 0.1 * (torch.sin(t) ** 2 + torch.cos(t) ** 2),
    ],
)
def test_forcing_that_the_steps_follow_is_not_warned_of(forcing):
    result = ml.particle_filter(forced(forcing), ml.Observations(RESIDUALS, TIMES), 2, 200, seed=0)
    assert result.log_likelihood.isfinite()


@pytest.mark.parametrize(("start", "horizon"), [(0.5, 1.0), (1.0, 2.0)])
def test_an_absorbing_boundary_gets_its_measured_order(start, horizon):
    model = forced(
        None,
        initial=lambda m: torch.tensor([start]),
        drift=lambda m, t, x: 0.0,
        diffusion=lambda m, t, x: (x > 0).to(x.dtype),
    )
    exact, rmse = 2 * stats.norm.cdf(-start / math.sqrt(horizon)), 0.015

    def absorbed(**options):
        return ml.expectation(model, lambda x: (x <= 0).to(x.dtype), horizon, **options)

    errors = [float(absorbed(rmse=rmse, seed=seed).value) - exact for seed in range(8)]
    assert np.sqrt(np.mean(np.square(errors))) < 1.5 * rmse
    given = absorbed(levels=5, particles=[20_000] * 6, replicates=16, seed=0)
    assert float(given.bias) == pytest.approx(float(given.value) - exact, rel=0.4)


def dated(first, **options):
    days = pd.date_range(first, periods=3, freq="4D")
    return ml.Observations(RESIDUALS, days, unit="1D", t0="2024-03-01", **options)


@pytest.mark.parametrize("reader", ["drift", "observation"])
def test_series_on_different_clocks_are_warned_of(reader):
    trend = {"observation": lambda m, t, x: Normal(x + 0.01 * t, NOISE)}
    model = forced(lambda m, t: 0.01 * t) if reader == "drift" else forced(lambda m, t: 0, **trend)
    with pytest.warns(ml.FilterWarning, match="origin="):
        ml.particle_filter(model, [dated("2024-03-05"), dated("2024-03-07")], seed=0)


def test_different_clocks_do_not_matter_to_a_model_that_ignores_the_time():
    data = [dated("2024-03-05"), dated("2024-03-07")]
    assert ml.particle_filter(forced(lambda m, t: 0), data, seed=0).log_likelihood.shape == (2,)


@pytest.mark.parametrize("origin", ["2024-03-01", pd.Timestamp("2023-12-24 06:00")])
def test_one_origin_puts_series_and_covariates_on_one_clock(origin, engine):
    days = ["2024-02-01 00:00", "2024-03-03 00:00", "2024-03-03 12:00", "2024-04-01 00:00"]
    dose = ml.Covariate(days, [0, 2, 0, 0], interpolation="previous", unit="1D", origin=origin)
    data = [dated(first, origin=origin) for first in ("2024-03-05", "2024-03-07")]
    for series, times in zip(data, (TIMES, TIMES + 2), strict=True):
        series.values[:, 0] += torch.tensor(after_doses([2.0], 0.5, 1.0, times))
    model = forced(lambda m, t: dose(t))
    result = ml.multilevel_filter(model, data, rmse=0.03, engine=engine, seed=0)
    exact = [exact_filter(times).log_likelihood for times in (TIMES, TIMES + 2)]
    assert_within(result.log_likelihood, exact, 0.03)


@pytest.mark.parametrize("clock", [{"unit": "1D"}, {"unit": "1h", "origin": "2024-03-05"}])
def test_a_dated_covariate_on_another_clock_is_refused(clock):
    rain = ml.Covariate(["2024-01-01", "2024-06-01"], [0, 1], **clock)
    with pytest.raises(ValueError, match="same origin= and unit="):
        ml.particle_filter(forced(lambda m, t: rain(t)), dated("2024-03-05"))


@pytest.mark.parametrize(
    "make",
    [
        lambda: ml.Observations([1, 2], [1, 2], origin="2024-01-01"),
        lambda: ml.Observations([1, 2], dt=1, origin="2024-01-01"),
        lambda: ml.Covariate([1, 2], [1, 2], origin="2024-01-01"),
        lambda: dated("2024-03-05", origin=3.0),
        lambda: dated("2024-03-05", origin="March"),
        lambda: dated("2024-03-05", origin=pd.NaT),
    ],
)
def test_a_bad_origin_is_refused(make):
    with pytest.raises(ValueError, match="origin"):
        make()


@pytest.mark.parametrize("gap", [0.1, 1 / 3])
def test_a_covariate_at_its_own_times_is_exactly_its_table(gap, engine):
    trials, hits = np.array([7.0, 0, 31, 2, 19, 0, 5]), np.array([7.0, 0, 31, 1, 19, 0, 5])
    table = ml.Covariate(gap * np.arange(1, 8), trials)
    assert table(torch.tensor(gap * np.arange(1, 8)).float()[:, None])[:, 0].tolist() == list(
        trials
    )
    model = forced(lambda m, t: 0, observation=lambda m, t, x: Binomial(table(t), 0.9 + 0 * x))
    found = ml.particle_filter(model, ml.Observations(hits.tolist(), dt=gap), engine=engine)
    exact = stats.binom.logpmf(hits, trials, 0.9).sum()
    assert float(found.log_likelihood) == pytest.approx(exact, abs=1e-3)
