"""Kinks and jumps in the coefficients are found however they are written, and allowed for."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from torch.distributions import Normal

import torchmlpf as ml
from torchmlpf.dynamics.regularity import Regularity
from torchmlpf.problem.validation import validate

VALUES = np.array([0.6, 0.5, 0.7, 0.4, 0.5, 0.8, 0.6, 0.5, 0.7, 0.9, 0.6, 0.7])
DATA = ml.Observations(VALUES.astype(np.float32), dt=0.25)


class Scalar(ml.Diffusion):
    def __init__(self, drift=lambda x: 0.0, diffusion=lambda x: 1.0, start=0.6):
        super().__init__()
        self.push, self.noise, self.start = drift, diffusion, start
        self.sharpness = torch.tensor(1.0)

    def initial(self):
        return torch.tensor([self.start])

    def drift(self, t, x):
        return self.push(x)

    def diffusion(self, t, x):
        return self.noise(self.sharpness * x)

    def observation(self, t, x):
        return Normal(x, 0.4)


def absorbing(x):
    return (x > 0).to(x.dtype)


CASES = {
    "a gentle tanh": (Scalar(lambda x: -(5 * x).tanh()), Regularity.SMOOTH),
    "a pole out of reach": (Scalar(lambda x: 2 - 3 * x / (1 + x), start=5.0), Regularity.SMOOTH),
    "an exponential": (Scalar(lambda x: 1 - x.exp(), start=3.0), Regularity.SMOOTH),
    "a root out of reach": (Scalar(lambda x: 1 - x, lambda x: 0.3 * x.sqrt()), Regularity.SMOOTH),
    "a kink in disguise": (Scalar(lambda x: -(x * x).sqrt()), Regularity.ROUGH),
    "a steep drift": (Scalar(lambda x: -(200 * x).tanh()), Regularity.ROUGH),
    "a clamped root": (Scalar(diffusion=lambda x: x.clamp(min=0).sqrt()), Regularity.ROUGH),
    "a boundary out of reach": (Scalar(diffusion=absorbing, start=20.0), Regularity.ROUGH),
    "a boundary": (Scalar(diffusion=absorbing), Regularity.BROKEN),
    "a steep boundary": (Scalar(diffusion=lambda x: (1e4 * x).sigmoid()), Regularity.BROKEN),
    "a jump at the start": (Scalar(diffusion=lambda x: 2 + x.sign(), start=0.0), Regularity.BROKEN),
}


@pytest.mark.parametrize("name", CASES)
def test_coefficients_are_classed_by_their_values(name):
    model, expected = CASES[name]
    assert validate(model, DATA).regularity is expected


def test_the_least_regular_row_of_parameters_counts():
    model = Scalar(diffusion=torch.sigmoid)
    for last, expected in (2.0, Regularity.SMOOTH), (1e4, Regularity.BROKEN):
        params = {"sharpness": torch.tensor([1.0, last])}
        assert validate(model, DATA, params=params).regularity is expected


def test_a_jump_along_a_diagonal_is_found():
    class Pair(ml.Diffusion):
        def initial(self):
            return torch.tensor([1.0, 0.0, 0.0])

        def drift(self, t, x):
            return 0.0

        def diffusion(self, t, x):
            return absorbing(x[..., :1] - x[..., 1:2])

        def observation(self, t, x):
            return Normal(x[..., 0], 0.4)

    assert validate(Pair(), DATA).regularity is Regularity.BROKEN


def birth_and_death_filter(diffusion):
    """The log-likelihood of a driftless diffusion, as that of a Markov chain on a fine grid."""
    grid = np.linspace(-2, 4, 601)
    rates = diffusion(torch.from_numpy(grid)).numpy() ** 2 / (2 * 0.01**2)
    generator = np.diag(rates[:-1], 1) + np.diag(rates[1:], -1)
    transition = linalg.expm(0.25 * (generator - np.diag(generator.sum(1))))
    masses = np.isclose(grid, 0.6).astype(float)
    for value in VALUES:
        masses = masses @ transition * stats.norm.pdf(value, grid, 0.4)
    return np.log(masses.sum())


@pytest.mark.parametrize(
    ("diffusion", "rmse"),
    [
        (lambda x: 1 + 0.5 * (x - 0.305).sign(), 0.25),
        (lambda x: (1e5 * (x - 1e-3)).sigmoid(), 0.15),
    ],
    ids=["a bias that grows until level 3", "a boundary of smooth operations"],
)
def test_a_request_is_met_where_the_diffusion_jumps(diffusion, rmse):
    model, exact = Scalar(diffusion=diffusion), birth_and_death_filter(diffusion)
    results = [ml.multilevel_filter(model, DATA, rmse=rmse, seed=seed) for seed in range(4)]
    assert abs(np.mean([float(r.log_likelihood) for r in results]) - exact) < 1.5 * rmse
    coarse = ml.particle_filter(model, DATA, 4, 20_000, seed=0)
    assert abs(float(coarse.log_likelihood) - exact) > 2 * rmse
