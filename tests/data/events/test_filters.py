"""Events, accumulators, each series' own parameters and tuple starts, in the batch filters."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, MultivariateNormal, Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.data.events.subjects import (
    ANN,
    BOB,
    EVERYONE,
    NAN,
    Drug,
    Still,
    Subject,
    Uncertain,
    assert_exact,
    variant,
)
from tests.engines.parts import runner_for
from torchmlpf.data.series import Series
from torchmlpf.engines.rung import Rung
from torchmlpf.problem.validation import validate
from torchmlpf.resampling.resampler import SORTED, Resampler
from torchmlpf.steps.schemes import SCHEMES
from torchmlpf.steps.step import LATTICE, Step


def everyone(**options):
    return [subject.data(**options) for subject in EVERYONE]


def means(data, model=None, **options):
    result = ml.particle_filter(model or Still(), data, 0, 2, seed=0, engine="torch", **options)
    return result.mean[..., 0].tolist()


def test_without_noise_each_subject_and_row_of_params_is_exact(engine):
    rates, options = [0.6, 1.1], {"engine": engine, "replicates": 1, "seed": 0}
    result = ml.multilevel_filter(Drug(), everyone(), 1, 2, params={"rate": rates}, **options)
    for i, j in np.ndindex(2, 3):
        exact = EVERYONE[j].kalman(1, rate=rates[i])
        assert_exact(result.log_likelihood[i, j], exact.log_likelihood)
        assert_exact(result.mean[i, j, : len(exact.mean)], exact.mean)


def test_paired_rows_and_a_subject_alone_are_exact(engine):
    rates, options = [0.2, 0.6, 1.1], {"engine": engine, "replicates": 1, "seed": 0}
    paired = ml.particle_filter(
        Drug(), everyone(), 0, 2, params={"rate": rates}, paired=True, **options
    )
    exact = [s.kalman(0, rate=r).log_likelihood for s, r in zip(EVERYONE, rates, strict=True)]
    assert_exact(paired.log_likelihood, exact)
    alone = ml.particle_filter(Drug(), BOB.data(torch.float32), 1, 2, scheme="milstein", **options)
    assert_exact(alone.mean, BOB.kalman(1).mean, 1e-5)


def test_with_noise_the_subjects_agree_with_kalman(engine):
    result = ml.multilevel_filter(
        Uncertain(sigma=0.5), everyone(), 1, 300, replicates=24, engine=engine, seed=0
    )
    for i, subject in enumerate(EVERYONE):
        exact, rows = subject.kalman(1, sigma=0.5, spread=0.4), len(subject.times)
        assert_within(
            result.log_likelihood[i], exact.log_likelihood, result.stderr.log_likelihood[i]
        )
        assert_within(result.mean[i, :rows], exact.mean, result.stderr.mean[i, :rows], 5, 1e-9)
    early = ANN.but(doses=tuple((min(t, 1.99), *rest) for t, *rest in ANN.doses[:-1]))
    for subject, reset in ((early, (2,)), (ANN, ())):
        wrong = subject.kalman(1, reset, sigma=0.5, spread=0.4)
        assert_rejects(result.mean[0, :, 1:], wrong.mean[:, 1:], result.stderr.mean[0, :, 1:], 8)


@pytest.mark.tolerates("alpha is NaN")
def test_doses_off_the_grid_leave_the_rate_of_the_pairs_variance(engine):
    """With additive noise, the variance of a difference falls by 4 from level to level."""
    plain = Subject((1.0,), ((NAN, NAN),))
    dosed = plain.but(doses=((0.137, 3, 0.8), (1 / math.sqrt(2), 2, 1.3)))
    options = {"replicates": 400, "target": "mean", "engine": engine, "seed": 0}
    for subject in (plain, dosed):
        rates = ml.convergence(Drug(sigma=1.0), subject.data(), range(2, 6), 1, **options)
        assert rates.stderr.beta < 0.15
        assert_within(rates.beta, 2.0, rates.stderr.beta, slack=0.1)


def test_the_ensemble_filters_agree_with_kalman():
    model = Uncertain(sigma=0.5)
    result = ml.multilevel_enkf(model, everyone(), 1, 300, replicates=24, seed=0)
    for i, subject in enumerate(EVERYONE):
        exact, rows = subject.kalman(1, sigma=0.5, spread=0.4), len(subject.times)
        assert_within(result.mean[i, :rows], exact.mean, result.stderr.mean[i, :rows], 5, 2e-3)
    wrong = ANN.kalman(1, reset=(), sigma=0.5, spread=0.4)
    assert_rejects(result.mean[0, :, 1:], wrong.mean[:, 1:], result.stderr.mean[0, :, 1:], 8)


def test_an_ensembles_covariance_is_of_the_doses_and_params_that_it_ran_with():
    weight = torch.tensor(3.0, dtype=torch.float64)
    doses = torch.tensor([[6.0, 0.9]], dtype=torch.float64, requires_grad=True)
    data = BOB.data(events=ml.Events([1.2], doses), params={"weight": weight})
    kept, later = (
        ml.enkf(Drug(sigma=0.5), data, 0, 20, replicates=1, covariance=keep, seed=0)
        for keep in (True, False)
    )
    with torch.no_grad():
        weight += 1
        doses *= 2
    assert_exact(later.covariance, kept.covariance.detach())


def test_the_unbiased_filter_agrees_with_kalman(engine):
    options = {"samples": 200, "particles": 64, "max_level": 1, "engine": engine, "seed": 0}
    result = ml.unbiased_filter(Drug(sigma=0.3), BOB.data(), **options)
    assert_within(result.mean, BOB.kalman(1, sigma=0.3).mean, result.stderr.mean, 5, 3e-3)


def test_quasi_random_noise_is_right_across_doses():
    model = variant(Still, drift=lambda _, t, x: -x, diffusion=lambda *_: 1.0)()
    values, grid = [0.4, 1.5, 0.9], {"times": [1.0, 2.0, 3.0], "t0": 0.0, "step": 1.0}
    doses = {0.0: 1.0, 0.3: -1.0, 1.0: 2.0, 1.6: 0.5}
    data = ml.Observations(values, events=ml.Events([*doses], [*doses.values()]), **grid)
    parts = Step(SCHEMES["euler"], noise=LATTICE), Resampler(SORTED, SORTED, 1.0)
    run = runner_for(validate(model, data), "fused").run(Rung(*parts, 1, 600, 64, True), seed=0)
    events = [(t, np.eye(1), dose) for t, dose in doses.items()]
    for side, level in enumerate((1, 0)):
        sde, each = oracles.LinearSDE(-1, 1), run.increments[0, :, side].sum(-1).exp()
        exact = oracles.kalman_with_events(sde, values, level, events=events, **grid)
        assert_within(each.mean(), math.exp(exact.log_likelihood), each.std() / 8)


def test_a_smoother_and_quantiles_show_an_accumulator_before_it_restarts(engine):
    result = ml.particle_filter(Drug(), ANN.data(), 0, 4, lag=2, quantiles=0.3, engine=engine)
    assert_exact(result.mean, ANN.kalman(0).mean)
    assert_exact(result.quantiles[0], ANN.kalman(0).mean, 1e-6)


def test_a_potential_sees_the_previous_row_before_its_restart_and_its_events(engine):
    model = variant(Drug, log_potential=lambda _, t, previous, x, y: previous.sum(-1))()
    result = ml.particle_filter(model, ANN.data(), 0, 2, engine=engine)
    assert_exact(result.log_likelihood, 0.4 + ANN.kalman(0).mean[:-1].sum())


@pytest.mark.parametrize("diffusion", [0.0, 0.5])
def test_jumps_go_on_between_events(engine, diffusion):
    """The variance grows at a known rate, is scaled by each event, and restarts at each row."""

    class Jumping(ml.LevySDE):
        accumulators = (0,)
        measure = ml.CompoundPoisson(2.0, Normal(0.0, 0.5))
        initial, observation = Still.initial, Still.observation

        def jump(self, t, x):
            return 1.0

        def event(self, t, x, value):
            return (x + 1) * value

    model = variant(Jumping, diffusion=lambda *_: diffusion)() if diffusion else Jumping()
    events = ml.Events([0.3, 0.3, 1.0], [2.0, 0.25, 3.0])
    result = ml.multilevel_filter(
        model, ml.Observations([NAN, NAN], dt=1.0, events=events), 1, 300, replicates=24,
        functional=lambda x: torch.cat([x, x * x], -1), engine=engine, seed=0,
    )  # fmt: skip
    rate = 0.5 + diffusion**2
    exact = [[0.75, 0.75**2 + rate * (0.3 / 4 + 0.7)], [3.0, 9 + rate]]
    assert_within(result.mean, exact, result.stderr.mean)


def test_an_event_may_swap_or_overwrite_the_state(engine):
    data = ml.Observations([[NAN, NAN]], dt=1.0, events=ml.Events([0.5], [[7.0, 8.0]]))
    for event, expected in (
        (lambda _, t, x, v: x.flip(-1), [2, 1]),
        (lambda _, t, x, v: v, [7, 8]),
    ):
        model = variant(Still, initial=lambda _: (1.0, 2.0), event=event)()
        assert_exact(ml.particle_filter(model, data, 0, 2, engine=engine).mean[0], expected)


def test_linear_tables_of_different_spans_give_each_series_its_own(engine):
    model = variant(
        Still,
        rain=ml.Covariate([0, 9], [[0, 0], [9, 0]]),
        drift=lambda self, t, x: self.rain(t).sum(-1, keepdim=True),
    )()
    tables = [{}, {"rain": ml.Covariate([1e9, 1e9 + 0.7, 1e9 + 2], [[1, 1], [1.7, 1.7], [3, 3]])}]
    data = [
        ml.Observations([NAN, NAN], dt=1.0, t0=t0, params=params)
        for t0, params in zip((0, 1e9), tables, strict=True)
    ]
    result = ml.particle_filter(model, data, 1, 2, engine=engine)
    assert_exact(result.mean[..., 0], [[0.25, 1.5], [2.5, 7.0]], 1e-6)


def test_a_pulse_in_any_one_of_many_series_is_noticed():
    flat, knots = ml.Covariate([0, 8], [0, 0]), [0, 3.3, 3.31, 3.32, 8]
    model = variant(Still, rain=flat, drift=lambda self, t, x: self.rain(t))()
    data = [ml.Observations([NAN] * 8, dt=1.0) for _ in range(10)]
    data[1] = ml.Observations(
        [NAN] * 8, dt=1, params={"rain": ml.Covariate(knots, [0, 0, 9, 0, 0])}
    )
    with pytest.warns(ml.FilterWarning, match="narrow pulse"):
        means(data, model)


def test_a_barrier_option_restarts_accumulators_at_its_dates(engine):
    """Each date then sees an independent normal return."""
    model = variant(Still, diffusion=lambda *_: 1.0, accumulators=(0,))()
    options = {"levels": [0], "particles": 400, "replicates": 24, "engine": engine, "seed": 0}
    price = ml.barrier_option(model, 0.0, 1.5, -1.0, dates=3, **options)
    inside = stats.norm.cdf(1.5) - stats.norm.cdf(-1)
    assert_within(price.value, inside**2 * (stats.norm.pdf(0) - stats.norm.pdf(1.5)), price.stderr)


def test_a_tuple_start_gives_its_parts_in_order(engine):
    joint = MultivariateNormal(torch.tensor([1.0, 2.0]), torch.tensor([[1.0, 0.8], [0.8, 1.0]]))
    model = variant(
        Still, initial=lambda _: (5, joint, torch.tensor([6.0, 7.0]), Bernoulli(0.25))
    )()
    result = ml.expectation(
        model, lambda x: torch.cat([x, x[..., 1:2] * x[..., 2:3]], -1), 1.0,
        levels=[0], particles=200, replicates=24, engine=engine, seed=0,
    )  # fmt: skip
    assert_within(result.value, [5, 1, 2, 6, 7, 0.25, 2.8], result.stderr, 5, 1e-6)


def test_whether_a_dose_precedes_a_row_does_not_depend_on_rounding():
    near = ml.Events([0.1 + 0.2, 0.5 - 1e-16, 0.7 - 1e-6], [1, 10, 100])
    for times in ([0.3, 0.5, 0.7], torch.tensor([0.3, 0.5, 0.7])):
        assert means(ml.Observations([NAN] * 3, times, t0=0, events=near)) == [0, 1, 111]
    coarse = ml.Observations(
        [NAN] * 2, torch.tensor([1, 2.0]) + 1e6, events=ml.Events([1e6 + 0.8], [1])
    )
    assert means(coarse) == [1, 1]


def test_float32_states_meet_their_events_at_times_near_a_billion(engine):
    model = variant(Still, event=lambda _, t, x, value: x + value * (t - 1e9))()
    events = ml.Events([1e9 + 0.25, 1e9 + 0.5], [1, 10])
    data = ml.Observations([NAN] * 2, dt=0.5, t0=1e9, events=events)
    assert ml.particle_filter(model, data, 0, 2, engine=engine).mean.tolist() == [[0.25], [5.25]]
    with pytest.raises(ValueError, match=r"Event times near 1e\+09 came in a precision"):
        ml.Observations([NAN] * 2, dt=0.5, t0=1e9, events=ml.Events(torch.tensor([1e9]), [1]))


def test_an_event_on_the_grid_adds_no_step_at_times_near_a_billion():
    for t0 in (0.0, 1.7e9):
        events = ml.Events([t0 + 0.3, t0 + 0.6], [1, 1])
        data = ml.Observations([NAN], dt=1.0, t0=t0, step=0.1, events=events)
        assert Series.of(data).grid.steps.tolist() == [[3, 3, 4]]


def test_dated_events_are_on_the_clock_of_the_data():
    days = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
    rows, given = pd.Series(NAN, days), days[:2].tz_convert("UTC") + pd.to_timedelta([6, 0], "h")
    model = variant(Still, event=lambda _, t, x, value: x + value * t)()
    assert means(ml.Observations(rows, unit="1h", events=ml.Events(given, [1, 10])), model) == [
        0,
        6,
        246,
    ]
    with pytest.raises(ValueError, match="each with a time zone"):
        ml.Observations(rows, unit="1h", events=ml.Events(given.tz_localize(None), [1, 10]))
    with pytest.raises(ValueError, match="events have dates"):
        ml.Observations([NAN], dt=1.0, events=ml.Events(given, [1, 10]))
    later = ml.Observations(rows[1:], unit="1h", t0=-23.5, events=ml.Events(given[1:], [1]))
    with pytest.warns(ml.FilterWarning, match="origin="):
        means([ml.Observations(rows, unit="1h"), later], model)


def test_data_with_doses_and_tables_can_be_pickled_and_copied():
    for data in (pickle.loads(pickle.dumps(BOB.data())), copy.deepcopy(BOB.data())):
        assert_exact(means(data, Drug()), BOB.kalman(0).mean[:, 0])
    result = ml.enkf(Drug(sigma=0.5), BOB.data(), 0, 20, replicates=1, seed=0)
    assert_exact(pickle.loads(pickle.dumps(result)).covariance, result.covariance)


class Shifted(ml.Covariate):
    def forward(self, t):
        return super().forward(t) + 1


def held(*table, kind=ml.Covariate):
    return {"drip": kind(*table, interpolation="previous")}


@pytest.mark.parametrize(
    ("members", "changes", "message"),
    [
        ({}, {"events": ml.Events([-0.1], [[1, 1]])}, "Event 0 is at time -0.1.* earlier t0"),
        ({}, {"events": ml.Events([1], [[1, 1, 1]])}, "series 1 have 3 and .* series 0 have 2"),
        ({}, {"events": ([1], [1])}, r"must be Events\(times, values\)"),
        ({"event": None}, {}, "has no method to apply them"),
        ({"event": lambda _, t, x, value: x[..., :1]}, {}, "Return the whole state"),
        ({"event": lambda _, t, x, value: x.add_(1)}, {}, "writes into x"),
        ({"accumulators": ("exposed",)}, {}, "names 'exposed'.* gut, plasma, exposure"),
        ({"accumulators": (3,)}, {}, "index from 0 to 2"),
        ({"accumulators": 2}, {}, "Mind the comma"),
        ({"state_names": ("gut", "exposure")}, {}, "3 different names"),
        ({"initial": lambda _: (0.0, Normal(torch.zeros(2, 2), 1))}, {}, r"Entry 1 .* \(2, 2\)"),
        ({}, {"params": {"wieght": 1}}, "no parameter 'wieght'.* weight"),
        ({}, {"params": {"weight": [1, 2]}}, "of series 1 must have the parameter's own shape"),
        ({}, {"params": {"drip": 1.0}}, "series 1 has no Covariate"),
        ({}, {"params": held([0, 2], [1, 1])}, "In series 1: .* covers the times 0 to 2"),
        ({}, {"params": held([0, 3], [1, 1], kind=Shifted)}, "forward of its own"),
        ({}, {"params": {"drip": ml.Covariate([0, 3], [1, 1])}}, "same columns and interpolation"),
    ],
)
def test_a_mistake_gets_an_error_that_names_it(members, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        means([BOB.data(), ANN.data(**changes)], variant(Drug, **members)())


def test_what_a_call_cannot_honour_is_refused():
    with pytest.raises(ValueError, match="'weight' is given both"):
        means(BOB.data(), Drug(), params={"weight": [1.0]})
    with pytest.raises(ValueError, match="'weight' is given both"):
        ml.Likelihood(Drug(), 0, 2)(BOB.data(), {"weight": 1.0})
    with pytest.raises(TypeError, match=r"uses it as a number.* self.weight\(t\)"):
        means(ANN.data(params={"weight": ml.Covariate([0, 3], [1, 2])}), Drug())
    with pytest.raises(ValueError, match="an observed path has no rows"):
        means(ml.ObservedPath([0.0, 1.0], 1.0), variant(Drug, sensor=lambda _, t, x: x[..., 0])())
    with pytest.warns(ml.FilterWarning, match="rename it to accumulators"):
        means(ml.Observations([0.0], dt=1.0), variant(Still, accumulator=(0,))())


@pytest.mark.parametrize("name", ["event", "accumulators", "state_names"])
def test_a_parameter_may_have_one_of_the_reserved_names(name):
    model = variant(Still, **{name: 3}, drift=lambda self, t, x: getattr(self, name))
    data = ml.Observations([NAN, NAN], dt=1.0, events=ml.Events([], []))
    assert means(data, model()) == [3, 6]
    assert means(data, model(**{name: 2.0})) == [2, 4]


@pytest.mark.tolerates("The ESS collapsed")
def test_few_values_are_reported_by_name_but_not_where_they_are_meant():
    class Effect(Still):
        state_names = ("known", "effect", "level")

        def initial(self):
            return 1.0, Normal(0.0, 1.0), 0.0

        def diffusion(self, t, x):
            return x.new_tensor([0.0, 0.0, 1.0])

        def event(self, t, x, value):
            return x * value

        def observation(self, t, x):
            return Normal(x[..., 2], 0.2)

    def run(model, events=None):
        data = ml.Observations([0.0] * 30, dt=1.0, events=events)
        ml.particle_filter(model, data, 0, 100, replicates=1, engine="torch", seed=0)

    with pytest.warns(ml.FilterWarning, match=r"Component 1 \(effect\) of the state has no noise"):
        run(Effect())
    run(Effect(accumulators=("effect",)))
    run(Effect(), ml.Events([3.5], [[1, 0, 1]]))
