"""Sweeps, the search and the tuning, on densities that are known and need no filter."""

import types

import numpy as np
import pytest
from scipy import special

from tests.checks import assert_rejects, assert_within
from tests.engines.parts import make_rung
from torchmlpf import seeds
from torchmlpf.inference.mcmc import chains as steps
from torchmlpf.inference.mcmc import search
from torchmlpf.inference.mcmc.mixing import variance_of_mean
from torchmlpf.inference.mcmc.proposal import ChainProposal, Student
from torchmlpf.inference.mcmc.target import POINT
from torchmlpf.inference.mcmc.tuning import Tuner


class Known:
    """A target under a standard normal prior, whose estimates have a given log-normal noise."""

    def __init__(self, log_density, unit_variance, dim=1):
        self.log_density, self.unit_variance = log_density, unit_variance
        self.point = slice(POINT, POINT + dim)
        self.problem = types.SimpleNamespace(
            series=types.SimpleNamespace(lengths=np.ones(1)),
            dynamics=types.SimpleNamespace(exact=()),
        )
        self.prior = types.SimpleNamespace(
            dim=dim,
            widths=np.ones(dim),
            guess=lambda: np.ones(dim),
            sample=lambda rows, seed: np.random.default_rng(seed).standard_normal((rows, dim)),
            constrain=lambda z: (None, -0.5 * np.square(z).sum(-1)),
        )

    def __call__(self, z, rung, seed):
        variance = self.unit_variance(z) / rung.particles
        noise = np.random.default_rng(seed).normal(-variance / 2, np.sqrt(variance), z.shape[:-1])
        rows = np.zeros((*z.shape[:-1], self.point.stop))
        rows[..., :3], rows[..., self.point] = (self.log_density(z) + noise)[..., None], z
        return rows


def begun(target, count, law, **more):
    task = steps.Task("", make_rung(0, 32), count, 0, 0, seeds.resolve(0), **more)
    rows = target(np.tile(law.centre, (count, 1)), task.rung, 0)
    return task, steps.Chains(rows, rows[:, None][:, :0], 0, ChainProposal(law.root, law), 32, 0)


def draws(sweep, shape, noise, centre, size):
    """Sample the logarithm of a gamma variable, which is skewed."""
    target = Known(lambda z: (shape * z - np.exp(z))[..., 0], lambda z: 32 * noise)
    task, chains = begun(target, 200, Student(np.array([centre]), np.array([[shape**-0.5]])))
    for _ in range(300 // size):
        chains = sweep(target, task, chains, size)
    return chains.table[:, 60 : chains.count, target.point]


@pytest.mark.parametrize("size", [2, 10])
@pytest.mark.parametrize("sweep", [steps.sweep, steps.antithetic_sweep])
def test_a_sweep_is_exact_under_noise_and_a_proposal_that_is_off_centre(sweep, size):
    z = draws(sweep, 2.0, 0.5, 0.8, size)
    moments = np.concatenate([z, np.exp(z), np.exp(2 * z)], -1)
    found, stderr = moments.mean((0, 1)), moments.mean(1).std(0) / 200**0.5
    assert_within(found, [special.digamma(2), 2, 6], stderr)
    assert_rejects(found[0], special.digamma(2) + 0.06, stderr[0])


def test_antithetic_draws_have_a_smaller_error_and_report_it():
    z = draws(steps.antithetic_sweep, 50.0, 0.0, special.digamma(50), 20)
    real = z.mean(1).var() / 200
    assert real < 0.4 * z.var() / z.size
    assert 0.6 < variance_of_mean(z)[0] / real < 2.5


def test_the_particle_count_serves_a_noisy_tail():
    target = Known(lambda z: 0 * z[..., 0], lambda z: np.where(np.abs(z[..., 0]) > 1.2, 1e3, 10.0))
    task, chains = begun(target, 4, Student(np.zeros(1), np.eye(1)), variance=0.8)
    z = special.ndtri(np.linspace(0.001, 0.999, 400))[np.roll(np.arange(400), 200), None]
    assert Tuner(target, task, z, "").tuned(chains, True).particles > 160


def test_the_search_follows_a_curved_ridge_to_its_peak_and_ends_early():
    def log_density(z):
        return -0.5 * ((z[..., 1] - z[..., 0] ** 2) / 0.03) ** 2 - 50 * (z[..., 0] + 1) ** 2

    target = Known(log_density, lambda z: 64.0, dim=2)
    task = steps.Task("", make_rung(0, 32), 4, 500, 0, seeds.resolve(0))
    chains = search.start(target, task)
    while chains.count < chains.search:
        chains = search.step(target, task, chains)
    assert chains.count < 150 and chains.table.shape[:2] == (4, chains.count)
    assert np.median(log_density(chains.current[:, target.point])) > -8
