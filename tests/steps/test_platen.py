"""Platen's scheme has weak order 2, and an open choice takes it only where that holds."""

import numpy as np
import pytest
import torch
from numpy.polynomial.hermite_e import hermegauss

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.guides.cases import model_of
from torchmlpf.dynamics.examination import examine
from torchmlpf.steps.schemes import SCHEMES

NODES, WEIGHTS = hermegauss(20)


class Hyperbolic(ml.Diffusion):
    """`X = sinh(0.5 + W + sin t)`, for which `E X = exp(t / 2) sinh(0.5 + sin t)`."""

    def initial(self):
        return torch.tensor([0.5], dtype=torch.float64).sinh()

    def drift(self, t, x):
        return x / 2 + t.cos() * (1 + x * x).sqrt()

    def diffusion(self, t, x):
        return (1 + x * x).sqrt()


@pytest.mark.parametrize(("scheme", "order"), [("platen", 2), ("milstein", 1)])
def test_the_local_error_of_each_moment_by_quadrature(scheme, order):
    dynamics, errors = examine(Hyperbolic(), torch.float64, torch.device("cpu"), 0.0), []
    x, t = torch.full((1, 1, len(NODES), 1), np.sinh(0.5)).double(), torch.ones(1).double()
    for h in 2.0 ** -np.arange(5, 9):
        dt, dw = torch.tensor([[[[h]]]]), torch.tensor(NODES * h**0.5).view(x.shape)
        with torch.no_grad():
            moved = SCHEMES[scheme].advance(dynamics, t, x, dt, dw).flatten().numpy()
        exact = np.sinh(np.arcsinh(float(x[0, 0, 0])) + NODES * h**0.5 + np.sin(1 + h) - np.sin(1))
        errors.append([WEIGHTS @ (moved**k - exact**k) for k in (1, 2, 3)])
    rates = -np.polyfit(range(4), np.log2(np.abs(errors)), 1)[0]
    np.testing.assert_allclose(rates, order + 1, atol=0.15)


def test_both_engines_have_the_limit_on_a_coarse_level_for_series_of_any_length(engine, device):
    series = [torch.full((rows,), torch.nan, device=device).double() for rows in (2, 1)]
    model = type(
        "Seen", (Hyperbolic,), {"observation": lambda _, t, x: torch.distributions.Normal(x, 1.0)}
    )()
    data = [
        ml.Observations(values, dt=gap, step=0.5)
        for values, gap in zip(series, (0.5, 1.0), strict=True)
    ]
    exact = np.exp(0.5) * np.sinh(0.5 + np.sin(1))
    for scheme, check in (("platen", assert_within), ("euler", assert_rejects)):
        result = ml.particle_filter(
            model, data, 2, 2000, replicates=32, scheme=scheme, engine=engine, seed=0
        )
        for entry in (result[0], result[1]):
            check(entry.mean[-1], exact, entry.stderr.mean[-1])


def test_it_never_reads_the_next_value_of_a_held_covariate(engine):
    push = ml.Covariate([0.0, 1.0, 2.0], [1.0, 100.0, 100.0], interpolation="previous")
    model = type(
        "Pushed", (ml.models.OrnsteinUhlenbeck,), {"drift": lambda self, t, x: self.push(t)}
    )(sigma=0.0)
    model.push = push
    data = ml.Observations([np.nan], dt=1.0)
    result = ml.particle_filter(model, data, 1, 4, scheme="platen", engine=engine, seed=0)
    assert float(result.mean) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("drift", "scheme"),
    [
        (lambda x: -x - x.tanh(), "platen"),
        (lambda x: -x - 0.1 * x.sign(), "euler"),
        (lambda x: -x.clamp(min=-1), "euler"),
        (lambda x: -x * (x > -5), "euler"),
        (lambda x: -x.div(0.01, rounding_mode="floor") / 100, "euler"),
        (lambda x: -torch.from_numpy(x.numpy().clip(-1)), "euler"),
    ],
)
def test_an_open_choice_takes_it_for_smooth_coefficients_alone(drift, scheme):
    model = model_of([0.0], drift, lambda x: 0.5, lambda x: torch.distributions.Normal(x, 0.5))
    data = ml.Observations(oracles.simulate("ou", 2), dt=0.5)
    assert ml.multilevel_filter(model, data, rmse=0.1, engine="torch", seed=0).scheme == scheme


def test_it_is_refused_for_general_noise():
    model = ml.models.OrnsteinUhlenbeck(sigma=[[0.5]], noise_type="general")
    with pytest.raises(ValueError, match=r"platen.*general"):
        ml.particle_filter(model, ml.Observations([0.1], dt=0.5), scheme="platen")
