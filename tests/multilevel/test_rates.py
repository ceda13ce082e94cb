import numpy as np
import pytest
import torch

from tests import oracles
from torchmlpf.multilevel.allocation import as_levels, as_sizes, optimal
from torchmlpf.multilevel.rates import Bias, Order, Tail, fit_rate, is_falling, is_growing


@pytest.fixture(scope="module")
def nlm():
    """Exact log-likelihoods at levels 0 to 5, and the limit."""
    values = oracles.simulate("nlm")
    return [oracles.nlm_filter(values, level).log_likelihood for level in (*range(6), None)]


def tail(corrections, variances=None, **order):
    corrections = torch.as_tensor(corrections, dtype=torch.float64)
    variances = torch.as_tensor(0 * corrections if variances is None else variances).double()
    return Tail(corrections, variances, len(corrections), Order(**order))


@pytest.mark.parametrize("top", [3, 4, 5])
def test_the_tail_finds_the_exact_bias_at_any_level(nlm, top):
    fitted = tail(np.diff(nlm[: top + 1]))
    for level in range(1, 6):
        exact = nlm[level] - nlm[-1]
        assert float(fitted.bias(level)[0]) == pytest.approx(exact, rel=0.15, abs=0.01)


def test_a_sign_change_misleads_the_last_correction_but_not_the_tail():
    h = 0.5 ** np.arange(4)
    values = 1.2 * h - 1.1 * h**2
    corrections = np.diff(values)
    assert corrections[0] > 0 > corrections[-1]
    assert -corrections[-1] < 0.8 * values[-1]
    assert float(tail(corrections).bias(3)[0]) == pytest.approx(values[-1], rel=0.1)


def test_a_noisy_last_correction_leans_on_the_others():
    corrections = [-0.4, -0.2, -0.1, +0.3]
    bias, variance = tail(corrections, [1e-6, 1e-6, 1e-6, 0.1]).bias(4)
    assert float(bias) == pytest.approx(0.05, rel=0.2)
    assert float(variance) < 0.02**2


def test_an_unstable_coarse_level_is_ignored():
    assert float(tail([3e4, -0.2, -0.1, -0.05]).bias(4)[0]) == pytest.approx(0.05, rel=0.05)


def test_corrections_that_plunge_are_not_extrapolated_as_a_power_of_the_step():
    # Those of a rare barrier option, in units of 1e-12. Level 3 is high by 1.15.
    corrections, sharp = torch.tensor([-23_200.0, -270.0, -9.2]), torch.zeros(3)
    assert not is_falling(corrections, sharp, Order())
    assert 1.15 < float(tail(corrections, alpha=2.0).bias(3)[0]) < 3.5


def test_a_slower_order_leaves_more_and_the_last_level_of_a_path_nothing():
    corrections = 2.0 ** (-0.5 * np.arange(4))
    exact = -corrections[-1] / (2**0.5 - 1)
    assert float(tail(corrections, alpha=0.5).bias(4)[0]) == pytest.approx(exact, rel=0.05)
    bias = Bias(torch.tensor(corrections), torch.zeros(4), 4, Order(erratic=True, finest=4))
    assert float(bias.reported(4, [1.0], None)) == 0


def test_falling_and_growing_allow_for_noise():
    sharp, noisy = torch.full((3,), 1e-8), torch.full((3,), 1.0)
    down, up = torch.tensor([0.4, 0.2, 0.1]), torch.tensor([0.1, 0.2, 0.4])
    assert is_falling(down, sharp, Order()) and not is_growing(down, sharp)
    assert is_growing(up, sharp) and not is_falling(up, sharp, Order())
    assert is_falling(up, noisy, Order()) and not is_growing(up, noisy)


def test_a_fitted_rate_has_an_honest_error():
    rng, levels = np.random.default_rng(0), np.arange(1, 6)
    exact = 2.0 ** (-1.5 * levels)
    fits = np.array(
        [fit_rate(levels, exact * rng.lognormal(0, 0.15, 5), 0.15 * exact) for _ in range(400)]
    )
    assert abs(fits[:, 0].mean() - 1.5) < 4 * fits[:, 0].std() / 20
    assert 0.8 < fits[:, 1].mean() / fits[:, 0].std() < 1.4


def test_the_optimal_allocation_meets_every_bound_and_has_the_known_cost():
    variances, costs = np.array([[9.0], [1.0], [0.25]]), np.array([1.0, 4.0, 16.0])
    sizes = optimal(variances, costs, 0.01)
    assert sizes @ costs == pytest.approx((3 + 2 + 2) ** 2 / 0.01)
    several, allowed = np.array([[9.0, 1.0], [1.0, 4.0], [0.25, 0.1]]), np.array([0.01, 0.004])
    met = (several / optimal(several, costs, allowed)[:, None]).sum(0) / allowed
    assert met.max() == pytest.approx(1)


def test_sizes_fall_to_a_floor_and_levels_must_be_consecutive():
    assert as_sizes("particles", 1600, 6, decay=1.0) == [1600, 800, 400, 200, 100, 100]
    assert as_sizes("particles", 20, 3, decay=1.0) == [20, 20, 20]
    assert as_levels(2) == range(3) and as_levels([2, 3]) == range(2, 4)
    with pytest.raises(ValueError, match="consecutive"):
        as_levels([0, 2])
