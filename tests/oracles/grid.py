"""A deterministic filter for any time-homogeneous diffusion in one dimension."""

import math

import numpy as np

from tests.oracles.common import Filtered, collect, moments, scatter, schedule, weigh

_STENCIL = 6
_REACH = 8.5  # of a step's noise, in standard deviations


def _step_matrix(grid, h, drift, diffusion, scheme):
    """`(n, n)`: where one step takes the mass of each node.

    The noise is integrated by quadrature, and each outcome is spread over nearby nodes. No
    transition density is needed: Milstein's is singular, and a zero diffusion has none.
    """
    n, spacing, x = len(grid), grid[1] - grid[0], grid[:, None]
    sd = diffusion(x) * math.sqrt(h) + np.zeros_like(x)
    # Outcomes must lie closer together than the nodes, or the result ripples.
    z = np.linspace(-_REACH, _REACH, max(41, int(3 * _REACH * np.abs(sd).max() / spacing)))
    masses = np.exp(-(z**2) / 2)
    moved = x + drift(x) * h + sd * z
    if scheme == "milstein":
        slope = (diffusion(x + 1e-6) ** 2 - diffusion(x - 1e-6) ** 2) / 4e-6
        moved = moved + 0.5 * slope * h * (z**2 - 1)
    elif scheme != "euler":
        raise ValueError(f"Unknown scheme {scheme!r}.")
    nodes, weights = scatter((moved - grid[0]) / spacing, masses / masses.sum(), n, _STENCIL)
    cells = nodes + n * np.arange(n)[:, None]
    return np.bincount(cells.ravel(), weights.ravel(), n * n).reshape(n, n)


def _power(matrix, exponent):
    """A matrix power that drops negligible entries, since subnormal numbers are very slow."""
    if exponent == 1:
        return matrix
    half = _power(matrix, exponent // 2)
    result = half @ half if exponent % 2 == 0 else half @ half @ matrix
    return np.where(np.abs(result) < 1e-80, 0.0, result)


def grid_filter(
    drift,
    diffusion,
    log_density,
    values,
    level,
    *,
    start,
    grid,
    scheme="euler",
    functional=None,
    times=None,
    dt=None,
    t0=None,
    step=None,
):
    """Filter `values`, `(T,)` or `(T, k)`, on the evenly spaced `grid`, `(n,)`.

    `drift(x)`, `diffusion(x)` and `log_density(y, x)` act on arrays of states. `start` is a point,
    or an unnormalised density. `functional(x)` is `(n,)` or `(n, k)`, the state by default.
    The limit, `level=None`, is Richardson's extrapolation from levels 7 and 8.
    """
    values = np.asarray(values, dtype=float)
    gaps = schedule(len(values), times, dt, t0, step)
    n = len(grid)
    if callable(start):
        initial = start(grid) / start(grid).sum()
    else:
        position = np.array([(start - grid[0]) / (grid[1] - grid[0])])
        nodes, weights = scatter(position, 1.0, n, _STENCIL)
        initial = np.bincount(nodes.ravel(), weights.ravel(), n)
    wanted = grid if functional is None else functional(grid)

    def run(level):
        masses, rows, known = initial, [], {}
        for i, (y, (_, gap, count)) in enumerate(zip(values, gaps, strict=True)):
            if count:
                steps, key = count * 2**level, float(f"{gap:.9g}")
                if key not in known:
                    one = _step_matrix(grid, gap / steps, drift, diffusion, scheme)
                    known[key] = _power(one, steps)
                masses = masses @ known[key]
            increment = 0.0
            if not np.isnan(y).all():
                masses, increment = weigh(masses, log_density(y, grid))
            if np.abs(masses[:3]).sum() + np.abs(masses[-3:]).sum() > 1e-5:
                raise ValueError(f"The filter reaches the grid's edge at row {i}. Widen the grid.")
            rows.append((increment, *moments(masses, wanted)))
        return collect(rows)

    if level is not None:
        return run(level)
    coarse, fine = run(7), run(8)
    return Filtered(
        2 * fine.increments - coarse.increments,
        2 * fine.mean - coarse.mean,
        2 * fine.covariance - coarse.covariance,
    )
