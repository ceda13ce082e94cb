"""`from_torchsde` against torchsde's own solvers."""

import math
import pickle
import runpy
import sys

import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchmlpf as ml
from tests.checks import assert_rejects, assert_within

torchsde = pytest.importorskip("torchsde")

START = torch.tensor([0.8, -0.4])
NOISES = ["diagonal", "scalar", "additive", "general"]
DATA = ml.Observations(torch.tensor([[0.7, 0.1], [0.2, -0.3]]), dt=0.25)


class SDE(nn.Module):
    """It needs a time with no axes and states with two, as torchsde promises."""

    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.pull, self.scale = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(0.9))

    def f(self, t, y):
        inputs = torch.cat([t.expand(y.size(0), 1), y], dim=1)
        return inputs[:, :1] - self.pull * inputs[:, 1:]

    def g(self, t, y):
        a, b = y.unbind(1)
        first = self.scale * torch.stack([torch.sin(a + 2 * b), 0.5 + torch.tanh(b - a)], 1)
        if self.noise_type == "additive":
            matrix = torch.tensor([[1.0, 0.5, 0.0], [0.0, 0.4, 0.3]])
            return (self.scale * (1 + t) * matrix).expand(y.size(0), 2, 3)
        if self.noise_type == "general":
            return torch.stack([first, 0.5 * y.flip(1), 0.2 * torch.ones_like(y)], 2)
        return first if self.noise_type == "diagonal" else first.unsqueeze(2)

    def seen(self, t, x):
        return Normal(x, 0.5 * self.scale)


def moments(x):
    return torch.cat([x, x.square(), x[..., :1] * x[..., 1:]], -1)


def theirs(sde, count, dt):
    """The `moments` of each of torchsde's paths at time 0.5."""
    motions = {"diagonal": 2, "scalar": 1}.get(sde.noise_type, 3)
    generator = torch.Generator().manual_seed(0)

    class Motion(torchsde.BaseBrownian):
        dtype, device, shape = torch.float32, torch.device("cpu"), (count, motions)
        levy_area_approximation = "none"

        def __call__(self, ta, tb=None, return_U=False, return_A=False):
            return torch.randn(self.shape, generator=generator) * (tb - ta).sqrt()

        def __repr__(self):
            return "Motion()"

    method = "euler" if sde.sde_type == "ito" else "heun"
    y0, ts = START.expand(count, 2), torch.tensor([0.0, 0.5])
    return moments(torchsde.sdeint(sde, y0, ts, bm=Motion(), dt=dt, method=method)[-1])


def ours(sde, level, particles, **options):
    model, unseen = ml.from_torchsde(sde, START, sde.seen), torch.full((1, 2), math.nan)
    data = ml.Observations(unseen, dt=0.5)
    return ml.particle_filter(model, data, level, particles, functional=moments, seed=0, **options)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise", NOISES)
@torch.no_grad()
def test_the_law_is_that_of_torchsde(noise, calculus):
    # Two Euler schemes have one law at any step. Euler's and Heun's differ by about the step.
    count, level, slack = (20_000, 2, 0.0) if calculus == "ito" else (10_000, 6, 0.005)
    paths = theirs(SDE(noise, calculus), count, 0.5 / 2**level)
    mean, stderr = paths.mean(0), paths.std(0) * math.sqrt(2 / count)
    assert_within(ours(SDE(noise, calculus), level, count).mean[0], mean, stderr, slack=slack)
    if calculus == "stratonovich" and noise != "additive":
        assert_rejects(ours(SDE(noise, "ito"), 5, count).mean[0], mean, stderr)


@pytest.mark.parametrize("noise", ["diagonal", "scalar", "general"])
def test_the_stratonovich_drift_against_a_whole_jacobian(noise):
    sde, t = SDE(noise, "stratonovich").double(), torch.tensor(0.3, dtype=torch.float64)

    def matrix(y):
        g = sde.g(t, y[None])[0]
        return g.diag() if noise == "diagonal" else g

    x = torch.linspace(-1, 2, 12, dtype=torch.float64).reshape(3, 2, 2)
    found = ml.from_torchsde(sde, START).drift(t, x)
    for y, drift in zip(x.flatten(0, 1), found.flatten(0, 1), strict=True):
        jacobian = torch.autograd.functional.jacobian(matrix, y)
        shift = torch.einsum("ilj,jl->i", jacobian, matrix(y)) / 2
        torch.testing.assert_close(drift, sde.f(t, y[None])[0] + shift)


@pytest.mark.parametrize("noise", ["diagonal", "scalar"])
def test_the_gradient_is_that_of_torchsde(noise):
    """Of the mean of the first component, which the noise moves through the correction alone."""
    sde = SDE(noise, "stratonovich")
    paths = theirs(sde, 8000, 0.5 / 32)
    exact = torch.autograd.grad(paths[:, 0].mean(), sde.scale)[0]
    rows = torch.full((8,), 0.9, requires_grad=True)
    ours(sde, 5, 1000, params={"sde.scale": rows}).mean[:, 0, 0].sum().backward()
    stderr = rows.grad.std() * math.sqrt(2 / 8)
    assert_within(rows.grad.mean(), exact, stderr, slack=0.01)
    assert_rejects(rows.grad.mean(), 0.0, stderr)


