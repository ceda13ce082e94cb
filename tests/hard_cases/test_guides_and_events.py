"""The hard cases again, for guides, rows without noise, events and accumulators."""

import copy
import functools
import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.autograd import forward_ad
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.guides.cases import assert_value, guided
from tests.hard_cases.common import OU
from tests.hard_cases.test_numerics import Boxed, Rooted, warns_among_others

NAN = math.nan
TIMES, DOSES = (0.5, 1.0, 2.0), {0.0: 1.0, 0.8: 0.5}
VALUES = ((0.8, 0.4), (1.1, 0.5), (0.3, 0.7))


class Dosed(ml.Diffusion):
    """A level with a random start is dosed, and is seen beside its integral since the last row."""

    accumulators = (1,)
    rate = 0.8

    def initial(self):
        return Normal(0.0, 0.3), 0.0

    def drift(self, t, x):
        # Autocast would round the product of matrices.
        return x @ x.new_tensor([[0.0, 1.0], [0.0, 0.0]]) - self.rate * x * x.new_tensor([1, 0])

    def diffusion(self, t, x):
        return x.new_tensor([0.5, 0.0])

    def event(self, t, x, value):
        return x + value * x.new_tensor([1.0, 0.0])

    def observation(self, t, x):
        return Normal(x, 0.2)


class Assayed(Dosed):
    def observation(self, t, x):
        return ml.Exact(x[..., 0]), Normal(x[..., 1], 0.2)


def series(values=VALUES, times=TIMES, t0=0.0):
    events = ml.Events([t0 + t for t in DOSES], list(DOSES.values()))
    times = t0 + np.array(times)
    return ml.Observations(torch.tensor(values), times, t0=t0, step=0.5, events=events)


def kalman(model, values=VALUES, times=TIMES, rate=0.8, spread=0.3):
    linear = oracles.LinearSDE(
        [[-rate, 0], [1, 0]], np.diag([0.5, 0]), R=np.diag([0.04 * (model is Dosed), 0.04]),
        start_covariance=np.diag([spread**2, 0]),
    )  # fmt: skip
    events = [(t, np.eye(2), np.array([dose, 0])) for t, dose in DOSES.items()]
    grid = {"times": times, "t0": 0.0, "step": 0.5, "events": events, "reset": [1]}
    return oracles.kalman_with_events(linear, np.array(values), 1, **grid)


def run(model, data=None, level=1, particles=32, **options):
    return guided(model, series() if data is None else data, level, particles, 32, **options)


def numbers(result):
    """Read what the first run gave, and what the second one gives."""
    return result.log_likelihood, result.stderr.log_likelihood, result.mean, result.stderr.mean


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def plain(model, engine="fused", seed=0):
    return _plain(model, engine, seed)


@functools.cache
def _plain(model, engine, seed):
    return numbers(run(model(), engine=engine, seed=seed))


@pytest.mark.parametrize(("engine", "model"), [("fused", Assayed), ("torch", Dosed)])
def test_a_seed_fixes_the_guide_and_both_runs_and_spares_the_global_generator(engine, model):
    expected, exact = plain(model, engine), kalman(model)
    torch.rand(3)
    before = torch.get_rng_state()
    assert_same(numbers(run(model(), engine=engine)), expected)
    assert torch.equal(torch.get_rng_state(), before)
    assert plain(model, engine, 1)[0] != expected[0]
    assert_within(expected[0], exact.log_likelihood, expected[1])
    assert_within(expected[2], exact.mean, expected[3], 4.5, slack=1e-6)


def test_a_seed_fixes_a_guided_pilot():
    before = torch.get_rng_state()
    first, second = (ml.multilevel_filter(Assayed(), series(), rmse=0.1, seed=1) for _ in "12")
    assert_same(first.log_likelihood, second.log_likelihood)
    assert torch.equal(torch.get_rng_state(), before)


def test_without_a_seed_the_global_generator_governs_at_the_call_alone():
    with torch.random.fork_rng():
        torch.manual_seed(5)
        first, second = run(Assayed(), seed=None), run(Assayed(), seed=None)
        torch.manual_seed(5)
        again, before = run(Assayed(), seed=None), torch.get_rng_state()
        assert_same(numbers(again), numbers(first))
        assert torch.equal(torch.get_rng_state(), before)
    assert first.log_likelihood != second.log_likelihood


