import numpy as np
import pytest
from scipy.signal import lfilter

from torchmlpf.inference.mcmc.estimates import quantiles
from torchmlpf.inference.mcmc.mixing import effective_size, r_hat, variance_of_mean


def autoregression(factor, chains, n):
    noise = np.random.default_rng(0).normal(size=(chains, n))
    return lfilter([1.0], [1.0, -factor], noise)


@pytest.mark.parametrize("factor", [0.0, 0.9, -0.3])
def test_error_of_an_autoregression(factor):
    draws = autoregression(factor, 4, 200_000)[..., None]
    assert variance_of_mean(draws) == pytest.approx(1 / (1 - factor) ** 2 / draws.size, rel=0.07)


@pytest.mark.parametrize("kind", ["plain", "apart", "wider", "repeats"])
def test_agrees_with_arviz(kind):
    arviz = pytest.importorskip("arviz")
    draws = autoregression(0.7, 4, 501)
    draws[0] = {"apart": draws[0] + 1, "wider": draws[0] * 3}.get(kind, draws[0])
    draws = draws.repeat(3, 1) if kind == "repeats" else draws
    assert r_hat(draws[..., None]) == pytest.approx(arviz.rhat(draws), abs=1e-6)
    assert effective_size(draws[..., None]) == pytest.approx(
        arviz.ess(draws, method="mean"), rel=0.02
    )


def test_constants():
    draws = np.ones((2, 10, 1))
    assert (r_hat(draws), variance_of_mean(draws)) == (1, 0)
    draws[1] = 2
    assert r_hat(draws) > 10


def test_quantiles_under_negative_weights():
    # A normal law, plus its shift less itself, on other draws.
    base, other = np.random.default_rng(0).normal(size=(2, 20_000))
    draws = np.concatenate([base, other + 0.5, other])[:, None]
    weights = np.repeat([1.0, 1.0, -1.0], 20_000) / 20_000
    found = quantiles(draws, weights[:, None], np.array([0.1587, 0.5, 0.8413]))
    np.testing.assert_allclose(found[:, 0], [-0.5, 0.5, 1.5], atol=0.05)
