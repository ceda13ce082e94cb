"""The ways of drawing ancestors, with what each declares, and a rung's choice among them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from . import couplings, single


@dataclass(frozen=True)
class Method:
    """One way of drawing ancestors. The fused kernel has its own version of each, by `name`.

    Attributes:
        draw: takes weights `(..., N)` and a generator; a coupling also takes the states.
        cost: its work for one particle of a scalar state, in Euler steps.
        is_coupling: whether it gives each side of a pair ancestors of its own.
        sorts: whether it pairs particles by their place in the sorted cloud. In one dimension that
            keeps a pair's full rate of convergence, which any other resampling halves.
    """

    name: str
    draw: Callable[..., Tensor] = field(repr=False)
    cost: float
    is_coupling: bool = False
    sorts: bool = False


SYSTEMATIC = Method("systematic", single.systematic, 2.5)
STRATIFIED = Method("stratified", single.stratified, 12.0)
MULTINOMIAL = Method("multinomial", single.multinomial, 20.0)
MAXIMAL = Method("maximal", couplings.maximal, 5.0, is_coupling=True)
SORTED = Method("sorted", couplings.sorted_, 10.0, is_coupling=True, sorts=True)

RESAMPLINGS = {method.name: method for method in (SYSTEMATIC, STRATIFIED, MULTINOMIAL)}
COUPLINGS = {method.name: method for method in (MAXIMAL, SORTED)}


@dataclass(frozen=True)
class Resampler:
    """When and how the rungs of a call resample.

    Attributes:
        single: the method for a single filter, and for a pair with one ancestry.
        coupling: the method for a pair in which each side has its own ancestry.
        threshold: a cloud is resampled when its ESS, over its size, is at or below this.
        joint: `"max"` or `"mean"` gives a pair one ancestry, drawn by that function of its two
            potentials. Each side then carries importance weights, and is still a correct filter.
    """

    single: Method = SYSTEMATIC
    coupling: Method = MAXIMAL
    threshold: float = 0.5
    joint: str | None = None
