"""Feynman–Kac models: `log_potential` in place of an observation law."""

import math

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests.checks import assert_rejects, assert_within
from tests.oracles.barrier import gaussian_barrier_price
from tests.steps.levy import average


class Confined(ml.Diffusion):
    """Killed outside the interval that a row of data gives."""

    def initial(self):
        return torch.zeros(1)

    def drift(self, t, x):
        return -0.8 * x

    def diffusion(self, t, x):
        return 1.0

    def log_potential(self, t, previous, x, y):
        return torch.where((y[0] < x[..., 0]) & (x[..., 0] < y[1]), 0.0, -torch.inf)


def killed_mean(level, dates):
    steps = 2**level
    shrink = 1 - 0.8 / steps
    sd = math.sqrt(sum(shrink ** (2 * k) for k in range(steps)) / steps)
    return gaussian_barrier_price(
        lambda x: shrink**steps * x, lambda x: sd, lambda x: x, start=0.0, lower=-1.5, upper=0.5,
        dates=dates, nodes=400,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("coupling", "ess_threshold"), [("maximal", 0), ("maximal", 1), ("sorted", 0.5)]
)
def test_hard_zeros_and_a_signed_functional(coupling, ess_threshold, engine, device):
    data = ml.Observations(torch.tensor([[-1.5, 0.5]] * 4, device=device), dt=1.0)
    result = ml.multilevel_filter(
        Confined(), data, levels=2, particles=[1000, 600, 400], replicates=48, coupling=coupling,
        ess_threshold=ess_threshold, functional=lambda x: torch.cat([x, -x], -1), engine=engine,
        seed=0,
    )  # fmt: skip
    fine, coarse = (np.outer([killed_mean(k, n) for n in range(1, 5)], [1, -1]) for k in (2, 0))
    stderr = average(result.replicates.unnormalized.value)[1]
    assert_within(result.unnormalized.value, fine, stderr)
    assert_rejects(result.unnormalized.value, coarse, stderr)
    assert result.unnormalized.sign.tolist() == [[-1, 1]] * 4


def test_replicates_that_die_count_as_zero(engine, device):
    data = ml.Observations(torch.tensor([[-1.5, 0.5]] * 3, device=device), dt=1.0)
    with pytest.warns(ml.FilterWarning, match="weight zero"):
        result = ml.multilevel_filter(
            Confined(), data, levels=1, particles=[1, 1], replicates=20_000, engine=engine, seed=0
        )
    stderr = average(result.replicates.unnormalized.value[:, -1])[1]
    assert_within(result.unnormalized.value[-1], killed_mean(1, 3), stderr)


def test_a_potential_sees_the_state_before_a_jump_models_move(engine, device):
    class Tilted(ml.LevySDE):
        measure = ml.CompoundPoisson(2.0, torch.distributions.Normal(0.2, 0.3))

        def initial(self):
            return torch.ones(1)

        def jump(self, t, x):
            return 1.0

        def log_potential(self, t, previous, x, y):
            return (y * t * (x - previous))[..., 0]

    data = ml.Observations(torch.tensor([1.0, math.nan, -0.5], device=device), dt=1.0)
    result = ml.multilevel_filter(
        Tilted(), data, levels=1, particles=500, replicates=32, ess_threshold=1, engine=engine,
        seed=0,
    )  # fmt: skip
    exact = sum(2 * (math.expm1(0.2 * a + 0.045 * a**2) - 0.2 * a) for a in (1.0, -1.5))
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)


def test_a_row_that_kills_all_gives_zero_from_then_on(engine, device):
    rows = torch.tensor([[-1.5, 0.5], [50, 51], [-1.5, 0.5]], device=device)
    with pytest.warns(ml.FilterWarning, match="weight zero at time 2"):
        result = ml.multilevel_filter(
            Confined(),
            ml.Observations(rows, dt=1.0),
            levels=1,
            particles=500,
            engine=engine,
            seed=0,
        )
    assert result.log_likelihood == -math.inf
    assert result.unnormalized.sign[:, 0].tolist() == [-1, 0, 0]
