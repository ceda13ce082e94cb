"""The standard models: grid filters with their usual settings, and seeded data.

| name | SDE | observation | start | dt |
|---|---|---|---|---|
| ou | `-X dt + 0.5 dW` | `N(x, 0.2)` | 0 | 0.5 |
| gbm | `0.02 X dt + 0.2 X dW` | `N(log x, 0.01)` | 1 | 0.001 |
| langevin | `-5.5 X / (10 + X²) dt + dW` | `N(0, exp(x))` | 0 | 1 |
| nlm | `-X dt + dW / sqrt(1 + X²)` | Laplace, scale `sqrt(0.1)` | 0 | 0.5 |
| cir | `0.2 (5 - X) dt + 0.7 sqrt(X⁺) dW` | `N(x, 1)` | 2.8 | 0.25 |

Each filter takes `(values, level)`, and any keyword of `grid_filter`.
"""

import math

import numpy as np

from tests.oracles.grid import grid_filter

_LAPLACE_SCALE = math.sqrt(0.1)


def _normal(y, mean, variance):
    return -0.5 * ((y - mean) ** 2 / variance + np.log(2 * np.pi * variance))


def gbm_filter(values, level, *, mu=0.02, sigma=0.2, **options):
    return grid_filter(
        lambda x: mu * x,
        lambda x: sigma * x,
        lambda y, x: _normal(y, np.log(x), 0.01),
        values,
        level,
        **{"start": 1.0, "dt": 0.001, "grid": np.linspace(0.6, 1.6, 501), **options},
    )


def langevin_filter(values, level, **options):
    """The mean is the state's, unless `functional=np.exp` is given."""
    return grid_filter(
        lambda x: -5.5 * x / (10 + x**2),
        lambda x: 1.0,
        lambda y, x: _normal(y, 0.0, np.exp(x)),
        values,
        level,
        **{"start": 0.0, "dt": 1.0, "grid": np.linspace(-15, 15, 301), **options},
    )


def nlm_filter(values, level, *, theta=1.0, sigma=1.0, **options):
    """The kink of the Laplace density leaves about 1e-3 in 100 observations' log-likelihood."""
    return grid_filter(
        lambda x: -theta * x,
        lambda x: sigma / np.sqrt(1 + x**2),
        lambda y, x: -np.abs(y - x) / _LAPLACE_SCALE - math.log(2 * _LAPLACE_SCALE),
        values,
        level,
        **{"start": 0.0, "dt": 0.5, "grid": np.linspace(-4.5, 4.5, 601), **options},
    )


def cir_filter(values, level, *, kappa=0.2, mean=5.0, sigma=0.7, **options):
    return grid_filter(
        lambda x: kappa * (mean - x),
        lambda x: sigma * np.sqrt(np.maximum(x, 0)),
        lambda y, x: _normal(y, x, 1.0),
        values,
        level,
        **{"start": 2.8, "dt": 0.25, "grid": np.linspace(-2, 22, 601), **options},
    )


def simulate(name, length=100, seed=0):
    """`(length,)` observations of "ou", "gbm", "langevin" or "nlm", from 64 Euler steps a gap."""
    rng = np.random.default_rng(seed)
    x, dt, drift, diffusion, observe = {
        "ou": (0.0, 0.5, lambda x: -x, lambda x: 0.5, lambda x: rng.normal(x, math.sqrt(0.2))),
        "gbm": (
            1.0,
            0.001,
            lambda x: 0.02 * x,
            lambda x: 0.2 * x,
            lambda x: rng.normal(math.log(x), 0.1),
        ),
        "langevin": (
            0.0,
            1.0,
            lambda x: -5.5 * x / (10 + x**2),
            lambda x: 1.0,
            lambda x: rng.normal(0.0, math.exp(x / 2)),
        ),
        "nlm": (
            0.0,
            0.5,
            lambda x: -x,
            lambda x: 1 / math.sqrt(1 + x**2),
            lambda x: rng.laplace(x, _LAPLACE_SCALE),
        ),
    }[name]
    h, values = dt / 64, []
    for _ in range(length):
        for noise in rng.normal(0.0, math.sqrt(h), 64).tolist():
            x += drift(x) * h + diffusion(x) * noise
        values.append(observe(x))
    return np.array(values)


def simulate_path(horizon=10, seed=0, *, dt=1 / 256):
    """The cumulative `Y`, from `Y_0 = 0`, of `dY = X dt + dB`, `dX = -X dt + 1.5 dW`, `X_0 = 1`.

    Its filter is `path_filter(LinearSDE(-1.0, 1.5, start=1.0), path, level, dt=dt)`.
    """
    noises = np.random.default_rng(seed).normal(0.0, math.sqrt(dt), (round(horizon / dt), 2))
    x, path = 1.0, [0.0]
    for dw, db in noises.tolist():
        path.append(path[-1] + x * dt + db)
        x += -x * dt + 1.5 * dw
    return np.array(path)
