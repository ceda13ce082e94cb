"""Gradients that must be refused, those that must not be, and particles of weight zero."""

import functools
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.distributions import Beta, LogNormal, Normal, Poisson, Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from torchmlpf.models import CIR, OrnsteinUhlenbeck

DATA = ml.Observations(torch.tensor([0.1, 0.3, 0.05, 0.4, 0.2, 0.3]), dt=0.5)


@pytest.fixture(autouse=True, params=["auto", "torch"])
def on_both_engines(request, monkeypatch):
    """Every case runs on tensors, and on the fused engine if that can take it."""
    for name in ("multilevel_filter", "particle_filter", "expectation"):
        monkeypatch.setattr(ml, name, functools.partial(getattr(ml, name), engine=request.param))


def learning(names, base=OrnsteinUhlenbeck, **members):
    """A model with these members, whose parameters `names` are learned."""
    kind = type("Model", (base,), members)
    return kind(**{n: nn.Parameter(torch.tensor(getattr(kind, n))) for n in names.split()})


def value(model, data=DATA, particles=400, levels=1, **options):
    return ml.multilevel_filter(model, data, levels, particles, seed=0, **options).log_likelihood


def assert_finite_gradient(model, total):
    total.sum().backward()
    for parameter in model.parameters():
        assert parameter.grad.isfinite().all() and (parameter.grad != 0).any()


def barrier(self, t, previous, x, y):
    return Normal(x, self.noise).log_prob(y).where(x > self.edge, -torch.inf)


def penalty(self, t, previous, x, y):
    return Normal(x, self.noise).log_prob(y) - 2.0 * (x < self.edge)


def boxed(self, t, x):
    return Uniform(x - self.noise, x + self.noise)


@pytest.mark.parametrize(
    ("names", "members", "what"),
    [
        ("theta", {"log_potential": barrier, "edge": 0.0}, "weight"),
        ("x0", {"log_potential": barrier, "edge": -0.3}, "weight"),
        ("noise edge", {"log_potential": barrier, "edge": 0.0}, "weight"),
        ("sigma", {"log_potential": penalty, "edge": 0.1}, "weight"),
        ("sigma", {"observation": boxed}, "weight"),
        ("noise", {"observation": boxed}, "weight"),
        ("theta", {"drift": lambda self, t, x: -self.theta * x.sign()}, "drift"),
        ("theta", {"diffusion": lambda self, t, x: torch.where(x > 0.1, 0.3, 0.6)}, "diffusion"),
    ],
)
def test_a_step_that_moves_has_a_value_but_no_gradient(names, members, what):
    model = learning(names, **members)
    total = value(model)
    with torch.no_grad():
        torch.testing.assert_close(total, value(model))
    with pytest.raises(RuntimeError, match=f"would be wrong: the {what}.* changes by a step"):
        total.backward()
    assert all(parameter.grad is None for parameter in model.parameters())


def test_a_step_is_found_at_one_time_in_one_series_of_many():
    def late(self, t, previous, x, y):
        return Normal(x, 0.5).log_prob(y).where((x > 0) | (y < 0.9), -torch.inf)

    values = torch.zeros(9, 30)
    values[2, 7] = 1.0
    data = [ml.Observations(row, dt=0.5) for row in values]
    with pytest.raises(RuntimeError, match=r"by a step near the state .* at time 4,"):
        value(learning("theta", log_potential=late), data, 100).sum().backward()


def test_a_step_is_found_when_the_learned_tensor_is_outside_the_model():
    outside = torch.tensor(0.5, requires_grad=True)
    for members in (
        {"observation": lambda self, t, x: Uniform(x - outside, x + outside)},
        {"observation": boxed, "diffusion": lambda self, t, x: outside},
    ):
        with pytest.raises(RuntimeError, match="by a step"):
            value(learning("", **members)).backward()


def test_the_mean_of_an_indicator_has_no_gradient_but_its_likelihood_has():
    model = learning("theta")
    result = ml.particle_filter(model, DATA, 0, 400, functional=lambda x: x > 0.1, seed=0)
    result.log_likelihood.backward(retain_graph=True)
    with pytest.raises(RuntimeError, match="the functional changes by a step"):
        result.mean.sum().backward()
    with pytest.raises(RuntimeError, match="the functional changes by a step"):
        price = ml.expectation(model, lambda x: x > 0.1, horizon=1.0, rmse=0.05, seed=0)
        price.value.sum().backward()


def grid_score(log_density, by):
    """The derivative of the exact log-likelihood at level 0, in `sigma` or `noise`."""

    def exact(h):
        at = {"sigma": 0.5, "noise": 0.2**0.5}
        at[by] += h
        return oracles.grid_filter(
            lambda x: -x, lambda x: at["sigma"], lambda y, x: log_density(y, x, at["noise"]),
            DATA.values[:, 0].numpy(), 0, start=0.0, dt=0.5, grid=np.linspace(-3, 3, 600),
        ).log_likelihood  # fmt: skip

    with np.errstate(divide="ignore"):
        return (exact(1e-3) - exact(-1e-3)) / 2e-3