@pytest.mark.parametrize(("engine", "model"), [("fused", Assayed), ("torch", Dosed)])
def test_threads_get_what_each_gets_alone_and_may_read_one_result(engine, model):
    alone, shared = [plain(model, engine, seed) for seed in (0, 1)], run(model(), engine=engine)
    before, meeting = torch.get_rng_state(), threading.Barrier(2)

    def together(seed):
        meeting.wait(60)
        return numbers(shared), numbers(run(model(), engine=engine, seed=seed))

    with ThreadPoolExecutor(2) as pool:
        assert_same(list(pool.map(together, (0, 1))), [(alone[0], own) for own in alone])
    assert torch.equal(torch.get_rng_state(), before)


SETTINGS = {
    "inference": torch.inference_mode,
    "autocast": functools.partial(torch.autocast, "cpu"),
    "dual level": forward_ad.dual_level,
    "default device": functools.partial(torch.device, "meta"),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_changes_nothing_at_the_call_or_when_the_moments_are_read(name):
    model, data = Assayed(), series()
    with SETTINGS[name]():
        found = numbers(run(model, data))
    assert_same(found, plain(Assayed))


def test_the_tensor_engine_is_the_same_in_inference_mode_and_under_autocast():
    with torch.inference_mode(), torch.autocast("cpu"):
        found = numbers(run(Dosed(rate=nn.Parameter(torch.tensor(0.8))), engine="torch"))
    torch.testing.assert_close(found, plain(Dosed, "torch"), rtol=1e-4, atol=1e-6)
    assert not found[0].requires_grad


def test_the_gradient_is_the_same_under_autocast():
    model, data = Assayed(rate=nn.Parameter(torch.tensor(0.8))), series()
    call = ml.Likelihood(model, level=1, particles=32, seed=0)
    with torch.autocast("cpu"):
        cast = call(data)
    found = [(v, torch.autograd.grad(v, model.rate)) for v in (call(data), cast)]
    assert_same(found[1], found[0])


@pytest.mark.parametrize("place", ["rate", "dose"])
def test_a_tangent_is_refused(place):
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match=r"forward-mode.*backward\(\)"):
        dual = forward_ad.make_dual(torch.tensor([0.8]), torch.ones(1))
        events = ml.Events([0.2], dual if place == "dose" else [0.8])
        data = ml.Observations(VALUES, TIMES, t0=0.0, events=events)
        run(Dosed(rate=dual[0] if place == "rate" else 0.8), data)


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def test_a_used_model_and_an_unread_result_can_be_copied_and_pickled():
    model, data = Assayed(), series()
    for duplicate in (copy.deepcopy, pickled):
        result = run(model, data)
        twin, model, data = duplicate(result), duplicate(model), duplicate(data)
        assert_same([numbers(twin), numbers(result)], [plain(Assayed)] * 2)
        assert_same(twin.replicates.mean, result.replicates.mean)
        assert_same(twin.levels[0].fine.mean, result.levels[0].fine.mean)
        assert str(twin) == str(result) == str(duplicate(twin))
    assert_same(run(model, data).log_likelihood, result.log_likelihood)


class Interrupted(Dosed):
    """Ctrl-C comes at the call of `drift` that `alarm` names."""

    calls, alarm = [], []

    def drift(self, t, x):
        Interrupted.calls.append(1)
        if len(Interrupted.calls) in Interrupted.alarm:
            raise KeyboardInterrupt
        return super().drift(t, x)


def test_ctrl_c_stops_every_stage_and_leaves_the_result_readable(monkeypatch):
    def restart(*alarm):
        monkeypatch.setattr(Interrupted, "calls", [])
        monkeypatch.setattr(Interrupted, "alarm", alarm)

    restart()
    result = run(Interrupted(), engine="torch")
    for alarm in np.linspace(1, 0.9 * len(Interrupted.calls), 4).round():
        restart(alarm)
        with pytest.raises(KeyboardInterrupt):
            run(Interrupted(), engine="torch")
        assert len(Interrupted.calls) == alarm
    restart(2)
    with pytest.raises(KeyboardInterrupt):
        numbers(result)
    assert_same(numbers(result), plain(Dosed, "torch"))


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"level": 60}, "budget="),
        ({"particles": 10**12}, "budget="),
        ({"particles": 10**12, "budget": 1e30}, "memory="),
    ],
)
def test_absurd_sizes_are_refused(sizes, message):
    with pytest.raises(ml.BudgetError, match=message):
        run(Assayed(), **sizes)


