"""Exact answers to test against, in NumPy and SciPy. They share no code with the package.

Everywhere, `level` halves the level-0 step that many times, and `level=None` is the
continuous-time limit. NaN in the data is missing.
"""

from tests.oracles.common import Filtered
from tests.oracles.events import kalman_with_events
from tests.oracles.grid import grid_filter
from tests.oracles.jumps import (
    black_scholes_call,
    levy_barrier_price,
    levy_filter,
    levy_mean_square_difference,
    levy_threshold,
    merton_call,
)
from tests.oracles.linear import LinearSDE, kalman_filter, kalman_smoother, path_filter
from tests.oracles.models import (
    cir_filter,
    gbm_filter,
    langevin_filter,
    nlm_filter,
    simulate,
    simulate_path,
)
from tests.oracles.ou import ou_filter, ou_log_likelihood, ou_posterior, ou_score
from tests.oracles.smoothers import grid_smoother, rts_smoother

__all__ = [
    "Filtered",
    "LinearSDE",
    "black_scholes_call",
    "cir_filter",
    "gbm_filter",
    "grid_filter",
    "grid_smoother",
    "kalman_filter",
    "kalman_smoother",
    "kalman_with_events",
    "langevin_filter",
    "levy_barrier_price",
    "levy_filter",
    "levy_mean_square_difference",
    "levy_threshold",
    "merton_call",
    "nlm_filter",
    "ou_filter",
    "ou_log_likelihood",
    "ou_posterior",
    "ou_score",
    "path_filter",
    "rts_smoother",
    "simulate",
    "simulate_path",
]
