"""The arguments of `fit`, and the form of its result."""

import math
import pickle

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from torch.distributions import Normal, constraints

import torchmlpf as ml
from tests.inference.maximum.common import FREE, OU, POSITIVE, REAL, VALUES, flat
from torchmlpf.inference.maximum.space import Space

DATA = ml.Observations(VALUES[:40], dt=0.5)


def test_a_fit_repeats_and_changes_nothing_of_the_callers():
    model = OU(theta=torch.nn.Parameter(torch.tensor(2.0)), noise=0.3)
    state = torch.get_rng_state()
    first, again, other = (ml.fit(model, DATA, FREE, level=0, starts=2, seed=s) for s in (0, 0, 1))
    assert torch.equal(state, torch.get_rng_state())
    assert repr(first) == repr(again) != repr(other)
    assert (model.theta.item(), float(model.sigma), model.theta.grad) == (2.0, 0.5, None)
    assert isinstance(first.model.theta, torch.nn.Parameter)
    assert first.model.theta.item() == pytest.approx(float(first.estimate["theta"]))
    assert first.model.noise is not model.noise

    stored = pickle.loads(pickle.dumps(again))
    model.noise.fill_(9.0)
    assert stored.profile("sigma").interval == first.profile("sigma").interval
    assert [panel.get_ylabel() for panel in first.plot().axes][1:] == ["theta", "sigma"]
    (panel,) = first.profile("sigma").plot().axes
    assert panel.get_xlabel() == "sigma" and "95% interval" in panel.get_title()
    pyplot.close("all")
    np.testing.assert_allclose(first.covariance.diagonal().sqrt(), flat(first.sd))
    with pytest.raises(ValueError, match=r"name must be one of .*theta"):
        first.profile("mu")
    with pytest.raises(ValueError, match="confidence must be"):
        first.profile("theta", confidence=95)


@pytest.mark.parametrize(
    ("free", "options", "error", "message"),
    [
        (["theta"], {}, TypeError, "free must map"),
        ({}, {}, TypeError, "free must map"),
        ({"thetta": POSITIVE}, {}, ValueError, "no parameter 'thetta'. Its parameters are: theta"),
        ({"theta": 1.0}, {}, TypeError, "must be a constraint .* or \\(low, high\\)"),
        ({"theta": Normal(0, 1)}, {}, TypeError, "must be a constraint"),
        ({"theta": ("a", 2)}, {}, TypeError, "must be numbers or None"),
        ({"theta": (2, 0)}, {}, ValueError, "low < high"),
        ({"theta": (math.nan, 2)}, {}, ValueError, "low < high"),
        ({"theta": ([0, 0], 2)}, {}, ValueError, "parameter's shape"),
        ({"theta": (2, 3)}, {}, ValueError, "'theta' is 1.0, but a fit must start inside"),
        ({"theta": constraints.positive_integer}, {}, ValueError, "continuous range"),
        ({"theta": constraints.simplex}, {}, ValueError, "continuous range"),
        (FREE, {"tolerance": 0}, ValueError, "tolerance must be"),
        (FREE, {"tolerance": 1e-12}, ValueError, "tolerance must be at least 1e-06"),
        (FREE, {"starts": 10**12}, ValueError, "starts must be at most 1000"),
        (FREE, {"level": -1}, ValueError, "level must be"),
        (FREE, {"level": 60}, ml.BudgetError, "would cost"),
        (FREE, {"budget": 100}, ml.BudgetError, "budget="),
        (FREE, {"memory": 100}, ml.BudgetError, "memory="),
        (FREE, {"starts": 0}, ValueError, "starts must be"),
        (FREE, {"starts": [{"mu": 1}]}, ValueError, "starts must be a count, or a list"),
        (FREE, {"starts": [{"theta": -1}]}, ValueError, "A start's value of 'theta' is -1"),
        (FREE, {"starts": [{"theta": [1, 2]}]}, ValueError, "numbers of shape \\(\\)"),
    ],
)
def test_bad_input_is_refused(free, options, error, message):
    with pytest.raises(error, match=message):
        ml.fit(OU(), DATA, free, **options)


def test_too_many_numbers_are_refused():
    with pytest.raises(ValueError, match="1 to 40 free numbers, but free has 50"):
        ml.fit(OU(x0=torch.zeros(50)), DATA, {"x0": REAL})


def test_a_likelihood_that_is_zero_everywhere_is_an_error():
    class Impossible(OU):
        def observation(self, t, x):
            return torch.distributions.Uniform(x + 100, x + 101)

    with pytest.raises(ml.DivergenceError, match="No starting point"):
        ml.fit(Impossible(), ml.Observations([0.0, 0.1], dt=1), {"theta": (0.5, 2)}, level=1)


def test_each_kind_of_range_has_its_coordinates():
    class Many(OU):
        shares, pair = torch.tensor([0.2, 0.3, 0.5]), torch.tensor([1.0, 5.0])

    free = {
        "shares": constraints.simplex,
        "theta": (None, 3),
        "pair": ([0, 4], [2, 9]),
        "mu": constraints.nonnegative,
        "x0": (-math.inf, math.inf),
    }
    space = Space(Many(), free)
    # The start of `mu` is on its bound, and moves inside.
    expected = [0.2, 0.3, 0.5, 1, 1, 5, math.exp(-3), 0]
    np.testing.assert_allclose(space.values(space.start[None])[0], expected, rtol=1e-6)
    assert space.number_of.tolist() == [-1, -1, 3, 4, 5, 6, 7]
    assert space.is_interval.tolist() == [True, True, False, True, True, False, False]
    assert space.is_bounded.tolist() == [True] * 6 + [False]
    changes = space.changes(space.start, np.eye(7))
    np.testing.assert_allclose(changes[:3].sum(0), 0, atol=1e-9)
    assert changes[3, 2] == pytest.approx(-2)
