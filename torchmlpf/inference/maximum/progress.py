"""What a fit knows so far, which is what it returns if it is cut short."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from numpy import ndarray

from .newton import Ascent
from .ridges import Ridge


@dataclass
class Progress:
    """The stages of a fit fill this in as they go.

    Attributes:
        trace: the points that it has passed through, each with its estimated log-likelihood.
        ascent: the ascent of the highest mode, once the search is over.
        ridges: the flat ridges, each of whose coordinates that ascent holds fixed.
        shelf: a ridge that is too short to be flat, but makes the standard errors too small.
        ends: -1 or 1, for each coordinate that is held at that end of its range.
        is_settled: whether the ascent has shown its estimator's maximum to be within the tolerance.
        bias: a bound on the time step's bias in the estimate, in standard errors.
        rivals: other modes, each with its height relative to the estimate's.
        value: the log-likelihood at the estimate and its standard error, once they are measured.
        value_is_biased: whether the time step's bias in that value may exceed the tolerance.
        doubt: the warning about a guide that had to be used.
    """

    trace: list[tuple[ndarray, float]] = field(default_factory=list)
    ascent: Ascent | None = None
    ridges: list[Ridge] = field(default_factory=list)
    shelf: Ridge | None = None
    ends: dict[int, int] = field(default_factory=dict)
    is_settled: bool = False
    bias: float = math.inf
    rivals: list[tuple[ndarray, float]] = field(default_factory=list)
    value: tuple[float, float] | None = None
    value_is_biased: bool = False
    doubt: str | None = None

    @property
    def point(self) -> ndarray:
        return self.trace[-1][0] if self.ascent is None else self.ascent.centre
