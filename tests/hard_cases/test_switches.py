"""A learned time of a switch gets the right gradient, or a refusal."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchmlpf as ml
from tests.checks import assert_within

VALUES = [0.0, 0.2, 0.1, 0.5, 0.8, 0.6]
DATA = ml.Observations(VALUES, dt=0.5)
REFUSAL = "step at a time that a learned tensor sets"
DOSES = np.arange(-20, 41) / 10
HELD = ml.Covariate(DOSES, DOSES == 0.7, interpolation="previous")
RAMP = ml.Covariate([-2.0, 0.0, 1.0, 4.0], [0.0, 0.0, 1.0, 1.0])


def forced(forcing, tau=1.3, **members):
    """An OU process with `forcing(t, tau)` in its drift, which learns `tau` and `theta`."""
    members = {"drift": lambda self, t, x: forcing(t, self.tau) - self.theta * x, **members}
    kind = type("Forced", (ml.models.OrnsteinUhlenbeck,), {"tau": tau, **members})
    learned = {"tau": nn.Parameter(torch.tensor(tau)), "theta": nn.Parameter(torch.tensor(1.0))}
    return kind(sigma=0.5, noise=0.4, **learned)


def value(model, data=DATA, call=ml.particle_filter, **options):
    return call(model, data, 1, 100, seed=0, **options).log_likelihood.sum()


STEPS = {
    "comparison": lambda t, tau: 1.0 * (t > tau),
    "decay": lambda t, tau: (tau - t).exp() * (t >= tau),
    "if": lambda t, tau: 1.0 if t > tau else 0.0,
    "sign": lambda t, tau: (t - tau).sign(),
    "quotient": lambda t, tau: (t - tau) / (t - tau).abs(),
    "cast": lambda t, tau: (t / tau).long(),
    "sawtooth": lambda t, tau: t % tau,
    "square wave": lambda t, tau: torch.where((t * tau * 9).sin() > 0, tau, 0.0),
    "narrow pulse": lambda t, tau: tau * ((t - tau) ** 2 < 1e-6),
    "small step": lambda t, tau: tau * t + 0.01 * (t > tau),
    "after a kink": lambda t, tau: RAMP(t - tau) + (t > 2 * tau),
    "held covariate": lambda t, tau: HELD(t - tau),
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("tau", [0.8, 1.31])
@pytest.mark.tolerates("The model varies in time faster")
def test_a_step_at_a_learned_time_is_refused(name, tau):
    model = forced(STEPS[name], tau)
    total = value(model)
    assert torch.autograd.grad(total, model.theta, retain_graph=True)[0].isfinite()
    with pytest.raises(RuntimeError, match=REFUSAL):
        total.backward()


@pytest.mark.parametrize(
    "call",
    [
        lambda model: value(model, call=ml.enkf),
        lambda model: value(model, call=ml.multilevel_filter, dtype=torch.float64),
        lambda model: ml.Likelihood(model, 1, 100)([DATA, DATA]).sum(),
        lambda model: ml.expectation(model, horizon=2.0, levels=1, particles=100).value.sum(),
        lambda model: value(
            model, params={"tau": torch.tensor([9.0] * 5 + [1.0]).requires_grad_()}
        ),
    ],
)
def test_every_call_refuses_it(call):
    with pytest.raises(RuntimeError, match=REFUSAL):
        call(forced(STEPS["decay"])).backward()


def test_it_is_refused_in_a_diffusion_a_sensor_and_a_closure():
    outside = torch.tensor(1.1, requires_grad=True)
    closed = forced(lambda t, _: 1.0 * (t > outside)).requires_grad_(False)
    noisy = forced(lambda *_: 0, diffusion=lambda self, t, x: torch.where(t < self.tau, 0.3, 0.6))
    sensed = forced(lambda *_: 0, sensor=lambda self, t, x: x * (t > self.tau))
    path = ml.ObservedPath(torch.linspace(0, 1, 9), 0.25, 0.5)
    for total in (value(closed), value(noisy), value(sensed, path)):
        with pytest.raises(RuntimeError, match=REFUSAL):
            total.backward()


def kalman(forcing, tau):
    """The exact log-likelihood of `forced` under Euler's scheme with steps of 0.25."""
    mean = variance = total = 0.0
    for i, y in enumerate(VALUES):
        for t in (0.5 * i, 0.5 * i + 0.25):
            push = float(forcing(*torch.tensor([t, tau], dtype=torch.float64)))
            mean, variance = 0.75 * mean + 0.25 * push, 0.75**2 * variance + 0.25 * 0.5**2
        total += stats.norm.logpdf(y, mean, (variance + 0.4**2) ** 0.5)
        gain = variance / (variance + 0.4**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t, tau: torch.sigmoid((t - tau) / 0.3),
        lambda t, tau: torch.where(t > tau, t - tau, 0.0),
        lambda t, tau: (t - tau).abs(),
        lambda t, tau: RAMP(t - tau),
        lambda t, tau: tau.abs() * (t > 1.1),
    ],
)
@pytest.mark.parametrize("tau", [0.6, 1.4])
def test_a_smooth_switch_a_kink_and_a_fixed_time_have_the_right_gradient(forcing, tau):
    rows = torch.full((24,), tau, requires_grad=True)
    model = forced(forcing)
    result = ml.particle_filter(model, DATA, 1, 1000, params={"tau": rows}, seed=0)
    result.log_likelihood.sum().backward()
    exact = (kalman(forcing, tau + 1e-4) - kalman(forcing, tau - 1e-4)) / 2e-4
    stderr = rows.grad.std() / 24**0.5
    assert_within(rows.grad.mean(), exact, stderr, 4.5)
    assert stderr < 0.05
