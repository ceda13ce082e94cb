"""The fused engine as a caller meets it: threads, reuse of code, and the way back to torch."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.engines.agreement import observations, standard_error
from torchmlpf.compiler import tracer
from torchmlpf.engines.fused import programs
from torchmlpf.recent import Recent

VALUES = oracles.simulate("ou", 6)
DATA = observations(VALUES, "cpu", dt=0.5)
OU = ml.models.OrnsteinUhlenbeck
SPEED = 1.0


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(("particles", "replicates"), [(20_011, 1), (9_001, 2), (70, 301)])
@pytest.mark.parametrize(
    "options",
    [{"coupling": "maximal"}, {"coupling": "sorted", "resampling": "multinomial"}],
    ids=["maximal", "sorted"],
)
def test_the_number_of_threads_changes_no_bit(particles, replicates, options, set_threads):
    results = []
    for threads in (1, 2, 3, 5):
        set_threads(threads)
        result = ml.multilevel_filter(
            ml.models.NLM(), DATA, [3, 4], [particles] * 2, replicates=replicates, engine="fused",
            seed=0, **options,
        ).replicates  # fmt: skip
        results.append([result.log_likelihood, result.mean, result.variance, result.cloud.coarse])
    for other in results[1:]:
        assert all(map(torch.equal, results[0], other))


def test_noise_is_independent_across_particles_steps_components_and_filters():
    """A walk's variance is the sum of its steps' only if they are uncorrelated."""
    data = observations(np.full((3, 2), np.nan), "cpu", dt=1.0)
    model = OU(theta=0.0, sigma=1.0, x0=[0.0, 0.0])
    x = ml.particle_filter(model, data, 5, 1100, replicates=200, engine="fused", seed=0)
    z = x.replicates.cloud.fine[:, 0].double() / math.sqrt(3)
    products = [z * z - 1, z**4 - 3, z * z.flip(-1), z * z.roll(1, 0)]
    products += [z * z.roll(lag, 1) for lag in (1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)]
    products += [(z * z - 1) * (z * z - 1).roll(lag, 1) for lag in (1, 8, 16, 64, 256)]
    means = torch.stack(products, -1).mean((1, 2))
    assert_within(means.mean(0), 0, standard_error(means))
    assert len(z.unique()) > 0.95 * z.numel()


def end_point(model, **options):
    data = observations([np.nan], "cpu", dt=1.0)
    return ml.particle_filter(model, data, 0, 1, engine="fused", seed=0, **options).mean.item()


def test_a_changed_global_closure_or_attribute_meets_no_stale_code(monkeypatch):
    closed, table, array = 1.0, torch.tensor([1.0, 1.0]), np.ones(1)

    class Moving(OU):
        flag = True

        def drift(self, t, x):
            looked_up = table[(x > 5000).long()] * torch.from_numpy(array)
            return SPEED * closed * looked_up * self.theta * self.count * (1 if self.flag else -1)

    model = Moving(sigma=0.0)
    model.register_buffer("count", torch.tensor(1))
    assert end_point(model) == 1
    monkeypatch.setitem(globals(), "SPEED", 2.0)
    assert end_point(model) == 2
    closed = 3.0
    assert end_point(model) == 6
    table[0] = 5
    assert end_point(model) == 30
    array[0] = 7
    assert end_point(model) == 210
    model.flag = False
    assert end_point(model) == -210
    model.count.fill_(2)
    assert end_point(model) == -420
    model.theta.data.fill_(0.5)
    assert end_point(model) == -210
    assert end_point(model, functional=lambda x: x + closed) == -207
    monkeypatch.setattr(Moving, "drift", lambda self, t, x: 4.0)
    assert end_point(model) == 4


def test_new_parameter_values_compile_nothing(monkeypatch):
    class Neural(OU):
        net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)).requires_grad_(False)

        def drift(self, t, x):
            return self.theta * self.net(x) + torch.tensor([self.mu])

    end_point(Neural())
    monkeypatch.setattr(
        "torchmlpf.compiler.cpu.programs._machine_code",
        lambda *_: pytest.fail("It compiled again."),
    )
    model = Neural(theta=2.0, mu=0.25, sigma=0.0, x0=0.5)
    model.net[0].weight.fill_(0.3)
    assert end_point(model) == pytest.approx(
        0.75 + 2 * model.net(torch.tensor([0.5])).item(), 1e-4, 1e-6
    )
    ml.particle_filter(model, DATA, 3, 100, params={"theta": [0.0, 1.0]}, engine="fused", seed=1)


def assert_served_by_torch(model, reason):
    result = ml.particle_filter(model, DATA, 0, 200, replicates=50, seed=0)
    assert result.engine == "torch" and reason in result.engine_reason and reason in str(result)
    exact = oracles.ou_filter(VALUES, 0).log_likelihood
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)
    with pytest.raises(ml.NotFusable, match=reason):
        ml.particle_filter(model, DATA, 0, 200, engine="fused")


@pytest.mark.parametrize(
    ("drift", "reason"),
    [
        (lambda self, t, x: -x * torch.special.bessel_j0(0 * x), "special_bessel_j0"),
        (lambda self, t, x: -x * math.sqrt(self.theta), "math module"),
        (lambda self, t, x: -x if t >= 0 else x, "torch.where"),
        (lambda self, t, x: torch.from_numpy(-x.numpy()), "NumPy"),
    ],
)
def test_what_does_not_trace_runs_on_torch_with_a_reason(drift, reason):
    assert_served_by_torch(type("Odd", (OU,), {"drift": drift})(), reason)


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x)
    backward = staticmethod(lambda ctx, gradient: -gradient)


OUTSIDE = torch.ones((), requires_grad=True)


@pytest.mark.parametrize(
    ("members", "reason"),
    [
        ({"wide": torch.zeros(60, requires_grad=True)}, "in 61 numbers"),
        ({"drift": lambda self, t, x: -self.theta * OUTSIDE * x}, "closure"),
        ({"initial": lambda self: (0 * OUTSIDE)[None]}, "closure"),
        ({"drift": lambda self, t, x: -self.theta * x.detach()}, "detach"),
        ({"drift": lambda self, t, x: -self.theta.data * x}, "detach"),
        ({"drift": lambda self, t, x: self.theta * torch.no_grad()(torch.neg)(x)}, "no_grad"),
        ({"drift": lambda self, t, x: -Reversed.apply(self.theta) * x}, "autograd.Function"),
    ],
)
def test_a_gradient_that_a_trace_would_miss_needs_torch(members, reason):
    members = dict(members)
    wide = members.pop("wide", None)
    model = type("Odd", (OU,), members)(theta=nn.Parameter(torch.tensor(1.0)))
    model.wide = wide
    assert_served_by_torch(model, reason)
    with torch.no_grad():
        assert ml.particle_filter(model, DATA, 0, 200, seed=0).engine == "fused"


def test_a_broken_tracer_leaves_the_tensor_engine(monkeypatch):
    def changed(*_):
        raise AttributeError("torch has changed")

    monkeypatch.setattr(programs, "_TRACED", Recent())
    monkeypatch.setattr(tracer.Tracer, "traced", changed)
    assert_served_by_torch(OU(), "torch has changed")


def test_without_numba_the_tensor_engine_serves():
    script = (
        "import sys; sys.modules['numba'] = sys.modules['llvmlite'] = None; import torchmlpf as ml;"
        "print(ml.particle_filter(ml.models.NLM(), ml.Observations([0.1], dt=0.5), seed=0))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "engine: torch" in done.stdout and "Numba is not installed" in done.stdout
