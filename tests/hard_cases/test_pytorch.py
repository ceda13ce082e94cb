"""Calls under torch's own settings and transforms, from threads, and without a terminal."""

import contextlib
import functools
import io
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import distributions as laws
from torch import nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrizations, parametrize
from torch.utils._python_dispatch import TorchDispatchMode

import torchmlpf as ml
from tests.hard_cases.common import CALLS, OU, RandomStart
from torchmlpf import checks, seeds
from torchmlpf.calls import progress
from torchmlpf.problem import identity

VALUES = torch.tensor([0.2, -0.1, 0.4, 0.3])
DATA = ml.Observations(VALUES, dt=0.5)
CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def validation(monkeypatch):
    """`torch.compile` turns the validation of distributions off for good, so it is put back."""
    monkeypatch.setattr(laws.Distribution, "_validate_args", True)


class Neural(OU):
    def __init__(self, parametrisation=parametrizations.weight_norm):
        super().__init__()
        with seeds.borrowed(0, CPU):
            self.inner, self.outer = parametrisation(nn.Linear(1, 4)), nn.Linear(4, 1)

    def drift(self, t, x):
        return self.outer(self.inner(x).tanh()) - x


def softened(layer):
    return parametrize.register_parametrization(layer, "weight", nn.Softplus())


def likelihood(model, **options):
    return ml.Likelihood(model, level=1, particles=100, seed=0, **options)


def ensemble(model):
    return lambda data: ml.enkf(model, data, 1, 50, seed=0).log_likelihood


def value_and_gradient(model, call, forward=contextlib.nullcontext):
    with forward():
        total = call(DATA)
    return total.detach(), torch.autograd.grad(total, list(model.parameters()))


SETTINGS = {
    "cached": parametrize.cached,
    "autocast": functools.partial(torch.autocast, "cpu"),
    "dual level": forward_ad.dual_level,
    "default device": functools.partial(torch.device, "meta"),
}


@pytest.mark.parametrize("wrap", [likelihood, ensemble])
@pytest.mark.parametrize("parametrisation", [parametrizations.weight_norm, softened])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_changes_neither_value_nor_gradient(name, parametrisation, wrap):
    model = Neural(parametrisation)
    call = wrap(model)
    plain = value_and_gradient(model, call)
    torch.testing.assert_close(value_and_gradient(model, call, SETTINGS[name]), plain)
    if name != "autocast":  # torch would cast the backward pass of the weights, too.
        with SETTINGS[name]():
            torch.testing.assert_close(value_and_gradient(model, call), plain)


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
@torch.no_grad()
def test_a_setting_changes_no_row_of_params(name, engine):
    model = Neural()
    rows = {"inner.parametrizations.weight.original0": torch.arange(8.0).reshape(2, 4, 1)}
    call = likelihood(model, engine=engine)
    with SETTINGS[name]():
        found = call(DATA, rows), call(DATA, {"noise": 0.7})
    torch.testing.assert_close(found, (call(DATA, rows), call(DATA, {"noise": 0.7})))


def test_the_cache_still_serves_its_owner_and_a_layer_outside_the_model_learns():
    layer = softened(nn.Linear(1, 1))
    model = type("Closed", (OU,), {"drift": lambda self, t, x: layer(x) - 2 * x})()
    plain = value_and_gradient(layer, likelihood(model))
    with parametrize.cached():
        torch.testing.assert_close(value_and_gradient(layer, likelihood(model)), plain)
        assert layer.weight is layer.weight and layer.weight.requires_grad


@pytest.mark.parametrize("make", [Neural, lambda: OU(theta=nn.Parameter(torch.tensor(0.7)))])
def test_torch_compile_around_a_likelihood_or_a_training_step(make):
    model = make()
    call = likelihood(model)
    plain = value_and_gradient(model, call)
    compiled = torch.compile(call, backend="eager")
    torch.testing.assert_close(value_and_gradient(model, compiled), plain)

    @torch.compile(backend="eager")
    def step():
        (2 * call(DATA)).backward()

    step()
    torch.testing.assert_close([p.grad / 2 for p in model.parameters()], list(plain[1]))
    with torch.no_grad():
        assert compiled(DATA) == call(DATA)


