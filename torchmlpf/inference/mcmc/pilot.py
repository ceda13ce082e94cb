"""Grows a ladder until its posterior means have a given error. No draw on its levels is wasted."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ...accuracy.work import work
from ...engines.rung import Rung
from ...errors import DivergenceError, warn
from ...filters.ladder import bias_order
from ...multilevel import allocation
from .estimates import MOST_PARTED, Sum, standard_deviation
from .ladder import FLOOR, Ladder
from .sampler import FILTER_OVERHEAD

_NOISE_SHARE = 0.6  # of the mean square error; the rest is left for the bias
_POOR_WEIGHTS = 0.15  # their effective share, below which the lowest level is raised
_HIGHEST_LOWEST = 8


def meet(ladder: Ladder, rmse: np.ndarray, levels: range | None) -> None:
    """Add samples, and levels if none are given, until each quantity has its error.

    Args:
        rmse: `(K,)`, infinite for a quantity that does not matter.
    """
    order, bounded = bias_order(ladder.target.problem), np.isfinite(rmse)
    allowed = np.square(rmse)
    span = levels or _first_levels(ladder, _NOISE_SHARE * allowed, order.finest)
    samples = [2 * FLOOR] + [FLOOR] * (len(span) - 1)
    while True:
        ladder.run(span, samples)
        total = Sum(ladder.traces())
        variance = total.variance[bounded]
        if not np.isfinite(variance).all():
            warn("The error cannot be estimated from these chains, so rmse is not met.")
            return
        if (variance > _NOISE_SHARE * allowed[bounded]).any():
            wanted = _wanted(ladder, total, _NOISE_SHARE * allowed)
            ladder.admit(span, wanted)
            # A short run's variances are rough, so no rung grows more than fivefold on their word.
            samples = [min(n, 5 * have) for n, have in zip(wanted, samples, strict=True)]
            continue
        bias = total.bias(order)
        left = np.inf if bias is None else bias[1][bounded]
        if span[-1] == order.finest or (variance + left <= allowed[bounded]).all():
            return
        if levels is not None:
            size = "unknown" if bias is None else f"up to {np.sqrt(left).max():.2g}"
            warn(
                f"The bias of level {span[-1]} is {size}, so rmse may not be met. Add levels, or "
                "leave them open."
            )
            return
        span, samples = range(span[0], span[-1] + 2), [*samples, FLOOR]


def _first_levels(ladder: Ladder, allowed: np.ndarray, finest: int | None) -> range:
    """Three levels, from the lowest that is close enough to the next to be worth running."""
    top = math.inf if finest is None else finest
    lowest, highest = 0, min(top, _HIGHEST_LOWEST)
    while lowest < highest:
        span = range(lowest, lowest + 2)
        try:
            ladder.run(span, [2 * FLOOR, FLOOR])
        except DivergenceError:
            if lowest + 1 == highest:
                raise
        else:
            total = Sum(ladder.traces())
            pair = total.terms[1]
            sound = pair.shares.min() >= _POOR_WEIGHTS and pair.parted <= MOST_PARTED
            if sound and not _cheaper_above(ladder, total, span, allowed):
                break
        lowest += 1
    return range(lowest, int(min(lowest + 2, top)) + 1)


def _cheaper_above(ladder: Ladder, total: Sum, span: range, allowed: np.ndarray) -> bool:
    """Whether chains on the upper of two levels would beat those below with their correction."""
    bounded = np.isfinite(allowed)
    variance = total.variance[bounded]
    if not np.isfinite(variance).all() or (variance <= allowed[bounded]).all():
        return False
    below, pair = total.terms
    wanted = _wanted(ladder, total, allowed)
    together = sum(
        n * _work(ladder, t.trace.rung) for n, t in zip(wanted, total.terms, strict=True)
    )
    # They would mix like those below, in a posterior of another width.
    widths = [standard_deviation(*term.fine_side())[bounded] for term in total.terms]
    each = below.variance[bounded] * np.square(widths[1] / np.maximum(widths[0], 1e-300))
    draws = below.trace.draws.shape[1] * (each / allowed[bounded]).max()
    alone = draws * _work(ladder, dataclasses.replace(below.trace.rung, level=span[1]))
    # Starting again higher up costs a new warm-up, and a finer pair to go with it.
    restart = 4 * (ladder.design.warmup + FLOOR) * _work(ladder, pair.trace.rung)
    if alone + restart >= together:
        return False
    ladder.admit(span[1:], [int(draws) + 1])
    return True


def _work(ladder: Ladder, rung: Rung) -> float:
    return work(ladder.target.problem, rung, 0.5) * rung.particles + FILTER_OVERHEAD


def _wanted(ladder: Ladder, total: Sum, allowed: np.ndarray) -> list[int]:
    """The cheapest numbers of samples that meet `allowed`."""
    bounded = np.isfinite(allowed)
    have = np.array([term.trace.draws.shape[1] for term in total.terms])
    each = np.stack([term.variance[bounded] for term in total.terms])
    # Corrections are correlated with the lowest rung, so the parts need not sum to the whole.
    each *= total.variance[bounded] / np.maximum(each.sum(0), 1e-300)
    costs = [_work(ladder, term.trace.rung) for term in total.terms]
    best = allocation.optimal(each * have[:, None], costs, allowed[bounded])
    return [math.ceil(n) for n in np.maximum(1.1 * best, have)]
