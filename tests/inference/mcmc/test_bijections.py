"""Priors of every make, against SciPy. With all data missing, the draws follow the prior."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as laws

import torchmlpf as ml
from tests.checks import assert_within
from tests.hard_cases.subclassed import Delayed, Moved, Ramp, Single
from tests.inference.mcmc.common import OU, observations, short
from torchmlpf.inference.prior import Prior


class Cardioid(laws.Distribution):
    arg_constraints, support = {}, laws.constraints.real

    def log_prob(self, value):
        return torch.log((1 + 0.8 * torch.cos(value - 1)) / (2 * math.pi))


class Paired(OU):
    pair = torch.zeros(2)


def logistic():
    steps = [laws.SigmoidTransform().inv, laws.AffineTransform(0.5, 0.2)]
    return laws.TransformedDistribution(laws.Uniform(0.0, 1.0), steps)


def circles():
    parts = laws.VonMises(torch.tensor([3.0, 3.0]), torch.tensor([2.0, 2.0]))
    return laws.MixtureSameFamily(laws.Categorical(torch.ones(2)), parts)


PRIORS = {
    "named transform": (Moved(laws.Beta(2.0, 3.0), 0.3), stats.beta(2, 3, 0.3).pdf),
    "shifted up": (Delayed(2.0, 1.0), stats.expon(1, 0.5).pdf),
    "shifted down": (Delayed(2.0, -1.0), stats.expon(-1, 0.5).pdf),
    "own support": (Ramp(torch.tensor(2.0)), stats.triang(1, 0, 2).pdf),
    "float32 only": (Single(1.0, 0.5), stats.laplace(1, 0.5).pdf),
    "gumbel": (laws.Gumbel(0.3, 0.2), stats.gumbel_r(0.3, 0.2).pdf),
    "inverse transform": (logistic(), stats.logistic(0.5, 0.2).pdf),
    "circle": (laws.VonMises(3.0, 1.0), stats.vonmises(1.0, 3.0).pdf),
    "moved circle": (Moved(laws.VonMises(0.0, 2.0), 5.0), stats.vonmises(2.0, 5.0).pdf),
    "mixed circles": (circles(), stats.vonmises(2.0, 3.0).pdf),
    "own circle": (Cardioid(), lambda x: (1 + 0.8 * np.cos(x - 1)) / (2 * np.pi)),
}
if hasattr(laws, "GeneralizedPareto"):
    for shape in (0.2, -0.4):
        law = laws.GeneralizedPareto(0.3, 1.0, shape)
        PRIORS[f"pareto {shape}"] = law, stats.genpareto(shape, 0.3).pdf


@pytest.mark.parametrize("name", PRIORS)
def test_the_chains_space_holds_the_whole_prior_once(name):
    law, density = PRIORS[name]
    z = np.arange(-14, 14, 1e-3) + 5e-4
    params, log_density = Prior(OU(), {"mu": law}).constrain(z[:, None])
    x, mass = params["mu"].numpy(), np.exp(log_density) * 1e-3
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(mass[1:-1], (density(x) * np.gradient(x))[1:-1], 1e-3, 1e-8)


@pytest.mark.tolerates("The call varies .*, but no method")
def test_draws_follow_such_priors():
    prior = {
        "mu": Delayed(2.0, -1.0),
        "x0": laws.VonMises(3.0, 1.0),
        "pair": Moved(laws.Beta(2.0, 3.0), 0.3),  # It has no `expand`.
    }
    data = observations(np.full(1, np.nan))
    result = ml.pmmh(Paired(), data, prior, 0, 1, 1200, warmup=300, seed=0)
    for name, mean in zip(prior, [-0.5, 3.0, 0.7], strict=True):
        assert_within(result.mean[name], mean, result.stderr[name])
    assert (result.draws["x0"] - 3).abs().max() < math.pi


@pytest.mark.parametrize("after", [[], [laws.AffineTransform(1.0, 2.0)]])
def test_a_transform_that_folds_is_named(after):
    law = laws.TransformedDistribution(laws.Normal(0.0, 1.0), [laws.AbsTransform(), *after])
    with pytest.raises(ValueError, match=r"prior\['sigma'\].*AbsTransform.*HalfNormal"):
        short(prior={"sigma": law})