def closure(method, body):
    return lambda a, **options: likelihood(
        type("Closed", (OU,), {method: lambda self, *args: body(a, *args)})(), **options
    )(DATA)


PLACES = {
    "parameter": lambda a, **options: likelihood(OU(theta=a), **options)(DATA),
    "params": lambda a, **options: likelihood(OU(), **options)(DATA, {"theta": a}),
    "data": lambda a, **options: likelihood(OU(), **options)(ml.Observations(a * VALUES, dt=0.5)),
    "drift": closure("drift", lambda a, t, x: -a * x),
    "for a while": closure("drift", lambda a, t, x: -a * x if 0.6 < t < 1.2 else -x),
    "start": closure("initial", lambda a: laws.Normal(a, 1.0)),
    "observation": closure("observation", lambda a, t, x: laws.Normal(x, a)),
    "functional": lambda a, **options: ml.particle_filter(
        OU(), DATA, 0, 50, functional=lambda x: a * x, **options
    ),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_a_tangent_is_refused_wherever_it_is(place, engine):
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match=r"forward-mode.*backward\(\)"):
        PLACES[place](forward_ad.make_dual(torch.tensor(0.5), torch.tensor(1.0)), engine=engine)


@pytest.mark.parametrize("place", ["params", "drift"])
@pytest.mark.parametrize(
    "transform", [torch.func.grad, torch.func.jacfwd, torch.func.hessian, torch.vmap]
)
def test_a_transform_is_refused_with_what_to_use(place, transform):
    at = torch.ones(2) if transform is torch.vmap else torch.tensor(1.0)
    with pytest.raises(RuntimeError, match=r"torch\.func.*backward\(\).*params"):
        transform(PLACES[place])(at)


@pytest.mark.parametrize("theta", [0.5, 2.0])
def test_functional_call_is_no_transform(theta):
    at = torch.tensor(theta, requires_grad=True)
    found = torch.func.functional_call(likelihood(OU()), {"model.theta": at}, DATA)
    plain = likelihood(OU(theta=at))(DATA)
    assert found == plain and torch.autograd.grad(found, at) == torch.autograd.grad(plain, at)


def test_an_ensemble_has_no_second_derivative():
    model = OU(theta=nn.Parameter(torch.tensor(0.7)))
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(ensemble(model)(DATA), model.theta, create_graph=True)


@pytest.mark.parametrize("call", [CALLS[0], CALLS[-1]])
def test_threads_get_what_each_gets_alone(call, engine):
    meeting = threading.Barrier(1)

    class Waiting(laws.Normal):
        def rsample(self, shape=()):
            meeting.wait(20)  # Every thread is now in the middle of a draw.
            return super().rsample(shape)

    class Model(OU):
        def initial(self):
            return Waiting(torch.zeros(1), 1.0)

    def run(seed):
        return call(Model(), level=1, seed=seed, engine=engine)

    alone, before = [run(seed) for seed in range(3)], torch.get_rng_state()
    meeting = threading.Barrier(3)
    with ThreadPoolExecutor(3) as pool:
        assert all(map(torch.equal, pool.map(run, range(3)), alone))
    assert torch.equal(torch.get_rng_state(), before)


def test_another_thread_keeps_its_generator_and_its_validation():
    with ThreadPoolExecutor(1) as pool, torch.random.fork_rng():
        torch.manual_seed(1)
        alone = torch.rand(3)
        torch.manual_seed(1)
        with seeds.borrowed(2, CPU), checks.unvalidated():
            laws.Normal(0.0, -1.0)
            torch.rand(3)
            assert torch.equal(pool.submit(torch.rand, 3).result(), alone)
            assert isinstance(pool.submit(laws.Normal, 0.0, -1.0).exception(), ValueError)


