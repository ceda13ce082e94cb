"""The progress bar of a call, which counts particle-steps."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm


class ProgressBar:
    """A bar that is drawn only within `shown`, and only if it `is_wanted`."""

    def __init__(self, is_wanted: bool = False) -> None:
        self.is_wanted, self._is_announced = is_wanted, False
        self._bar: Any = None

    @contextmanager
    def shown(self) -> Iterator[None]:
        if not self.is_wanted:
            yield
            return
        # With `disable=None`, tqdm draws only on a terminal or in a notebook.
        style: Any = {"unit": " steps", "unit_scale": True, "leave": False, "disable": None}
        with tqdm(total=0, delay=2, **style) as bar:
            self._bar = None if bar.disable else bar
            yield
            bar.total = bar.n

    def expect(self, total: float) -> None:
        """Let the bar end at `total`, unless a plan has been announced."""
        if self._bar is not None and not self._is_announced:
            self._bar.total = total

    def announce(self, total: float | None) -> None:
        """Give the bar a plan's total, which can then only grow. `None` stands for a pilot."""
        self._is_announced = True
        if (bar := self._bar) is not None:
            self.describe("pilot" * (total is None))
            bar.total = None if total is None else max(bar.total or 0, total)

    def move(self, done: float, end: float) -> None:
        """Move the bar to `done`, within a piece of work that goes on to `end`."""
        if (bar := self._bar) is not None:
            bar.total = None if bar.total is None else max(bar.total, end)
            bar.update(done - bar.n)

    def describe(self, stage: str, state: str | None = None) -> None:
        """Name the stage. A `state` is shown in place of the count, cut to the terminal's width."""
        if (bar := self._bar) is not None:
            bar.set_description_str(stage, refresh=False)
            if state is not None:
                bar.bar_format = "{desc} [{elapsed}]{postfix}"
                bar.set_postfix_str(state, refresh=False)
