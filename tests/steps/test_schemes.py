"""Orders of convergence against closed forms, and where Milstein's scheme is refused."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from torchmlpf.dynamics.examination import examine
from torchmlpf.steps.schemes import SCHEMES


class Growth(ml.Diffusion):
    """Two geometric Brownian motions, and their noises as two more components."""

    def initial(self):
        return torch.tensor([1.0, 2.0, 0.0, 0.0])

    def drift(self, t, x):
        return x * x.new_tensor([0.3, -0.2, 0.0, 0.0])

    def diffusion(self, t, x):
        return x * x.new_tensor([0.5, 0.8, 0.0, 0.0]) + x.new_tensor([0.0, 0.0, 1.0, 1.0])


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1.0), ("platen", 1.0)])
def test_strong_order_against_the_exact_solution(scheme, order):
    dynamics = examine(Growth(), torch.float64, torch.device("cpu"), 0.0)
    generator, errors = torch.Generator().manual_seed(0), []
    for level in range(5, 9):
        x, dt = dynamics.initial(1, 1, 2000, 0), torch.full((1, 1, 1, 1), 2.0**-level).double()
        for _ in range(2**level):
            dw = torch.randn(1, 1, 2000, 2, generator=generator).repeat(1, 1, 1, 2) * dt.sqrt()
            with torch.no_grad():
                x = SCHEMES[scheme].advance(dynamics, dt[:, 0, 0, 0], x, dt, dw)
        mu, sigma = torch.tensor([0.3, -0.2]), torch.tensor([0.5, 0.8])
        exact = torch.tensor([1.0, 2.0]) * (mu - sigma**2 / 2 + sigma * x[..., 2:]).exp()
        errors.append((x[..., :2] - exact).abs().mean((0, 1, 2)).log2().numpy())
    np.testing.assert_allclose(-np.polyfit(range(4), errors, 1)[0], order, atol=0.07)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1.0), ("platen", 1.0)])
def test_strong_order_of_a_pair(scheme, order, engine, device):
    model = ml.models.GeometricBrownianMotion(mu=0.1, sigma=0.5)
    data = ml.Observations(torch.full((1,), torch.nan, device=device), dt=1.0)
    cloud = ml.multilevel_filter(
        model, data, range(5, 10), [4000] * 5, scheme=scheme, engine=engine, seed=0
    ).cloud
    errors = (cloud.fine - cloud.coarse)[1:].abs().mean((1, 2)).log2().cpu()
    assert -np.polyfit(range(4), errors, 1)[0] == pytest.approx(order, abs=0.07)


def test_milstein_is_told_from_euler_by_the_grid(engine, device):
    values = oracles.simulate("nlm", 12, seed=1)
    data = ml.Observations(torch.tensor(values, device=device), dt=0.5)
    result = ml.particle_filter(
        ml.models.NLM(), data, 0, 2000, replicates=64, scheme="milstein", engine=engine, seed=0
    )
    right, wrong = (oracles.nlm_filter(values, 0, scheme=s) for s in ("milstein", "euler"))
    assert_within(result.log_likelihood, right.log_likelihood, result.stderr.log_likelihood)
    assert_within(result.mean, right.mean, result.stderr.mean)
    assert_rejects(result.mean, wrong.mean, result.stderr.mean)


@pytest.mark.parametrize(
    ("scheme", "noise"), [("euler", "diagonal"), ("euler", "general"), ("milstein", "diagonal")]
)
def test_a_drift_below_the_rounding_of_the_state_is_kept(scheme, noise, engine, device):
    class Far(ml.models.OrnsteinUhlenbeck):
        def drift(self, t, x):
            return 0.1

    model = Far(x0=1e4, sigma=[[0.5]] if noise == "general" else 0.5, noise_type=noise)
    assert np.float32(1e4) + np.float32(0.1 / 2**8) == 1e4
    data = ml.Observations(torch.full((1,), torch.nan, device=device), dt=1.0)
    result = ml.particle_filter(model, data, 8, 4000, scheme=scheme, engine=engine, seed=0)
    assert_within(result.mean, 1e4 + 0.1, 0.5 / 4000**0.5)


def with_diffusion(function, **settings):
    class Plane(ml.models.OrnsteinUhlenbeck):
        def diffusion(self, t, x):
            return function(t, x)

    return Plane(x0=[1.0, 1.0, 1.0], **settings)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (with_diffusion(lambda t, x: x.flip(-1)), "depends on another"),
        (with_diffusion(lambda t, x: x[..., 2:]), "depends on another"),
        (with_diffusion(lambda t, x: x.roll(1, -1).clamp(min=5)), "depends on another"),
        (with_diffusion(lambda t, x: 1 + (t > 1) * x.roll(1, -1)), "depends on another"),
        (with_diffusion(lambda t, x: x.diag_embed(), noise_type="general"), "general"),
        (with_diffusion(lambda t, x: x.detach().cos()), "does not see"),
        (with_diffusion(lambda t, x: torch.from_numpy(np.cos(x.numpy()))), "cannot differentiate"),
    ],
)
def test_milstein_is_refused_where_it_would_not_have_its_order(model, reason):
    data = ml.Observations(torch.zeros(4, 3), dt=0.5)
    with pytest.raises(ValueError, match=f"milstein.*{reason}"):
        ml.particle_filter(model, data, 0, 10, scheme="milstein")


def test_milstein_is_euler_for_a_constant_diffusion(engine, device):
    data = ml.Observations(torch.zeros(4, device=device), dt=0.5)
    euler, milstein = (
        ml.particle_filter(
            ml.models.OrnsteinUhlenbeck(), data, 2, 50, scheme=scheme, engine=engine, seed=0
        )
        for scheme in ("euler", "milstein")
    )
    torch.testing.assert_close(euler.mean, milstein.mean)


@pytest.mark.parametrize("floor", [0.0, 0.1])
def test_an_infinite_slope_loses_no_particle(floor, engine, device):
    class Rooted(ml.models.CIR):
        def diffusion(self, t, x):
            return floor + super().diffusion(t, x)

    data = ml.Observations(torch.zeros(4, device=device), dt=0.5)
    result = ml.particle_filter(
        Rooted(x0=0.0), data, 1, 50, scheme="milstein", engine=engine, seed=0
    )
    assert result.cloud.fine.isfinite().all()


@pytest.mark.parametrize("start", [0.0, 0.1])
def test_milstein_has_the_right_gradient_where_a_root_vanishes(start, device):
    class Rooted(ml.models.CIR):
        def observation(self, t, x):
            return Normal(x, 2.0)

    def log_likelihood(sigma):
        data = ml.Observations(torch.zeros(3, dtype=torch.float64, device=device), dt=0.5)
        model = Rooted(x0=start, mean=0.1, sigma=sigma)
        result = ml.particle_filter(
            model, data, 1, 50, scheme="milstein", ess_threshold=0, engine="torch", seed=0
        )
        assert (result.cloud.fine < 0).any()
        return result.log_likelihood

    sigma = nn.Parameter(torch.tensor(1.0, dtype=torch.float64, device=device))
    (gradient,) = torch.autograd.grad(log_likelihood(sigma), sigma)
    expected = (log_likelihood(1 + 1e-7) - log_likelihood(1 - 1e-7)) / 2e-7
    assert float(gradient) == pytest.approx(float(expected), rel=1e-4)
