"""The mathematics of a fit, on functions that are known."""

import numpy as np
import pytest
from scipy import stats

from torchmlpf.inference.maximum.profiles import crossings, smoothed
from torchmlpf.inference.maximum.regression import damped_step, frames, regress
from torchmlpf.inference.maximum.surface import _pooled

CURVATURE = np.array([[1.0, 0.3], [0.3, 0.7]])


def skewed(u):
    return 0.2 * u[:, 1] - np.einsum("ni,ij,nj->n", u, CURVATURE, u) / 2 + 0.15 * u[:, 0] ** 3


@pytest.mark.parametrize("noise", [0.01, 0.06])
def test_the_error_bars_cover_noise_and_higher_terms(noise):
    rng, scores, plain = np.random.default_rng(0), [], []
    for _ in range(60):
        u = 1.5 * frames(rng, 2, 5)
        values = skewed(u) + noise * rng.standard_normal(len(u))
        found = regress(u, values, noise**2 * np.eye(len(u)))
        errors = np.append(found.slope - [0, 0.2], found.curvature - CURVATURE)
        variances = np.append(
            found.slope_covariance.diagonal(), found.curvature_variances(np.eye(2))
        )
        scores.append(errors / np.sqrt(variances))
        design = np.column_stack([u, np.ones(len(u)), u**2, u.prod(1)])
        gain = np.linalg.pinv(design)[0]
        plain.append(gain @ values / (noise * np.linalg.norm(gain)))
    spreads = np.sqrt([np.mean(part) for part in np.split(np.square(scores), [2], 1)])
    assert (spreads > 0.5).all() and (spreads < 1.3).all()
    assert np.sqrt(np.square(plain).mean()) > 2  # A plain quadratic takes the cubic for a slope.


def test_scatter_beyond_the_noise_is_roughness():
    rng = np.random.default_rng(0)
    u = frames(rng, 2, 20)
    values, noise = skewed(u) + 0.01 * rng.standard_normal(len(u)), 1e-4 * np.eye(len(u))
    assert regress(u, values, noise).roughness == 0
    assert 0.08 < regress(u, values + 0.2 * rng.standard_normal(len(u)), noise).roughness < 0.4


def test_a_damped_step_is_the_best_of_its_length():
    slope, curvatures = np.array([3.0, -1.0]), np.array([2.0, 0.1])
    assert damped_step(slope, curvatures, 20.0) == pytest.approx(slope / curvatures)
    step, angles = damped_step(slope, curvatures, 2.0), np.linspace(0, 2 * np.pi, 999)
    steps = np.vstack(
        [step, np.linalg.norm(step) * np.column_stack([np.cos(angles), np.sin(angles)])]
    )
    assert 1.7 < np.linalg.norm(step) <= 2
    assert (steps @ slope - steps**2 @ curvatures / 2).argmax() == 0


def test_pooled_replicates_are_not_low_by_their_noise():
    totals = np.random.default_rng(0).normal(-0.15, np.sqrt(0.3), (20_000, 1, 2, 1))
    pooled, deviations = _pooled(totals)
    assert abs(pooled.mean()) < 0.025 < -np.log(np.exp(totals).mean(2)).mean() / 2
    assert np.square(deviations).sum(2).mean() == pytest.approx(pooled.var(), rel=0.15)


def test_profile_intervals_keep_their_coverage_under_noise():
    rng, x, covered = np.random.default_rng(0), np.linspace(-3.5, 3.5, 11), []
    errors = np.full(len(x), 0.2)
    for _ in range(100):
        low, high = crossings(*smoothed(x, rng.normal(-(x**2) / 2, errors), errors, 0.95))
        covered.append(stats.norm.cdf(high) - stats.norm.cdf(low))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.01)
    exact = crossings(*smoothed(x, -(x**2) / 2, 0 * x, 0.95))
    assert exact == pytest.approx((-1.96, 1.96), abs=0.003)
    # The cutoff grows by the variance of the top's place, as from between three and seven points.
    growth = smoothed(x, -(x**2) / 2, errors, 0.95)[2] / (stats.chi2.ppf(0.95, 1) / 2) - 1
    assert 0.2**2 / np.square(x[2:9]).sum() < growth < 0.2**2 / np.square(x[4:7]).sum()
