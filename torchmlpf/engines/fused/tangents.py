"""Makes the programs that carry derivatives through a run of the kernel, in forward mode.

Each learned number is a *direction*. In each direction a particle has the tangents of its state,
and that of the log-weight that its ancestors gathered, which is its *score*. These are further rows
of the cloud, and are resampled with it. A program moves them, and then calls the model's own
program, so the particles are to the last bit those of a run without derivatives.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from ...compiler.cpu.block import BlockGraph
from ...compiler.cpu.llvm import Outputs
from ...compiler.cpu.programs import Program, build
from ...compiler.derivatives import Tangents, copied, moving_inputs
from ...compiler.graph import Value
from ...errors import NotFusable
from ...recent import Recent
from .kernel import layout as at

_MOVING = ("step", "jump", "weigh", "event", "restart")
_PREVIOUS = {"step": (2, 1), "weigh": (1, 0)}  # the array and the first row of the previous state
_LARGEST = 800  # the most tangents that a particle may have
_KNOWN = Recent()


@dataclass(frozen=True)
class Shape:
    """All that the programs depend on, besides the model's own.

    Attributes:
        slots: for each direction, the scalar that holds its number.
        in_start: for each direction, whether the start depends on it.
        tally_slot: the first scalar that the model's programs leave free.
    """

    real: str
    dim: int
    sides: int
    slots: tuple[int, ...]
    in_start: tuple[bool, ...]
    tally_slot: int


@dataclass(frozen=True)
class TangentRows:
    """The rows of a cloud that hold the fine side's tangents. The coarse side's lie `dim` further.

    Attributes:
        states: by direction and component, for the tangents that can be other than zero.
        scores: by direction.
        previous: like `states`, for the state at the previous row.
        tangent_rows: how many rows follow the log-weights. The first `carried_rows` are resampled.
    """

    states: dict[tuple[int, int], int]
    scores: list[int]
    previous: dict[tuple[int, int], int]
    carried_rows: int
    tangent_rows: int

    @staticmethod
    def of(code: Mapping[str, Program], shape: Shape) -> TangentRows:
        dim, sides, count = shape.dim, shape.sides, len(shape.slots)
        # These are the components and the scalars that each component of the state is made from.
        sources: list[set[tuple[str, int]]] = [set() for _ in range(dim)]
        remembered = set()
        for role, program in code.items():
            for i, result in enumerate(program.results):
                found = {_meaning(role, node, dim) for node in moving_inputs(result)}
                remembered |= {n for kind, n in found if kind == "previous"}
                if i < _state_count(role, shape):
                    sources[i % dim] |= {(k.replace("previous", "state"), n) for k, n in found}
        moving = []
        for j, (slot, in_start) in enumerate(zip(shape.slots, shape.in_start, strict=True)):
            reached = {("scalar", slot), *(("state", i) for i in range(dim * in_start))}
            for _ in range(dim):
                reached |= {("state", i) for i in range(dim) if sources[i] & reached}
            moving += [(j, i) for i in range(dim) if ("state", i) in reached]
        if len(moving) + count > _LARGEST:
            raise NotFusable(f"its gradient needs {len(moving)} derivatives of each state")

        # As among the states, `dim` rows of the fine side alternate with `dim` of the coarse one.
        def rows(first: int, count: int) -> list[int]:
            return [
                sides * (dim + 1) + first + n // dim * sides * dim + n % dim for n in range(count)
            ]

        def height(count: int) -> int:
            return -(-count // dim) * sides * dim

        own, carried = rows(0, len(moving) + count), height(len(moving) + count)
        kept = [(j, i) for j, i in moving if i in remembered]
        return TangentRows(
            dict(zip(moving, own, strict=False)),
            own[len(moving) :],
            dict(zip(kept, rows(carried, len(kept)), strict=True)),
            carried,
            carried + height(len(kept)),
        )


def _meaning(role: str, node: Value, dim: int) -> tuple[str, int]:
    """Say what an input of a program is: a scalar, a component of a state, or something else."""
    if node.op == "argument":
        return "scalar", node.detail
    array, row = node.detail
    if array == 0:
        return "state", row % dim
    own, first = _PREVIOUS.get(role, (0, 0))
    return ("previous", row - first) if array == own and row >= first else ("other", 0)


def _state_count(role: str, shape: Shape) -> int:
    """Count the results of a program that are new states. They come first."""
    return shape.dim * {"weigh": 0, "jump": shape.sides}.get(role, 1)


def tangent_programs(code: Mapping[str, Program], shape: Shape) -> TangentPrograms:
    """Differentiate the programs of a rung, or raise `NotFusable`. It compiles nothing yet."""
    own = {role: code[role] for role in (*_MOVING, "summarise") if role in code}
    key = shape, *own.items()
    if (known := _KNOWN.get(key)) is None:
        _KNOWN.put(key, known := TangentPrograms(own, shape))
    return known


class TangentPrograms:
    """The programs of a run with derivatives, which are compiled when they are first needed.

    For each side and row the kernel returns *tallies*: the weighted means of the scores, and
    perhaps of the terms that make up the derivatives of the moments.
    """

    def __init__(self, code: Mapping[str, Program], shape: Shape) -> None:
        self._code, self._shape = code, shape
        moving = {role: code[role] for role in _MOVING if role in code}
        self.layout = TangentRows.of(moving, shape)
        self._moves = {role: self._moved(role) for role in moving}
        if len(code["summarise"].results) * len(shape.slots) > _LARGEST:
            raise NotFusable("its gradient needs too many derivatives of the means")
        self.compiled = functools.cache(self._compiled)

    def _compiled(self, has_moments: bool) -> dict[str, int | Program]:
        """Return the fields of the kernel's job that differ from those of a plain run."""
        shape, layout = self._shape, self.layout
        terms = 1 + 2 * len(self._code["summarise"].results) * has_moments
        width = terms * len(shape.slots)
        programs = {
            role: build(graph, outputs, then=self._code[role])
            for role, (graph, outputs) in self._moves.items()
            if outputs
        }
        return {
            **programs,
            "carry": self._carry(),
            "tally": self._tally(width, has_moments),
            "tangent_rows": layout.tangent_rows,
            "carried_rows": layout.carried_rows,
            "tally_slot": shape.tally_slot,
            "tally_width": width,
        }

    def _directions(
        self, role: str, graph: BlockGraph, results: Sequence[Value]
    ) -> Iterable[tuple[int, list[Value | None]]]:
        """Yield each direction, with the tangents of some results of the program in `role`."""
        shape, layout = self._shape, self.layout
        tangents = Tangents(results)
        for j, slot in enumerate(shape.slots):

            def seed(node: Value, j: int = j, slot: int = slot) -> Value | None:
                kind, n = _meaning(role, node, shape.dim)
                if kind == "scalar":
                    return node.like(1) if n == slot else None
                row = {"state": layout.states, "previous": layout.previous}.get(kind, {}).get(
                    (j, n)
                )
                side = node.detail[1] - n if kind == "state" else 0
                return None if row is None else graph.lane(0, row + side, shape.real)

            yield j, tangents(seed)

    def _moved(self, role: str) -> tuple[BlockGraph, Outputs]:
        """Return the tangents that a program changes, by their places, with their graph."""
        shape, layout, graph = self._shape, self.layout, BlockGraph()
        count = _state_count(role, shape)
        # A log-weight follows the states. After those of a jump come its clocks, which never learn.
        results = copied(self._code[role].results[: count + (role != "jump")], graph)
        outputs, zero = {}, graph.constant(0, shape.real)
        for j, tangents in self._directions(role, graph, results):
            for i, tangent in enumerate(tangents[:count]):
                side, component = divmod(i, shape.dim)
                if (row := layout.states.get((j, component))) is not None:
                    place = 0, row + side * shape.dim
                    if tangent is None or (tangent.op, tangent.detail) != ("element", place):
                        outputs[place] = zero if tangent is None else tangent
            if tangents[count:] and (change := tangents[count]) is not None:
                outputs[0, layout.scores[j]] = graph.lane(0, layout.scores[j], shape.real) + change
        return graph, outputs

    def _carry(self) -> Program:
        """Build the program that discounts the scores and remembers the tangents, after a row."""
        shape, layout, graph, outputs = self._shape, self.layout, BlockGraph(), {}
        discount = graph.scalar(at.DISCOUNT).to(shape.real)
        for shift in range(0, shape.sides * shape.dim, shape.dim):
            for row in layout.scores:
                outputs[0, row + shift] = graph.lane(0, row + shift, shape.real) * discount
            for key, row in layout.previous.items():
                outputs[0, row + shift] = graph.lane(0, layout.states[key] + shift, shape.real)
        return build(graph, outputs)

    def _tally(self, width: int, has_moments: bool) -> Program:
        """Build the program that closes an interval, with the weights in array 1.

        For each direction it sums the score `s`. For each value `v` of the functional, with the
        tangent `d`, it may then sum `d + v s` and `2 v d + v² s`.
        """
        shape, graph, totals = self._shape, BlockGraph(), {}
        for side in range(shape.sides):
            shift, weight = side * shape.dim, graph.lane(1, side, "f64")

            def of_side(node: Value, shift: int = shift) -> Value | None:
                is_lane = node.op == "element"
                return graph.lane(0, node.detail[1] + shift, node.dtype) if is_lane else None

            values = copied(self._code["summarise"].results, graph, of_side)
            slot = shape.tally_slot + side * width
            for j, tangents in self._directions("summarise", graph, values):
                score = graph.lane(0, self.layout.scores[j] + shift, shape.real).to("f64")
                terms = [score]
                for value, tangent in zip(values, tangents, strict=True) if has_moments else ():
                    v, d = value.to("f64"), score.like(0) if tangent is None else tangent.to("f64")
                    terms += [d + v * score, v * (d * 2 + v * score)]
                for term in terms:
                    totals[slot] = graph.summed((weight > 0).select(weight * term, 0.0))
                    slot += 1
        return build(graph, {}, totals, lanes=8)
