"""The CPU's calling convention: where a loop over a block of items finds its inputs.

Every program is `void f(count, scalars, a, stride, b, stride, c, stride)`. Each array holds rows
that lie `stride` numbers apart, `count` is a multiple of `LANES`, and an output may overwrite an
input. Sums over the block are written among the scalars. One iteration takes several items, one in
each *lane* of a SIMD vector.
"""

from __future__ import annotations

import math

from ..graph import BY_ITEM, Graph, Value

ARRAYS, LANES = 3, 16
BY_LANE = 1  # Such a value differs between the lanes, but is the same in every iteration.


class BlockGraph(Graph):
    """A graph whose inputs lie in slots and rows, and that may carry values between iterations."""

    varying = {**Graph.varying, "lane number": BY_LANE, "position": BY_ITEM, "carried": BY_ITEM}

    def __init__(self) -> None:
        super().__init__()
        self.following: dict[int, Value] = {}

    def scalar(self, slot: int) -> Value:
        """Return the argument in `slot`, which all items of a block share."""
        return self.argument(slot, "f64")

    def lane(self, group: int, row: int, dtype: str) -> Value:
        """Return an item's own entry in row `row` of the function's array number `group`."""
        return self.element((group, row), dtype)

    def position(self) -> Value:
        """Return the item's index in its block."""
        return self.node("position", "i32")

    def lane_number(self) -> Value:
        """Return the item's index among those that one iteration of the loop takes."""
        return self.node("lane number", "i64")

    def carried(self, first: Value) -> Value:
        """Return a loop variable that starts at `first`. Set its next value in `following`."""
        return self.node("carried", first.dtype, first, detail=len(self.nodes))

    def summed(self, value: Value) -> tuple[str, Value]:
        """Return an entry for the `totals` of `build` that sums `value` over the block."""
        total = self.carried(value.like(0))
        self.following[total.index] = total + value
        return "fadd", total

    def largest(self, value: Value) -> tuple[str, Value]:
        """Return such an entry for the maximum of `value`, which must never be NaN."""
        top = self.carried(value.like(-math.inf))
        self.following[top.index] = (top < value).select(value, top)
        return "fmax", top
