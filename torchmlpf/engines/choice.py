"""Lists the engines, and keeps track of the one that a problem runs on."""

from __future__ import annotations

import copy
from collections.abc import Callable

from ..errors import NotFusable
from ..problem.problem import Problem
from .engine import Engine
from .fused.engine import FusedEngine
from .tensor.engine import TensorEngine

# An open choice tries them from the last to the first.
ENGINES: dict[str, type[Engine]] = {kind.name: kind for kind in (TensorEngine, FusedEngine)}


class EngineChoice:
    """The engine that was `asked` for, or with `"auto"` the best that has not refused anything.

    Attributes:
        reason: why the engine before this one refused, if one did.
    """

    def __init__(self, problem: Problem, asked: str) -> None:
        *self._others, best = ENGINES.values() if asked == "auto" else [ENGINES[asked]]
        self.engine = best(problem)
        self.reason: str | None = None

    def that(self, demand: Callable[[Engine], None]) -> Engine:
        """Return the engine, after going on to the next for as long as `demand` is refused."""
        while True:
            try:
                demand(self.engine)
                return self.engine
            except NotFusable as error:
                if not self._others:
                    raise NotFusable(
                        f"The {self.engine.name} engine cannot run this model: {error}. Use "
                        f"engine='auto' or {TensorEngine.name!r}."
                    ) from error
                *self._others, best = self._others
                self.engine, self.reason = best(self.engine.problem), str(error)

    def for_copy(self, problem: Problem) -> EngineChoice:
        """Return the same choice for a copy of the problem."""
        twin = copy.copy(self)
        twin.engine = type(self.engine)(problem)
        return twin
