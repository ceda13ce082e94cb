"""Kalman's filter and its relatives, for a linear SDE at an Euler level or in the limit."""

import math

import numpy as np
from scipy.linalg import expm

from tests.oracles.common import Filtered, collect, schedule


class LinearSDE:
    """`dX = (A X + b) dt + B dW`, observed as `N(H X, R)`. Numbers serve in one dimension.

    `A` is `(d, d)`, `B` is `(d, m)`, `H` is `(k, d)` (the identity by default) and `R` is
    `(k, k)`, or a number that multiplies the identity. `b` is `(d,)`, or a function of time that
    is read at the left end of each Euler step. The start is `N(start, start_covariance)`.
    """

    def __init__(self, A, B, *, b=0.0, H=None, R=1.0, start=0.0, start_covariance=0.0):
        def matrix(value, size):
            value = np.asarray(value, dtype=float)
            return value * np.eye(size) if value.ndim == 0 else np.atleast_2d(value)

        self.A = matrix(A, 1)
        self.dim = len(self.A)
        self.B, self.b = matrix(B, self.dim), b
        self.H = matrix(1.0 if H is None else H, self.dim)
        self.R = matrix(R, len(self.H))
        self.start = np.zeros(self.dim) + np.asarray(start, dtype=float)
        self.start_covariance = matrix(start_covariance, self.dim)

    def transition(self, t, gap, steps):
        """`(F, c, Q)` such that `X(t + gap) ~ N(F X(t) + c, Q)`. `steps=None` is exact."""
        d, noise = self.dim, self.B @ self.B.T
        F, c, Q = np.eye(d), np.zeros(d), np.zeros((d, d))
        if gap == 0:
            return F, c, Q
        if steps is None:
            if callable(self.b):
                raise ValueError("The limit needs a constant b. Give a level.")
            # Van Loan's block exponential holds exp(-A h), so h must be short.
            steps = max(1, math.ceil(gap * np.linalg.norm(self.A)))
            h = gap / steps
            block = expm(h * np.block([[-self.A, noise], [np.zeros((d, d)), self.A.T]]))
            move = block[d:, d:].T
            added = move @ block[:d, d:]
            push = expm(h * np.block([[self.A, np.eye(d)], [np.zeros((d, 2 * d))]]))[:d, d:]
        else:
            h = gap / steps
            move, added, push = np.eye(d) + h * self.A, h * noise, h * np.eye(d)
        for i in range(steps):
            b = np.zeros(d) + np.asarray(self.b(t + i * h) if callable(self.b) else self.b)
            F, c, Q = move @ F, move @ c + push @ b, move @ Q @ move.T + added
        return F, c, Q


def _update(mean, covariance, y, H, R):
    """Condition on the components of `y` that are there: (log-density, mean, covariance)."""
    seen = ~np.isnan(y)
    if not seen.any():
        return 0.0, mean, covariance
    H, residual = H[seen], y[seen] - H[seen] @ mean
    S = H @ covariance @ H.T + R[np.ix_(seen, seen)]
    gain = np.linalg.solve(S, H @ covariance).T
    square = residual @ np.linalg.solve(S, residual)
    log_density = -0.5 * (square + np.linalg.slogdet(2 * np.pi * S)[1])
    return log_density, mean + gain @ residual, covariance - gain @ S @ gain.T


def _forward(model, values, level, times, dt, t0, step):
    """The filter, and for each row the transition matrix and the predicted mean and covariance."""
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    mean, covariance = model.start, model.start_covariance
    rows, predictions, known = [], [], {}
    for y, (t, gap, count) in zip(values, schedule(len(values), times, dt, t0, step), strict=True):
        if callable(model.b) or gap not in known:
            known[gap] = model.transition(t, gap, None if level is None else count * 2**level)
        F, c, Q = known[gap]
        mean, covariance = F @ mean + c, F @ covariance @ F.T + Q
        predictions.append((F, mean, covariance))
        increment, mean, covariance = _update(mean, covariance, y, model.H, model.R)
        rows.append((increment, mean, covariance))
    return collect(rows), predictions


def kalman_filter(model, values, level, *, times=None, dt=None, t0=None, step=None):
    """The filter of a `LinearSDE` on `values`, which is `(T,)` or `(T, k)`."""
    return _forward(model, values, level, times, dt, t0, step)[0]


def kalman_smoother(model, values, level, lag, *, times=None, dt=None, t0=None, step=None):
    """Rauch-Tung-Striebel: the state at row `i`, given the rows up to `i + lag` or the last."""
    filtered, predictions = _forward(model, values, level, times, dt, t0, step)
    gains = [
        covariance @ F.T @ np.linalg.pinv(predicted)
        for covariance, (F, _, predicted) in zip(filtered.covariance, predictions[1:], strict=False)
    ]
    means, covariances = [], []
    for i in range(len(predictions)):
        last = min(i + lag, len(predictions) - 1)
        mean, covariance = filtered.mean[last], filtered.covariance[last]
        for j in reversed(range(i, last)):
            _, ahead, spread = predictions[j + 1]
            mean = filtered.mean[j] + gains[j] @ (mean - ahead)
            covariance = filtered.covariance[j] + gains[j] @ (covariance - spread) @ gains[j].T
        means.append(mean)
        covariances.append(covariance)
    return Filtered(filtered.increments, np.array(means), np.array(covariances))


def path_filter(model, path, level, *, dt, step=1.0):
    """The filter for `dY = H X dt + sqrt(R) dB`, with potentials at each Euler step's left end.

    `path` is the cumulative `Y`, `(n + 1,)` or `(n + 1, k)`, on a grid of spacing `dt`. There is
    a row for each `step`, and `log_likelihood` is `log gamma(1)`.
    """
    h = step / 2**level
    stride = round(h / dt)
    if not math.isclose(stride * dt, h) or (len(path) - 1) % (stride * 2**level):
        raise ValueError("dt must divide the level's step, and step the length of the path.")
    changes = np.diff(np.asarray(path, dtype=float).reshape(len(path), -1)[::stride], axis=0)
    mean, covariance, rows = model.start, model.start_covariance, []
    H, R = h * model.H, h * model.R
    # A potential is the density of a change of Y over its density with no signal.
    squares = np.einsum("ti,ij,tj->t", changes, np.linalg.inv(R), changes)
    no_signal = -0.5 * (squares + np.linalg.slogdet(2 * np.pi * R)[1])
    increment = 0.0
    for i, change in enumerate(changes):
        log_density, mean, covariance = _update(mean, covariance, change, H, R)
        increment += log_density - no_signal[i]
        F, c, Q = model.transition(i * h, h, 1)
        mean, covariance = F @ mean + c, F @ covariance @ F.T + Q
        if (i + 1) % 2**level == 0:
            rows.append((increment, mean, covariance))
            increment = 0.0
    return collect(rows)
