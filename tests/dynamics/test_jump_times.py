"""A jump model's coefficients may be written for a `t` without axes, or for one of `(..., 1)`."""

import numpy as np
import pytest
import torch
from torch import distributions as laws

import torchmlpf as ml

TABLE = ml.Covariate([0.0, 9.0], [[0.0, 1.0], [9.0, 1.0]])


def model_with(rate=3.0, **methods):
    body = {
        "measure": ml.CompoundPoisson(rate, laws.Normal(0.0, 0.3)),
        "gain": 1.0,
        "table": TABLE,
        "initial": lambda self: torch.tensor([1.0, 2.0]),
        "jump": lambda self, t, x: 1.0,
        "observation": lambda self, t, x: laws.Normal(x[..., 0], 1.0),
    }
    return type("Model", (ml.LevySDE,), body | methods)()


def run(model, engine, device="cpu", **options):
    data = ml.Observations(torch.tensor([1.0, 2.0], device=device), dt=1.0)
    # With as many replicates as particles, a wrong broadcast would raise no error.
    return ml.particle_filter(model, data, 1, 6, replicates=6, engine=engine, seed=0, **options)


def turning(self, t, x):
    return torch.stack([self.gain * torch.cos(t) * x[..., 1], -x[..., 0]], -1)


def turning_with_axis(self, t, x):
    return torch.cat([self.gain * torch.cos(t) * x[..., 1:], -x[..., :1]], -1)


PAIRS = {
    "component": (turning, turning_with_axis),
    "sum": (
        lambda self, t, x: torch.sin(t * torch.tensor([1.0, 2.0]).to(x)).sum() * x / 4,
        lambda self, t, x: (torch.sin(t) + torch.sin(2 * t)) * x / 4,
    ),
    "covariate": (
        lambda self, t, x: self.table(t)[0] * x / 4,
        lambda self, t, x: t[..., 0, None] * x / 4,
    ),
}


@pytest.mark.parametrize(
    ("method", "name"),
    [*(("drift", name) for name in PAIRS), ("diffusion", "covariate"), ("jump", "component")],
)
def test_both_ways_of_writing_give_the_same_filter(method, name, engine, device):
    found, expected = (run(model_with(**{method: f}), engine, device) for f in PAIRS[name])
    torch.testing.assert_close(found.mean, expected.mean, rtol=1e-4, atol=1e-4)


def test_each_row_of_parameters_takes_eulers_steps(engine, device):
    gains = [0.5, 2.0]
    model = model_with(rate=0.0, drift=turning)
    found = run(model, engine, device, params={"gain": torch.tensor(gains)}).mean
    for gain, mean in zip(gains, found.cpu(), strict=True):
        x = np.array([1.0, 2.0])
        for t in np.arange(4) / 2:
            x = x + np.array([gain * np.cos(t) * x[1], -x[0]]) / 2
        np.testing.assert_allclose(mean[-1], x, 1e-5)


def test_the_gradient_is_the_same_either_way():
    def gradient(drift):
        model = type(model_with(drift=drift))(gain=torch.nn.Parameter(torch.tensor(1.0)))
        return torch.autograd.grad(run(model, "torch").log_likelihood, model.gain)

    torch.testing.assert_close(gradient(turning), gradient(turning_with_axis))


def test_a_matrix_times_the_time(engine, device):
    def matrix(x):
        return torch.tensor([[1.0, 0.5, 0.0], [0.0, 0.2, 0.3]]).to(x)

    found, expected = (
        run(model_with(noise_type="general", diffusion=f, jump=f), engine, device).mean
        for f in (lambda self, t, x: t * matrix(x), lambda self, t, x: t[..., None] * matrix(x))
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda self, t, x: x if t < 1 else -x, "own time.*torch.where"),
        (lambda self, t, x: t[0] * x, "times of the others"),
    ],
)
def test_what_works_neither_way_is_refused(drift, message):
    with pytest.raises(ValueError, match="(?s)" + message):
        run(model_with(drift=drift), "torch")
