"""Hard cases, warnings, and how a result shows itself."""

import pickle
import sys

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal, Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.inference.mcmc.common import (
    OU,
    PRIOR,
    VALUES,
    assert_same,
    observations,
    short,
    unwarned,
)
from torchmlpf.engines.fused.engine import FusedEngine


class RandomStart(OU):
    def initial(self):
        return Normal(self.x0.reshape(1), 1.0)


class Boxed(OU):
    def observation(self, t, x):
        return Uniform(x - self.noise, x + self.noise)


def warned(call, model, data, prior, *args, **options):
    """The result, and the text of all its warnings."""
    with pytest.warns(ml.FilterWarning) as caught:
        result = call(model, data, prior, *args, seed=0, **options)
    return result, "\n".join(str(warning.message) for warning in caught)


def test_a_seed_fixes_the_result_and_leaves_the_global_generator(engine):
    state = torch.get_rng_state()
    options = {"data": observations(VALUES[:2]), "levels": 1, "samples": 8, "engine": engine}
    runs = [short(ml.multilevel_pmmh, RandomStart(), **options) for _ in range(2)]
    assert torch.equal(torch.get_rng_state(), state)
    assert_same(*runs)


def test_without_a_seed_the_global_generator_governs():
    with torch.random.fork_rng():
        torch.manual_seed(3)
        first, second = short(seed=None), short(seed=None)
        torch.manual_seed(3)
        assert_same(short(seed=None), first)
    assert first.mean["sigma"] != second.mean["sigma"]


def test_learned_parameters_and_inference_mode_change_nothing():
    model = OU(sigma=nn.Parameter(torch.tensor(0.5)), mu=nn.Parameter(torch.tensor(0.0)))
    result = short(model=model)
    assert result.engine == "fused" and model.sigma == 0.5
    assert_same(result, short())
    with torch.inference_mode():
        assert_same(result, short())
    assert_same(pickle.loads(pickle.dumps(result)), result)


def test_the_model_is_traced_once(monkeypatch):
    made, original = [], FusedEngine.__init__
    monkeypatch.setattr(FusedEngine, "__init__", lambda *args: (made.append(1), original(*args))[1])
    short(ml.multilevel_pmmh, particles=None)
    assert len(made) == 1


def test_a_likelihood_of_zero_is_rejected_and_the_run_goes_on():
    # With the state at rest at 0, the likelihood is (2 noise)^-3 above 2, and 0 below.
    data, prior = observations([0.5, -2.0, 1.0]), {"noise": Uniform(0.0, 4.0)}
    result = ml.pmmh(Boxed(sigma=0.0), data, prior, 0, samples=600, warmup=100, seed=0)
    assert result.draws["noise"].min() >= 2
    assert_within(result.mean["noise"], 8 / 3, result.stderr["noise"])
    with pytest.raises(ml.DivergenceError, match="No starting point"):
        short(model=Boxed(sigma=0.0), data=data, prior={"noise": Uniform(0.0, 1.0)})


def test_a_prior_beyond_the_models_domain_is_reported():
    class Rooted(OU):
        def diffusion(self, t, x):
            return self.sigma.sqrt()

    prior = {"sigma": Normal(0.0, 0.3)}
    result, text = warned(ml.pmmh, Rooted(), observations(), prior, 0, 32, 200, warmup=50)
    assert "turned NaN" in text and result.draws["sigma"].min() > 0


def test_particles_follow_the_noise_of_the_likelihood():
    values = oracles.simulate("ou", 30)
    for noise in (0.25, 0.1):
        model, data = OU(noise=noise), observations(values)
        result = short(model=model, data=data, particles=None, warmup=80)
        at_mean = OU(noise=noise, **{name: result.mean[name] for name in PRIOR})
        with unwarned():
            copies = ml.particle_filter(
                at_mean, data, 0, result.levels[0].particles, replicates=200, seed=0
            )
        assert 0.3 < copies.replicates.log_likelihood.var() < 1.6


def test_an_outlier_makes_chains_stick_and_is_located():
    values = np.where(np.arange(12) == 7, 25.0, VALUES)
    prior = {"theta": Uniform(0.5, 1.5)}
    _, text = warned(ml.pmmh, OU(), observations(values), prior, 0, 32, 400, warmup=20)
    assert "stuck" in text and "at time 4 (row 7)" in text


def test_chains_that_never_move_claim_no_precision():
    prior = {"sigma": Normal(0.5, 1e-9)}
    result, text = warned(ml.pmmh, OU(), observations(), prior, 0, 32, 20, warmup=0, chains=1)
    assert "stuck" in text and result.stderr["sigma"] == torch.inf and result.ess["sigma"] == 0
    assert "inf" in repr(result)


def test_short_chains_are_reported():
    assert "not mixed" in warned(ml.pmmh, OU(), observations(), PRIOR, 0, 32, 12, warmup=0)[1]


