"""Seeds, names, axes, absurd sizes, Ctrl-C, and models as ordinary modules."""

import copy
import pickle
import signal
import subprocess
import sys
import time

import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.hard_cases.common import CALLS, OU, VALUES, RandomStart, one_level

DATA = ml.Observations(VALUES[:4], dt=0.5)


@pytest.mark.parametrize("call", CALLS)
def test_a_seed_fixes_the_result_and_spares_the_global_generator(engine, call):
    before = torch.get_rng_state()
    first = call(RandomStart(), engine=engine, seed=1)
    assert torch.equal(torch.get_rng_state(), before)
    torch.rand(3)
    assert torch.equal(call(RandomStart(), engine=engine, seed=1), first)
    assert not torch.equal(call(RandomStart(), engine=engine, seed=2), first)


def test_a_seed_fixes_a_pilot(engine):
    before = torch.get_rng_state()
    first, second = (
        ml.multilevel_filter(RandomStart(), DATA, rmse=0.2, engine=engine, seed=1) for _ in "12"
    )
    assert str(first) == str(second) and first.log_likelihood == second.log_likelihood
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("call", CALLS)
def test_without_a_seed_the_global_generator_governs(engine, call):
    with torch.random.fork_rng():
        torch.manual_seed(5)
        first, second = call(OU(), engine=engine), call(OU(), engine=engine)
        torch.manual_seed(5)
        assert torch.equal(call(OU(), engine=engine), first) and not torch.equal(first, second)


@pytest.mark.parametrize("call", [c for c in CALLS if "convergence" not in c.__name__])
def test_a_misspelt_name_lists_the_right_ones(engine, call):
    with pytest.raises(ValueError, match=r"'thetta'.*theta, mu, sigma, noise, x0"):
        call(OU(), params={"thetta": torch.ones(2)}, engine=engine)


@pytest.mark.parametrize("size", [2, 5, 7])
def test_a_batch_as_long_as_every_other_axis(engine, size):
    class Decay(OU):
        def drift(self, t, x):
            return -self.theta * x

        def observation(self, t, x):
            return torch.distributions.Normal(self.theta * x[..., 0], 1.0)

    start, theta = torch.arange(1.0, size + 1).double(), torch.linspace(0.1, 0.5, size).double()
    model = Decay(x0=start, sigma=0.0)
    options = {"params": {"theta": theta}, "engine": engine, "replicates": size}
    exact = (1 - theta[:, None, None]) ** torch.arange(1, size + 1)[:, None] * start
    data = ml.Observations(torch.zeros(size).double(), dt=1.0)
    result = ml.particle_filter(model, data, 0, size, **options)
    torch.testing.assert_close(result.mean, exact)
    law = torch.distributions.Normal(theta[:, None] * exact[..., 0], 1.0)
    torch.testing.assert_close(result.log_likelihood, law.log_prob(torch.tensor(0.0)).sum(1))
    states = ml.simulate(model, data.times, 0, **options).states
    torch.testing.assert_close(states, exact.expand(size, -1, -1, -1))


def test_each_row_of_a_batch_gets_its_own_likelihood(engine):
    theta = torch.tensor([0.2, 3.0])
    result = one_level(OU(), DATA, engine, params={"theta": theta})
    exact = oracles.ou_log_likelihood(VALUES[:4], 2, theta.double().numpy())
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("sizes", "error", "message"),
    [
        ({"particles": 0}, ValueError, "at least 1, but is 0"),
        ({"particles": 2.5}, ValueError, "whole number"),
        ({"level": -1}, ValueError, "at least 0, but is -1"),
        ({"level": 60}, ml.BudgetError, r"cost .*e\+\d+ particle-steps.*budget is 1e\+12.*budget="),
        ({"level": 5000}, ValueError, "budget=|3 to 64 levels"),
        ({"level": 60, "budget": float("inf")}, ml.BudgetError, "too many steps"),
        ({"particles": 10**12}, ml.BudgetError, "budget="),
        ({"particles": 10**12, "budget": 1e30}, ml.BudgetError, r"GB .* limit is .* GB.*memory="),
        ({"particles": 10**400}, ValueError, "too large"),
        ({"seed": -1}, ValueError, "seed"),
        ({"budget": float("nan")}, ValueError, "budget"),
    ],
)
def test_absurd_sizes_are_refused(engine, call, sizes, error, message):
    with pytest.raises(error, match=message):
        call(OU(), engine=engine, **sizes)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("limit", ["budget", "memory"])
def test_the_caller_can_move_a_limit(call, limit):
    with pytest.raises(ml.BudgetError, match=f"{limit}="):
        call(OU(), **{limit: 1000})
    assert call(OU(), seed=0, **{limit: 1e9}).isfinite().all()


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: ml.multilevel_filter(OU(), DATA, **options),
        lambda **options: ml.expectation(OU(), torch.square, **options),
    ],
    ids=["filter", "expectation"],
)
def test_an_rmse_out_of_reach_is_refused(engine, call):
    for rmse in (0, -1, float("nan"), float("inf"), "0.1"):
        with pytest.raises(ValueError, match="rmse must"):
            call(rmse=rmse, engine=engine)
    with pytest.raises(ml.BudgetError, match=r"would cost .* budget is 1e\+12.* within reach"):
        call(rmse=1e-12, engine=engine, seed=0)


INTERRUPTED = """
import signal, threading, torchmlpf as ml
signal.signal(signal.SIGINT, signal.default_int_handler)
model, data = ml.models.OrnsteinUhlenbeck(), ml.Observations([0.1], dt=1.0)
for engine in ("fused", "torch"):
    short = dict(level=1, particles=100, engine=engine, seed=0, progress=False)
    before = ml.particle_filter(model, data, **short).log_likelihood
    for level, particles in ((32, 128), (20, 100_000)):
        try:
            print("running", flush=True)
            ml.particle_filter(
                model, data, level, particles, engine=engine, progress=False, budget=1e15
            )
        except KeyboardInterrupt:
            same = ml.particle_filter(model, data, **short).log_likelihood == before
            print("stopped", bool(same), threading.active_count(), flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run_of_hours_and_leaves_the_library_usable():
    # Should the signal be ignored, the alarm ends the child, and its output with it.
    script = "import signal; signal.alarm(240)" + INTERRUPTED
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            for _ in range(4):
                assert child.stdout.readline() == "running\n"
                time.sleep(0.3)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "stopped True 1\n"
        finally:
            child.kill()


def reloaded(model):
    fresh = type(model)()
    fresh.load_state_dict(model.state_dict())
    return fresh


@pytest.mark.parametrize(
    "change",
    [
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: model.to(torch.float32),
        lambda model: model.float().double(),
        reloaded,
    ],
    ids=["deepcopy", "pickle", "float32", "float64", "state_dict"],
)
def test_a_model_is_an_ordinary_module(engine, change):
    def run(model):
        return one_level(model, DATA, engine, replicates=1).log_likelihood

    model = OU(theta=2.0, noise=0.5)
    expected = run(model)
    assert run(change(model)) == expected != run(OU())


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients_a_learned_model_is_a_plain_one(engine, call, mode):
    options = {"engine": engine, "seed": 0, "scheme": "milstein", "level": 2}
    with mode():
        found = call(ml.models.NLM(theta=torch.nn.Parameter(torch.tensor(2.0))), **options)
    assert not found.requires_grad
    assert torch.equal(found, call(ml.models.NLM(theta=2.0), **options))
