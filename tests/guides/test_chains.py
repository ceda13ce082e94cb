"""Guided filters inside Markov chains."""

import dataclasses
import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Exponential, Normal, Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.engines.parts import make_rung
from tests.guides import cases
from torchmlpf.calls.call import Call
from torchmlpf.calls.options import Options
from torchmlpf.guides import fits
from torchmlpf.inference.anchors import Anchors
from torchmlpf.inference.mcmc import guiding
from torchmlpf.inference.mcmc.target import COARSE, FINE, Target

NOISE = 0.0003
VALUES = cases.drawn_from(oracles.LinearSDE(-1.0, 0.5, R=NOISE**2), 0.5 * np.arange(1, 7))[:, 0]
DATA = ml.Observations(VALUES, dt=0.5)
PRIOR = {"sigma": Exponential(2.0)}


class Sharp(ml.models.OrnsteinUhlenbeck):
    def observation(self, t, x):
        return Normal(x, NOISE)


class Seen(ml.models.OrnsteinUhlenbeck):
    def observation(self, t, x):
        return ml.Exact(x)


def posterior_mean(level):
    sigma = np.linspace(0.05, 3, 3000)
    logs = oracles.ou_log_likelihood(VALUES, level, 1.0, sigma, variance=NOISE**2) - 2 * sigma
    return np.average(sigma, weights=np.exp(logs - logs.max()))


def test_warm_up_takes_a_guide_for_sharp_rows_and_a_resumed_chain_keeps_it(tmp_path):
    options = {"level": 3, "warmup": 30, "chains": 2, "seed": 0}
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


def test_exact_rows_are_corrected_under_a_guide_and_not_the_searchs_noise():
    result = ml.multilevel_pmmh(
        Seen(), DATA, PRIOR, 1, 16, [256, 128], method="corrected", warmup=60, chains=16, seed=0
    )
    assert_within(result.mean["sigma"], posterior_mean(1), result.stderr["sigma"])
    assert_rejects(result.mean["sigma"], posterior_mean(0), result.stderr["sigma"])


def anchors_at(*points):
    return Anchors(points=np.array(points)[:, None], root=np.array([[0.3]]), seed=len(points))


def test_an_interpolated_guide_is_unbiased_for_each_series_and_beats_a_frozen_one(engine):
    class Level(ml.models.OrnsteinUhlenbeck):
        def initial(self):
            return Normal(self.mu.reshape(1), 0.5)

    parts, z = [VALUES[:4], VALUES[3:] + 0.5], np.array([[-0.6], [0.4], [1.4]])
    data = [ml.Observations(part, dt=0.5) for part in parts]
    target = Target(
        Call(Options(engine=engine)), Level(noise=0.1), data, {"mu": Normal(0, 1)}, None
    )

    def exact(mu, level):
        model = oracles.LinearSDE(-1.0, 0.5, b=mu, R=0.01, start=mu, start_covariance=0.25)
        return sum(oracles.kalman_filter(model, y, level, dt=0.5).log_likelihood for y in parts)

    def ratios(anchors):
        rung = make_rung(2, 8, coupled=True).with_proposal(anchors)
        logs = target(z[:, None].repeat(100, 1), rung, 0)[..., [FINE, COARSE]]
        logs -= target.parameters(z)[1][:, None, None]
        return np.exp(logs - np.array([[exact(mu, 2), exact(mu, 1)] for mu in z[:, 0]])[:, None])

    found = ratios(anchors_at(0.0, -1.0, 1.0))
    assert_within(found.mean(1), 1.0, found.std(1) / 10, slack=1e-4)
    assert found.std(1).max() < 0.3 < ratios(anchors_at(0.0)).std(1).max()


def test_a_fit_that_went_astray_is_found():
    target = Target(Call(Options()), Sharp(), DATA, PRIOR, None)
    anchors = anchors_at(-0.7, -1.5, 0.0, -1.1, -0.35, -0.9)
    assert guiding.doubt(target, anchors) is None
    guides = target.guides(anchors)
    sites = guides.own.fit.sites.copy()
    sites[3, 2, 0, -1] += 100 / NOISE  # This row is aimed at a value that is far off.
    guides.own = fits.Tabulator(dataclasses.replace(guides.own.fit, sites=sites))
    assert "astray" in guiding.doubt(target, anchors)


def test_an_open_choice_stays_blind_if_the_fit_fails(monkeypatch):
    def refuse(*_):
        calls.append(1)
        raise ValueError("The state is out of range.")

    calls = []
    monkeypatch.setattr(fits, "fit", refuse)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.FilterWarning)
        result = ml.pmmh(Sharp(), DATA, PRIOR, 3, samples=4, warmup=30, chains=2, seed=0)
    assert calls and result.proposal == "bootstrap"
    assert "no guide, as a ValueError stopped its trial" in str(result)


@pytest.mark.parametrize("method", ["coupled", "corrected"])
def test_guided_pairs_are_extrapolated_to_continuous_time(method):
    values, sigma = oracles.simulate("ou", 12, seed=1) * 3, np.linspace(0.2, 5.0, 2000)

    def exact(level):
        logs = oracles.ou_log_likelihood(values, level, 2.0, sigma)
        return np.average(sigma, weights=np.exp(logs - logs.max()))

    result = ml.multilevel_pmmh(
        ml.models.OrnsteinUhlenbeck(theta=2.0), ml.Observations(values.tolist(), dt=0.5),
        {"sigma": Uniform(0.2, 5.0)}, rmse=0.005, method=method, warmup=200, proposal="guided",
        seed=0,
    )  # fmt: skip
    mean, stderr, rungs = result.mean["sigma"], result.stderr["sigma"], result.levels
    weighted = exact(rungs[0].level)
    weighted += sum(r.weight * (exact(r.level) - exact(r.level - 1)) for r in rungs[1:])
    assert_within(mean, weighted, stderr)
    assert np.hypot(float(stderr), weighted - exact(None)) < 0.0055
    assert abs(exact(rungs[-1].level) - exact(None)) > 0.005  # so a plain sum would not do
    assert sum(rung.correction["sigma"] for rung in rungs) == pytest.approx(mean)
    assert "extrapolated" in repr(result)


def test_a_chain_whose_guides_miss_a_mode_warns():
    case = cases.two_wells()

    class Scaled(type(case.model)):
        sigma = 0.7

        def diffusion(self, t, x):
            return self.sigma

    with pytest.warns(ml.FilterWarning) as caught:
        ml.pmmh(Scaled(), case.data, PRIOR, 2, 16, 4, warmup=4, chains=2, proposal="guided", seed=0)
    assert any("The guide cannot be trusted" in str(warning.message) for warning in caught)