def assert_matches(model, by, exact):
    rows = torch.full((40,), float(getattr(model, by)), requires_grad=True)
    value(model, particles=2000, levels=0, params={by: rows}).sum().backward()
    stderr = rows.grad.std() / 40**0.5
    assert_within(rows.grad.mean(), exact, stderr, slack=0.01 * abs(exact))
    assert stderr < 0.05 * abs(exact)


def test_a_barrier_that_nothing_learned_moves_keeps_its_gradient():
    def exact(y, x, noise):
        return np.where(x > 0, -0.5 * ((y - x) / noise) ** 2 - math.log(noise), -np.inf)

    assert_matches(
        learning("", log_potential=barrier, edge=0.0), "noise", grid_score(exact, "noise")
    )


def test_a_weight_that_vanishes_continuously_keeps_its_gradient():
    def bump(self, t, previous, x, y):
        return 2 * (1 - ((y - x) / 0.6).square()).clamp(min=0).log()

    exact = grid_score(lambda y, x, _: 2 * np.log(np.maximum(1 - ((y - x) / 0.6) ** 2, 0)), "sigma")
    assert_matches(learning("", log_potential=bump), "sigma", exact)


@pytest.mark.parametrize(
    "members",
    [
        {"drift": lambda self, t, x: -self.theta * x.abs().sqrt() * torch.tanh(30 * x)},
        {"drift": lambda self, t, x: self.theta * torch.where(x > 0, -x, -3 * x)},
        {"drift": lambda self, t, x: self.theta * (t > 1) - x},
        {"log_potential": lambda self, t, p, x, y: 0.5 * (0.5 - (x - y).abs()).relu().log()},
        {"observation": lambda self, t, x: Normal(x + 3000.0 - 3000.0, 0.05)},
        {"observation": lambda self, t, x: Beta(1 + x.abs(), 3.0)},
        {"observation": lambda self, t, x: LogNormal(x, 1.0)},
    ],
)
def test_kinks_roots_and_steps_in_time_are_no_steps(members):
    model = learning("theta sigma", **members)
    assert_finite_gradient(model, value(model))


def test_rounding_near_a_large_state_is_no_step():
    model = learning("theta sigma", mu=3000.0, x0=3000.0, sigma=0.1, noise=0.05)
    assert_finite_gradient(model, value(model, ml.Observations(DATA.values / 9 + 3000, dt=0.5)))


class Jumping(ml.LevySDE):
    theta, rate, size = 1.0, 2.0, 0.3
    measure = ml.TruncatedStable(index=0.5)

    def initial(self):
        return torch.zeros(1)

    def drift(self, t, x):
        return -self.theta * x

    def jump(self, t, x):
        return 0.5

    def observation(self, t, x):
        return Normal(x, 0.5)


MEASURES = [
    lambda self: ml.CompoundPoisson(self.rate, Normal(0.0, self.size)),
    lambda self: ml.CompoundPoisson(self.rate, torch.distributions.Gamma(2.0, 1 / self.size)),
    lambda self: ml.TruncatedStable(self.size, scale=self.rate),
]


@pytest.mark.parametrize("measure", MEASURES)
def test_a_jump_measure_has_no_gradient(measure):
    short = ml.Observations(DATA.values[:2], dt=0.5)
    for name in ("rate", "size"):
        model = learning(f"theta {name}", Jumping, measure=property(measure))
        total = value(model, short, 100)
        assert total.isfinite()
        assert torch.autograd.grad(total, model.theta, retain_graph=True)[0].isfinite()
        with pytest.raises(RuntimeError, match="shapes the jump measure"):
            total.backward()
    model = learning("theta", Jumping, measure=property(measure))
    assert_finite_gradient(model, value(model, short, 100))


def test_a_jump_measure_that_holds_its_own_tensor_or_gets_rows():
    leaf = torch.tensor([0.5, 0.6], requires_grad=True)
    with pytest.raises(RuntimeError, match="shapes the jump measure"):
        value(Jumping(measure=ml.TruncatedStable(leaf[0])), particles=100).backward()
    model = learning("", Jumping, measure=property(MEASURES[0]))
    with pytest.raises(RuntimeError, match="shapes the jump measure"):
        value(model, particles=100, params={"rate": leaf}).sum().backward()


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    "members",
    [
        {"drift": lambda self, t, x: -math.exp(self.theta) * x},
        {"drift": lambda self, t, x: x @ torch.tensor([[-self.theta]])},
        {"observation": lambda self, t, x: Normal(x, self.theta.item())},
        {"initial": lambda self: torch.tensor([float(self.theta)])},
    ],
)
def test_a_parameter_read_as_a_number_is_refused(members):
    with pytest.raises(RuntimeError, match="reads a learned tensor as a plain number"):
        value(learning("theta sigma", **members)).backward()
    model = learning("sigma", **members)
    assert_finite_gradient(model, value(model))