def value(model, data=DATA, **options):
    options = {"engine": "torch", "seed": 0, **options}
    return ml.multilevel_filter(model, data, 1, 200, **options).log_likelihood


@pytest.mark.parametrize("noise", NOISES)
@torch.no_grad()
def test_it_traces_and_both_engines_agree(noise):
    sde = SDE(noise, "stratonovich")
    fused, tensor = (ours(sde, 1, 500, replicates=16, engine=e) for e in ("fused", "torch"))
    assert_within(fused.mean, tensor.mean, fused.stderr.mean.hypot(tensor.stderr.mean))


class Joined(SDE):
    f = g = property()  # as if absent

    def f_and_g(self, t, y):
        return SDE.f(self, t, y), SDE.g(self, t, y)


class Product(SDE):
    f = g = property()

    def f_and_g_prod(self, t, y, v):
        g = SDE.g(self, t, y)
        return SDE.f(self, t, y), g * v if g.ndim == 2 else torch.bmm(g, v[..., None])[..., 0]


class Renamed(SDE):
    h = SDE.f

    def f(self, t, y):
        return y


class FixedBatch(SDE):
    def g(self, t, y):
        return super().g(t, y).view(32, 2, 3)


@pytest.mark.parametrize(
    ("kind", "noise", "options"),
    [
        (Joined, "general", {}),
        (Product, "diagonal", {}),
        (Product, "scalar", {}),
        (Renamed, "diagonal", {"names": {"drift": "h"}}),
        (FixedBatch, "general", {"batch_size": 32}),
    ],
)
def test_other_ways_to_write_the_same_sde(kind, noise, options):
    def value_and_score(sde, **options):
        total = value(ml.from_torchsde(sde, START, sde.seen, **options))
        return total.float(), *torch.autograd.grad(total, list(sde.parameters()))

    found = value_and_score(kind(noise, "stratonovich"), **options)
    torch.testing.assert_close(found, value_and_score(SDE(noise, "stratonovich")))


def test_parameters_are_shared_and_the_module_is_untouched():
    sde, start = SDE("diagonal", "ito"), nn.Parameter(START.clone())
    model = ml.from_torchsde(sde, start, sde.seen)
    assert set(model.state_dict()) == {"x0", "sde.pull", "sde.scale"}
    total = value(model, dtype=torch.float64)
    total.backward()
    assert sde.pull.dtype == torch.float32 and sde.pull.grad != 0 and start.grad.all()
    assert value(pickle.loads(pickle.dumps(model)), dtype=torch.float64) == total
    other = value(model, params={"sde.scale": [0.6]})
    sde.scale.data.fill_(0.6)
    assert other == value(model)


def test_a_plain_object_late_times_and_milstein():
    class Growth:
        noise_type, sde_type = "scalar", "stratonovich"
        layer = nn.Linear(2, 1).requires_grad_(False)

        def f(self, t, y):
            return 0 * self.layer(torch.cat([t.expand(len(y), 1), y], 1))

        def g(self, t, y):
            return 0.5 * y[..., None]

    model = ml.from_torchsde(Growth(), [1.0], lambda t, x: Normal(x, 1.0))
    data = ml.Observations(torch.tensor([math.nan]), dt=1.0, t0=1e6)
    result = ml.particle_filter(model, data, 5, 500, replicates=16, scheme="milstein", seed=0)
    assert_within(result.mean, math.exp(0.125), result.stderr.mean)
    assert_rejects(result.mean, 1.0, result.stderr.mean)


def test_a_law_at_the_start_and_no_observation():
    model = ml.from_torchsde(SDE("additive", "ito"), Normal(START, 0.1))
    assert ml.simulate(model, [0.5, 1.0], level=1, seed=0).states.shape[-2:] == (2, 2)
    with pytest.raises(NotImplementedError, match="observation"):
        value(model)


@pytest.mark.parametrize(
    ("sde", "options", "error", "message"),
    [
        (SDE, {}, TypeError, "Call it first"),
        (SDE("full", "ito"), {}, ValueError, "noise_type must be one of"),
        (SDE("scalar", None), {}, ValueError, "sde_type must be one of"),
        (Product("general", "ito"), {}, TypeError, "needs f"),
        (SDE("scalar", "ito"), {"names": {"drift": "k"}}, ValueError, "no such method"),
        (SDE("scalar", "ito"), {"names": {"diffusion": "f"}}, ValueError, "must have shape"),
        (SDE("scalar", "ito"), {"observation": Normal(0, 1)}, TypeError, "must be a function"),
        (FixedBatch("general", "ito"), {}, ValueError, "batch_size"),
    ],
)
def test_refusals(sde, options, error, message):
    with pytest.raises(error, match=message):
        options = {"observation": lambda t, x: Normal(x, 1.0), **options}
        value(ml.from_torchsde(sde, START, **options))


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_torchsde_is_not_needed(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchsde", None)  # which makes importing it fail
    sde, module = (
        SDE("general", "stratonovich"),
        runpy.run_module("torchmlpf.models.adapter", run_name="fresh"),
    )
    assert value(module["from_torchsde"](sde, START, sde.seen)).isfinite()