@pytest.mark.parametrize(
    "draw",
    [
        laws.Uniform(0.0, 1.0).sample,
        laws.StudentT(3.0).sample,
        laws.Beta(2.0, 3.0).sample,
        laws.Poisson(40.0).sample,
        laws.Binomial(90, 0.3).sample,
        laws.Categorical(torch.ones(50)).sample,
        laws.VonMises(0.0, 1.0).sample,
        lambda shape: torch.randint(99, shape),
        lambda shape: torch.randn_like(torch.empty(shape)),
        lambda shape: torch.native_dropout(torch.ones(shape), 0.5, True)[0],
    ],
)
def test_a_private_stream_is_that_of_the_seeded_global_generator(draw):
    before = torch.get_rng_state()
    with seeds.borrowed(5, CPU):
        found = draw((30,)), draw((30,))
    assert torch.equal(torch.get_rng_state(), before)
    with torch.random.fork_rng():
        torch.manual_seed(5)
        assert all(torch.equal(part, draw((30,))) for part in found)


@pytest.mark.parametrize("call", CALLS)
def test_a_call_runs_where_its_data_are_whatever_the_default_device(call, engine):
    model = RandomStart()
    plain = call(model, level=2, seed=0, engine=engine)
    with contextlib.ExitStack() as stack:
        stack.callback(torch.set_default_device, None)
        torch.set_default_device("meta")
        found = call(model, level=2, seed=0, engine=engine)
        assert torch.empty(0).is_meta
    assert found.is_meta or torch.equal(found, plain)  # `_convergence` makes a tensor of its own.


@pytest.mark.parametrize(
    "law", [laws.Normal(torch.zeros(1), 2.0), laws.Categorical(torch.ones(1, 2))]
)
def test_a_checkpoint_probes_a_starting_law_on_its_own_device(law):
    class Elsewhere(torch.Tensor):
        """This stands for states on an accelerator, which torch would not mix with the law."""

        def to(self, device):
            return self.as_subclass(torch.Tensor)

        def __sub__(self, other):
            raise AssertionError("The states did not move to the law's device.")

    x = torch.tensor([[-2.3], [0.3], [4.7]])
    found = identity._probe_start(law, x.as_subclass(Elsewhere))
    assert torch.equal(found, identity._probe_start(law, x)) and found.isfinite().all()


class NoDoubles(TorchDispatchMode):
    """Under this mode the `meta` device has no float64, and says so as MPS does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        if isinstance(out, torch.Tensor) and out.is_meta and out.dtype == torch.float64:
            raise TypeError("This device does not support float64.")
        return out


@pytest.mark.parametrize(
    "call",
    [
        lambda model, data: ml.particle_filter(model, data),
        lambda model, data: ml.enkf(model, [data, data]),
        lambda model, data: ml.simulate(model, [1.0]),
        lambda model, data: ml.Likelihood(model),
        lambda model, data: ml.OnlineFilter(model),
        lambda model, data: checks.require_float64(torch.device("mps")),
    ],
)
def test_a_device_without_float64_is_refused(call):
    model, data = OU().float().to("meta"), ml.Observations(VALUES.to("meta"), dt=0.5)
    with NoDoubles(), pytest.raises(ValueError, match=r"has no float64.*CPU"):
        call(model, data)


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("call", [CALLS[0], CALLS[-1]])
def test_progress_is_shown_on_a_terminal_alone(call, terminal, monkeypatch):
    stream, bar = io.StringIO(), progress.tqdm
    stream.isatty = lambda: terminal
    monkeypatch.setattr(progress, "tqdm", lambda **options: bar(**{**options, "delay": 0}))
    with contextlib.redirect_stderr(stream):
        call(OU(), seed=0)
    assert bool(stream.getvalue()) == terminal
