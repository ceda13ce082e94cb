import math

import pytest

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within

VALUES = oracles.simulate("ou", 40)
DATA = ml.Observations(VALUES.tolist(), dt=0.5)
OU = ml.models.OrnsteinUhlenbeck


@pytest.mark.parametrize(("coupling", "beta"), [("maximal", 1.0), ("sorted", 2.0)])
def test_the_rates_of_each_coupling(coupling, beta):
    found = ml.convergence(
        OU(), DATA, levels=6, particles=500, replicates=400, coupling=coupling, seed=0
    )
    # On these levels a part of higher order still adds about 0.2 to the maximal coupling's rate.
    assert_within(found.beta, beta, found.stderr.beta, slack=0.2)
    assert found.stderr.alpha < 0.2 and found.stderr.beta < 0.15
    assert found.gamma == pytest.approx(1)
    exact = [oracles.ou_filter(VALUES, level).log_likelihood for level in range(7)]
    sizes = [abs(exact[level] - exact[level - 1]) for level in found.levels]
    assert_within(found.corrections, sizes, found.correction_stderr)
    # The exact corrections fall at a rate of 0.83 from level 3 to 4, and of 0.97 from 5 to 6.
    assert_within(found.alpha, math.log2(sizes[2] / sizes[5]) / 3, found.stderr.alpha, slack=0.05)


def test_the_mean_has_rates_too_and_they_are_shown():
    found = ml.convergence(
        OU(), DATA, levels=5, particles=300, replicates=16, target="mean", coupling="sorted", seed=0
    )
    assert found.alpha == pytest.approx(1, abs=0.2) and found.beta > 1.5
    assert f"alpha {found.alpha:.1f}"[:7] in str(found) and len(found.plot().axes) == 4


def test_a_bias_too_small_to_see_gives_no_rate():
    still = OU(theta=0.0)  # every level is exact
    with pytest.warns(ml.FilterWarning, match="is NaN"):
        found = ml.convergence(still, DATA, levels=2, particles=200, replicates=16, seed=0)
    assert math.isnan(found.alpha)
    with pytest.raises(ValueError, match="from 3 to 64 levels"):
        ml.convergence(still, DATA, levels=1)