def test_an_rmse_out_of_reach_is_refused():
    with pytest.raises(ml.BudgetError, match=r"budget is 1e\+12"):
        ml.multilevel_filter(Dosed(), series(), rmse=1e-12, proposal="guided", seed=0)


AWKWARD = {
    "missing ends": (((NAN, NAN), (1.1, 0.5), (NAN, NAN)), TIMES),
    "all missing": (((NAN, NAN),) * 3, TIMES),
    "one row": (((0.6, 0.9),), (1.0,)),
    "short and long gaps": (((0.9, 0.1), (0.905, 0.0), (1, 0.9), (0, 3)), (0.1, 0.1001, 1, 30)),
    "an outlier": (((0.8, 0.4), (1.1, 12.0), (0.3, 0.7)), TIMES),
}  # fmt: skip


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_rows_have_kalmans_value(name):
    exact = kalman(Assayed, *AWKWARD[name]).log_likelihood
    assert_value(run(Assayed(), series(*AWKWARD[name])), exact, 0.02)


def test_times_near_a_billion_give_the_result_of_clean_ones():
    result = run(Assayed(), series(t0=1.7e9))
    torch.testing.assert_close(numbers(result), plain(Assayed), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("particles", "threshold"), [(1, 0.5), (8, 0.0), (8, 1.0)])
def test_any_threshold_and_one_particle_give_an_unbiased_likelihood(particles, threshold):
    result = guided(Assayed(), series(), 1, particles, 2000, ess_threshold=threshold)
    assert_value(result, kalman(Assayed).log_likelihood, 0.02)


def test_a_batch_as_long_as_the_state_the_cloud_and_the_replicates(engine):
    class Known(Assayed):
        def initial(self):
            return 0.0, 0.0

    rates = torch.tensor([0.2, 1.5])
    batch = guided(Known(), series(), 1, 2, 2, params={"rate": rates}, engine=engine)
    for found, rate in zip(batch.log_likelihood, rates.tolist(), strict=True):
        assert found == pytest.approx(kalman(Known, rate=rate, spread=0).log_likelihood, abs=1e-3)


@pytest.mark.parametrize("model", [Dosed, Assayed])
def test_columns_never_broadcast_against_the_law(model):
    with pytest.raises(ValueError, match="column"):
        run(model(), series([[0.1, 0.2, 0.3]] * 3))


def test_a_dead_entry_gives_minus_infinity_and_leaves_its_batch_alone():
    data, widths = ml.Observations([0.1, 80.0, 0.1], dt=0.5), torch.tensor([1.0, 200.0])
    with warns_among_others("weight zero at time 1 "):
        result = run(Boxed(), data, params={"width": widths})
    assert result.log_likelihood.tolist() == [-math.inf, pytest.approx(-3 * math.log(400))]


def test_outside_a_particles_support_is_weight_zero():
    result = run(Boxed(theta=0.0, width=0.5), ml.Observations([0.6], dt=1.0), 1, 256)
    assert_value(result, math.log(np.diff(stats.norm(0, 0.5).cdf([0.1, 1.1]))[0]), 0.02)


def test_states_that_turn_nan_get_weight_zero_and_none_left_is_an_error(engine):
    data = ml.Observations([NAN], dt=1.0)
    with warns_among_others("particles turned NaN"):
        result = run(Rooted(), data, 1, 256, engine=engine)
    assert_value(result, math.log(0.5), 0.02)
    with pytest.raises(ml.DivergenceError, match="clamp"):
        run(Rooted(x0=-1.0), data, engine=engine)


def test_an_event_that_leaves_no_state_is_an_error():
    class Spoilt(Dosed):
        def event(self, t, x, value):
            return x + (-value).sqrt()

    for proposal in ("bootstrap", "guided"):
        with pytest.raises(ml.DivergenceError):
            run(Spoilt(), proposal=proposal)


def test_a_step_that_float32_rounds_away_is_reported():
    data = ml.Observations([1e4 + 0.5], dt=1.0)
    with warns_among_others("float64"):
        guided(OU(theta=1e-4, mu=2e4, x0=1e4, sigma=0.001), data, 12, 4, 2)
