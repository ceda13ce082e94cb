"""Guided filters inside Markov chains."""

import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Exponential, Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.guide import cases

NOISE = 0.0003
VALUES = cases.drawn_from(oracles.LinearSDE(-1.0, 0.5, R=NOISE**2), 0.5 * np.arange(1, 7))[:, 0]
DATA = ml.Observations(VALUES, dt=0.5)
PRIOR = {"sigma": Exponential(2.0)}


class Sharp(ml.models.OrnsteinUhlenbeck):
    def observation(self, t, x):
        return Normal(x, NOISE)


def posterior_mean(level):
    sigma = np.linspace(0.05, 3, 3000)
    logs = oracles.ou_log_likelihood(VALUES, level, 1.0, sigma, variance=NOISE**2) - 2 * sigma
    return np.average(sigma, weights=np.exp(logs - logs.max()))


def test_warm_up_takes_a_guide_for_sharp_rows_and_a_resumed_chain_keeps_it(tmp_path):
    options = {"level": 3, "warmup": 6, "chains": 2, "seed": 0}
    with warnings.catch_warnings():  # These chains are too short to mix.
        warnings.simplefilter("ignore", ml.FilterWarning)
        ml.pmmh(Sharp(), DATA, PRIOR, samples=4, checkpoint=tmp_path / "run.pt", **options)
        resumed = ml.pmmh(
            Sharp(), DATA, PRIOR, samples=16, checkpoint=tmp_path / "run.pt", **options
        )
        whole = ml.pmmh(Sharp(), DATA, PRIOR, samples=16, **options)
    assert torch.equal(resumed.draws["sigma"], whole.draws["sigma"])
    assert whole.proposal == "guided" and "guided proposal" in repr(whole)


def test_guided_chains_reach_the_finer_posterior():
    result = ml.multilevel_pmmh(
        Sharp(), DATA, PRIOR, 1, 8, [120, 120], coupling="shared", warmup=30, chains=16,
        proposal="guided", seed=0,
    )  # fmt: skip
    lowest, pair = result.levels
    assert_within(lowest.correction["sigma"], posterior_mean(0), lowest.stderr["sigma"])
    change = posterior_mean(1) - posterior_mean(0)
    assert_within(pair.correction["sigma"], change, pair.stderr["sigma"])
    assert_rejects(pair.correction["sigma"], 0.0, pair.stderr["sigma"])


def test_a_chain_whose_guides_miss_a_mode_warns():
    case = cases.two_wells()

    class Scaled(type(case.model)):
        sigma = 0.7

        def diffusion(self, t, x):
            return self.sigma

    with pytest.warns(ml.FilterWarning) as caught:
        ml.pmmh(Scaled(), case.data, PRIOR, 2, 16, 4, warmup=4, chains=2, proposal="guided", seed=0)
    assert any("The guide cannot be trusted" in str(warning.message) for warning in caught)
