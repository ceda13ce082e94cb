"""Gives each run of a call a stream of random numbers of its own."""

from __future__ import annotations

import functools
import itertools

from .. import seeds
from ..engines.rung import Rung


class Streams:
    """The seeds that derive from the caller's, or from one that is drawn when first needed."""

    def __init__(self, given: int | None) -> None:
        self._given, self._numbers = given, itertools.count(1)

    @functools.cached_property
    def seed(self) -> int:
        return seeds.resolve(self._given)

    def named(self, *names: int | str) -> int:
        return seeds.derive(self.seed, *names)

    def of_rung(self, rung: Rung, *names: int | str) -> int:
        """Name a stream after a rung's level, so that adding a level changes no other."""
        return self.named(rung.level, rung.coupled, *names)

    def fresh(self, rung: Rung) -> int:
        """Return the seed of a stream that this call has not used."""
        return self.of_rung(rung, next(self._numbers))
