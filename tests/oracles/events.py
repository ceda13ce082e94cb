"""Kalman's filter for a linear SDE with known changes of the state, and with accumulators."""

import itertools
import math

import numpy as np

from tests.oracles.common import collect
from tests.oracles.linear import _update


def kalman_with_events(model, values, level, *, times, t0, step, events=(), reset=(), stops=()):
    """The filter of a `LinearSDE`, whose state becomes `M x + c` at each `(t, M, c)` of `events`.

    A row is observed before the events at its time, and the components `reset` are then set to 0.
    The steps of a gap end at its events, and then at the times `stops`. Each piece gets its share
    of the steps, rounded up.
    """
    mean, covariance, rows = model.start, model.start_covariance, []
    keep = np.diag([float(i not in reset) for i in range(model.dim)])
    for y, (start, end) in zip(values, itertools.pairwise([t0, *times]), strict=True):
        whole = (start, end, math.ceil((end - start) / step - 1e-6))
        for piece in _pieces(*whole, [t for t, _, _ in events]):
            for M, c in [(M, c) for t, M, c in events if t == piece[0]]:
                mean, covariance = M @ mean + c, M @ covariance @ M.T
            for a, b, count in _pieces(*piece, stops):
                F, c, Q = model.transition(a, b - a, None if level is None else count * 2**level)
                mean, covariance = F @ mean + c, F @ covariance @ F.T + Q
        rows.append(_update(mean, covariance, np.atleast_1d(y), model.H, model.R))
        mean, covariance = keep @ rows[-1][1], keep @ rows[-1][2] @ keep
    return collect(rows)


def _pieces(start, end, count, cuts):
    """The start, the end and the number of steps of each piece into which `cuts` divide a gap."""
    knots = sorted({start, end, *(t for t in cuts if start < t < end)})
    return [
        (a, b, math.ceil(count * (b - a) / (end - start) - 1e-6))
        for a, b in itertools.pairwise(knots)
    ]
