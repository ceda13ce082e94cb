"""The law from which an unbiased estimator draws its levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...checks import one_of, positive_number, whole_number
from ...engines.rung import Rung
from ...problem.problem import Problem

Probabilities = str | Sequence[float] | Callable[[int], float] | None

# A law with no end is listed this far. Levels from 40 on are refused, so the cut biases nothing.
_LISTED = 64


@dataclass(frozen=True)
class LevelLaw:
    """A law that gives level `lowest + i` the probability `probabilities[i]`.

    `highest` is `None` if the levels have no end.
    """

    lowest: int
    highest: int | None
    probabilities: np.ndarray

    @property
    def tails(self) -> np.ndarray:
        """The probability of each level or a higher one."""
        return np.cumsum(self.probabilities[::-1])[::-1]

    def draw(self, samples: int, generator: np.random.Generator) -> np.ndarray:
        """Draw how many samples take each level, in a time that does not grow with `samples`."""
        counts = np.zeros(len(self.probabilities), dtype=np.int64)
        for i, stop in enumerate(self.probabilities / self.tails):
            counts[i] = generator.binomial(samples - counts.sum(), stop)
        return counts


def level_law(
    problem: Problem,
    template: Rung,
    probabilities: Probabilities,
    min_level: int,
    max_level: int | None,
) -> LevelLaw:
    """Validate the caller's arguments, and return the law of the level that they describe."""
    lowest = whole_number("min_level", min_level, 0)
    highest = None if max_level is None else whole_number("max_level", max_level, lowest)
    if not (probabilities is None or isinstance(probabilities, str) or callable(probabilities)):
        highest = _last_listed(probabilities, lowest, highest)
    grid = problem.series.max_level
    if grid is not None:
        highest = max(grid, lowest) if highest is None else highest
        problem.series.require_level(highest)
    above = np.arange(_LISTED if highest is None else min(highest - lowest + 1, _LISTED))

    if probabilities is None:
        rate = template.variance_rate(problem)
        if rate > 1 or highest is not None:
            # The least cost for a given variance: P ∝ sqrt(variance / cost).
            weights = 2.0 ** (-(1 + rate) / 2 * above)
        else:
            weights = _papers(above, rate == 1)
    elif isinstance(probabilities, str):
        one_of("probabilities", probabilities, ["paper"])
        weights = _papers(above, not problem.diffusion_varies)
    else:
        levels = [lowest + int(i) for i in above]
        given = map(probabilities, levels) if callable(probabilities) else probabilities
        weights = np.array([
            positive_number(f"The probability of level {level}", weight)
            for level, weight in zip(levels, given, strict=False)
        ])  # fmt: skip
    weights = np.maximum(weights / weights.max(), np.finfo(float).tiny)
    return LevelLaw(lowest, highest, weights / weights.sum())


def _last_listed(probabilities: Sequence[float], lowest: int, highest: int | None) -> int:
    count = len(probabilities) if np.ndim(probabilities) == 1 else 0
    if not count:
        raise ValueError(
            'probabilities must be "paper", a list with one number for each level, or a function '
            f"of the level, but is {probabilities!r}."
        )
    if highest not in (None, lowest + count - 1):
        raise ValueError(
            f"Expected one of the probabilities for each level from {lowest} to {highest}, but got "
            f"{count}. Give one for each, or leave max_level out."
        )
    return lowest + count - 1


def _papers(levels: np.ndarray, constant_diffusion: bool) -> np.ndarray:
    """Return the weights of sections 4.2 and 5.2 of Ruzayqat and Jasra, with `α = 1/4`.

    Their expected cost is infinite.
    """
    rate = 1.0 if constant_diffusion else 0.75
    return 2.0 ** (-rate * levels) * (levels + 1) * np.log2(levels + 2) ** 2