def test_steps_that_do_not_repeat_are_refused():
    model = learning("theta", diffusion=lambda self, t, x: self.sigma * torch.rand(()))
    with pytest.warns(ml.FilterWarning, match="draws random numbers"):
        found = value(model)
    with pytest.raises(RuntimeError, match="came out differently"):
        found.backward()


def test_second_and_forward_derivatives_are_refused():
    model = learning("theta")
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(value(model), model.theta, create_graph=True)
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="no forward-mode"):
        value(OrnsteinUhlenbeck(theta=forward_ad.make_dual(torch.ones(()), torch.ones(()))))


def test_a_gradient_of_nan_is_an_error():
    model = learning("theta", drift=lambda self, t, x: (self.theta - 1).sqrt() - x)
    with pytest.raises(RuntimeError, match="gradient in theta is NaN or infinite"):
        value(model).backward()


def test_a_root_under_where_is_refused_on_tensors_and_harmless_when_fused():
    def score(root, engine):
        model = learning("theta", drift=lambda self, t, x: self.theta * root(x))
        return torch.autograd.grad(value(model, engine=engine), model.theta)[0]

    def masked(x):
        return torch.where(x > 0, x.sqrt(), 0)

    with pytest.raises(RuntimeError, match="gradient in theta is NaN"):
        score(masked, "torch")
    torch.testing.assert_close(score(masked, "fused"), score(lambda x: x.relu().sqrt(), "fused"))


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
@pytest.mark.parametrize("threshold", [0.0, 0.5])
@pytest.mark.parametrize(
    "members",
    [
        {"diffusion": lambda self, t, x: self.sigma * x.sqrt()},
        {"observation": lambda self, t, x: Normal(x.log(), self.noise)},
        {"observation": lambda self, t, x: Normal(x.sqrt(), self.noise)},
    ],
)
def test_roots_and_logarithms_at_lost_particles(members, threshold, scheme):
    model = learning("kappa sigma noise x0", CIR, mean=0.3, x0=0.3, sigma=1.2, **members)
    data = ml.Observations(torch.tensor([0.1, math.nan, 0.05, 0.4]), dt=0.5)
    with pytest.warns(ml.FilterWarning, match="turned NaN"):
        total = value(model, data, ess_threshold=threshold, scheme=scheme)
    assert_finite_gradient(model, total)


def test_a_masked_root_at_a_particle_of_weight_zero():
    model = learning(
        "kappa sigma", CIR, mean=0.3, x0=0.3,
        diffusion=lambda self, t, x: torch.where(x > 0, self.sigma * x.sqrt(), 0.0),
        observation=lambda self, t, x: Poisson(3 * x.relu()),
    )  # fmt: skip
    data = ml.Observations([1, 2, 1, 1], dt=0.5)
    assert_finite_gradient(model, value(model, data, levels=0, ess_threshold=0.0))


@pytest.mark.parametrize("start", [0.0, 0.05])
def test_milstein_where_the_diffusion_is_clamped_to_zero(start):
    model = learning("kappa sigma", CIR, mean=0.2, x0=start)
    assert_finite_gradient(model, value(model, scheme="milstein"))


def test_a_dead_series_leaves_the_gradient_of_the_others():
    model = learning("theta noise", observation=lambda self, t, x: LogNormal(x - 1.5, self.noise))

    def score(second):
        data = [DATA, ml.Observations(torch.tensor([0.3, second, 0.2]), dt=0.5)]
        total = value(model, data, levels=[1], ess_threshold=0.0)
        return total, torch.autograd.grad(total[0], list(model.parameters()))

    with pytest.warns(ml.FilterWarning, match="weight zero"):
        total, beside_dead = score(-1.0)
    assert total[1] == -math.inf
    torch.testing.assert_close(beside_dead, score(1.0)[1])


def test_a_row_of_params_out_of_range_gets_a_gradient_of_zero():
    rows = torch.tensor([0.2, -0.2, 0.3], requires_grad=True)
    model = learning("theta", observation=lambda self, t, x: Normal(x, self.noise.sqrt()))
    with pytest.warns(ml.FilterWarning):
        total = value(model, params={"noise": rows})
    assert_finite_gradient(model, total)
    assert (rows.grad == 0).tolist() == [False, True, False]


def test_counts_with_gaps():
    model = learning("theta sigma", observation=lambda self, t, x: Poisson(x.exp()))
    assert_finite_gradient(model, value(model, ml.Observations([math.nan, 2, math.nan, 0], dt=0.5)))