def test_degenerate_weights_are_reported_and_rmse_starts_above_them():
    # Level 0 is barely stable for this drift, so its posterior is nowhere near the others.
    model, prior = OU(theta=3.9), {"sigma": Uniform(0.01, 6.0)}
    data = observations(np.tile([1.0, -1.0], 12))
    options = {"method": "corrected", "warmup": 60, "particles": 64}
    text = warned(ml.multilevel_pmmh, model, data, prior, 1, samples=200, **options)[1]
    assert "weights degenerate" in text
    result = ml.multilevel_pmmh(model, data, prior, rmse=0.4, seed=0, **options)
    assert result.levels[0].level >= 1


def test_given_levels_may_leave_too_much_bias():
    model, prior = OU(theta=2.0), {"sigma": Uniform(0.2, 5.0)}
    options = {"levels": 2, "rmse": 0.12, "warmup": 40, "particles": 64}
    _, text = warned(ml.multilevel_pmmh, model, observations(VALUES * 3), prior, **options)
    assert "bias of level 2" in text


def test_a_functional_that_is_not_finite_is_reported():
    options = {"warmup": 20, "functional": lambda params, path: path[0].log()}
    assert "not finite" in warned(ml.pmmh, OU(), observations(), PRIOR, 0, 32, 40, **options)[1]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"particles": 0}, ValueError, "particles must be"),
        ({"levels": -1}, ValueError, "levels must be"),
        ({"samples": 1}, ValueError, "samples must be"),
        ({"samples": [10, 10]}, ValueError, "each of the 3 levels"),
        ({"chains": 0}, ValueError, "chains must be"),
        ({"warmup": -1}, ValueError, "warmup must be"),
        ({"method": "coupld"}, ValueError, "'coupled', 'corrected'"),
        ({"coupling": "joint"}, ValueError, "'shared'"),
        ({"levels": None}, ValueError, "got neither"),
        ({"rmse": 0.1}, ValueError, "both were given"),
        ({"samples": None, "rmse": 0}, ValueError, "rmse must be"),
        ({"samples": None, "rmse": {"sigm": 0.1}}, ValueError, "'theta', 'sigma'"),
        ({"samples": None, "levels": None, "rmse": 1e-12}, ml.BudgetError, "budget="),
        ({"levels": 60}, ml.BudgetError, "budget="),
        ({"particles": 10**12}, ml.BudgetError, "budget="),
        ({"samples": 10**12}, ml.BudgetError, "budget="),
        ({"chains": 10**12}, ml.BudgetError, "budget="),
        ({"samples": 10**6, "memory": 1e8}, ml.BudgetError, "memory="),
        ({"model": OU}, TypeError, "Call it first"),
        ({"data": VALUES}, TypeError, "Wrap the values"),
        ({"functional": lambda x: x}, ValueError, r"functional\(params, path\)"),
        ({"functional": lambda p, x: 1 if x[0] > 0 else 0}, ValueError, "no `if`"),
        ({"functional": lambda p, x: {"sigma": x}}, ValueError, "names a parameter"),
        ({"functional": lambda p, x: x[0], "data": [observations()] * 2}, ValueError, "one series"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        short(ml.multilevel_pmmh, **options)


def test_summary_needs_no_arviz(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    result = short(ml.multilevel_pmmh)
    summary = result.summary()
    assert list(summary.rows["sigma"]) == "mean stderr bias sd 5% 50% 95% ess r_hat".split()
    assert summary.rows["sigma"]["mean"] == result.mean["sigma"]
    total = sum(rung["correction"]["sigma"] for rung in summary.levels)
    assert total == pytest.approx(result.mean["sigma"])
    assert "weights' ESS" in repr(result) and "acceptance" in repr(result)
    with pytest.raises(ImportError, match="extra `arviz`"):
        result.to_arviz()


def test_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = short(ml.multilevel_pmmh, functional=lambda params, path: {"x": path[:, 0]})
    assert len(result.plot().axes) == 6 * 3
    figure = result.plot(["sigma", "x[3]"])
    assert [panel.get_ylabel() for panel in figure.axes[::3]] == ["sigma", "x[3]"]
    assert figure.axes[2].lines[0].get_ydata()[-1] == pytest.approx(result.mean["sigma"])
    assert len(short().plot().axes) == 2 * 2
    with pytest.raises(ValueError, match="'theta', 'sigma', 'x'"):
        result.plot("sigm")
    pyplot.close("all")


def test_a_pair_that_parts_under_one_ancestry_is_reported():
    model, data = OU(theta=3.0), observations(oracles.simulate("ou", 40) * 2)
    prior, sizes = {"sigma": Uniform(0.5, 2.0)}, {"warmup": 40, "coupling": "shared"}
    text = warned(ml.multilevel_pmmh, model, data, prior, 1, 64, 100, **sizes)[1]
    assert "weights degenerate" in text
