"""Opens a public call: checks its options, and makes what all of its work shares."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..checks import ordinary_mode
from ..dynamics.batched import Potential
from ..model import Diffusion
from ..problem.problem import Problem
from ..problem.validation import validate
from .budget import DEFAULT_BUDGET, Budget
from .options import Options
from .progress import ProgressBar
from .ranks import Ranks
from .streams import Streams


class Call:
    """The options of one call, with its budget, its streams of random numbers and its ranks."""

    def __init__(self, options: Options, ranks: Ranks | None = None) -> None:
        self.options, self.ranks, self.streams = options, ranks or Ranks(), Streams(options.seed)
        bar = ProgressBar(options.progress and self.ranks.rank == 0)
        self.budget = Budget(options.budget or DEFAULT_BUDGET, bar)

    def problem(
        self, model: Diffusion, data: Any, potential: Potential | None = None, **overrides: Any
    ) -> Problem:
        """Validate the model and the data, and check that all ranks have the same."""
        names = ("params", "paired", "functional", "dtype")
        given = {name: getattr(self.options, name) for name in names}
        problem = validate(model, data, potential=potential, **given | overrides)
        if self.ranks.size > 1:
            self.streams.seed = self.ranks.agree(problem, self.options.seed)
        return problem


@contextmanager
def open_call(arguments: Mapping[str, Any], **overrides: Any) -> Iterator[Call]:
    """Open a public call, whose `arguments` are its `locals()` on entry.

    The whole call belongs inside, so that any error reaches the other ranks of its group.
    """
    with Ranks(arguments.get("group")) as ranks, ordinary_mode():
        call = Call(Options.of({**arguments, **overrides}), ranks)
        with call.budget.bar.shown():
            yield call
