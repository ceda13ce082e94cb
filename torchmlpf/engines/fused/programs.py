"""Traces a model's functions, as the tensor engine calls them, into programs for the kernel.

Steps, densities and jumps are therefore written once, for both engines.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...checks import unchecked
from ...errors import NotFusable
from ...model import with_values
from ...sde.dynamics import Dynamics
from ...sde.levy import jumps
from ...sde.step import Proposal, Step
from ..problem import Problem
from .compiler.emit import Program, Recent, build, summed
from .compiler.graph import MAX_NODES, Graph, Value
from .compiler.tracer import DTYPES, Tracer
from .fingerprint import fingerprint
from .kernel import layout as at
from .kernel import standard

_ONE_NUMBER = (1, 1, 1, 1)
_TRACED = Recent()


def arguments(dynamics: Dynamics) -> dict[str, Tensor]:
    """Return the tensors that programs take as arguments, so that new values compile nothing."""
    return {name: value for name, value in dynamics.tensors().items() if value.is_floating_point()}


@dataclass(frozen=True)
class _Input:
    """Where a program reads a tensor from: the scalars from slot `first` on, or else the rows of
    one of its arrays from row `first` on."""

    array: int | None
    first: int
    shape: tuple[int, ...]
    dtype: torch.dtype

    def values(self, graph: Graph) -> np.ndarray:
        if self.array is None:
            values = [graph.scalar(self.first + i) for i in range(math.prod(self.shape))]
        else:
            real, rows = DTYPES[self.dtype], self.shape[-1]
            values = [graph.lane(self.array, self.first + row, real) for row in range(rows)]
            values += [graph.node("foreign", real)] * rows
        return np.array(values, dtype=object).reshape(self.shape)


class ModelPrograms:
    """The programs of one model, each traced when it is first needed.

    The model is called on stand-ins for one batch entry, one replicate and two particles. The
    second particle is there to show whether the first one's result depends on it.

    Args:
        table_width, row_width: how many numbers are read from tables, in a step and at a row.
        digests: the fingerprints of the model's own methods, shared between all widths.

    Attributes:
        slots: the first scalar of each of the model's tensors, by name.
        free_slot: the first scalar that no program reads.
    """

    def __init__(
        self,
        problem: Problem,
        table_width: int,
        row_width: int,
        digests: dict[Hashable, bytes | None],
    ) -> None:
        dynamics, self._series = problem.dynamics, problem.series
        self._dtype, self._t_dtype = dynamics.dtype, self._series.time_dtype(dynamics.dtype)
        self._table_width, self._row_width = table_width, row_width
        self._inputs: dict[int, tuple[Tensor, _Input]] = {}
        self._tracer: Tracer | None = None
        self._digests = digests
        shapes = {n: v.shape[n in dynamics.params :] for n, v in arguments(dynamics).items()}
        size = sum(shape.numel() for shape in shapes.values())
        if size > MAX_NODES // 8:
            raise NotFusable(f"with {size} parameters it is faster in torch")
        # The constants are the parameters, then a path's scale, and then a level's jumps.
        events, self._event_slot = self._series.events, at.DATA + self._series.width + table_width
        self._event_width = 0 if events is None else events.shape[-1]
        slot = self._event_slot + self._event_width + row_width
        values = self._in_a_row(slot, list(shapes.values()), self._dtype)
        model = with_values(dynamics.model, dict(zip(shapes, values, strict=True)))
        self._dynamics = dataclasses.replace(dynamics, model=model, params={})
        self._scale_slot = slot + size
        self._jumps_slot = self._scale_slot + self._series.is_path * self._series.width
        self.free_slot = self._jumps_slot + 3 + 2 * dynamics.jump_dim
        starts = itertools.accumulate((shape.numel() for shape in shapes.values()), initial=slot)
        self.slots = dict(zip(shapes, starts, strict=False))
        # This is all that a proposal reads of the problem, and that places a program's inputs.
        self._layout = (
            (self._dtype, self._t_dtype, self._series.width, self._event_width),
            (table_width, row_width, tuple(shapes.items())),
            (dynamics.dim, dynamics.noise_dim, dynamics.general, tuple(dynamics.exact)),
        )
        self.step, self.jump = functools.cache(self._step), functools.cache(self._jump)
        self.weigh = functools.cache(self._weigh)

    def _step(self, step: Step) -> Program:
        """Move the states in array 0 by the normals in 1, and add the log-weight to array 2.

        The further rows of array 2 hold the states at the previous row.
        """
        dynamics, series, t = self._dynamics, self._series, self._time()
        x, z = self._particles(0, dynamics.dim), self._particles(1, step.noise.normals(dynamics))
        so_far = self._particles(2, 1)[..., 0]
        previous = self._particles(2, dynamics.dim, 1) if step.proposal.remembers else None
        dt, root = self._scalars(at.STEP, _ONE_NUMBER), self._scalars(at.ROOT, _ONE_NUMBER)
        row = scale = None
        if self._table_width:
            row = self._scalars(at.DATA + series.width, (1, 1, 1, self._table_width))
        if series.is_path:
            scale = self._scalars(self._scale_slot, (1, series.width))

        def function() -> list[Tensor]:
            dw = None if dynamics.jump_dim else z * root
            moved, log_weight = step(dynamics, t, x, dt, dw, row, scale, previous)
            return [moved] if log_weight is None else [moved, so_far + log_weight]

        def finish(graph: Graph, rows: list[Value]) -> Program:
            places = [*((0, i) for i in range(dynamics.dim)), (2, 0)]
            return build(graph, dict(zip(places, rows, strict=False)))

        def own() -> list[Tensor]:
            return [step.scheme.advance(dynamics, t, x, dt, z), dynamics.diffusion(t, x)]

        if step.proposal.form is None or series.is_path:
            return self._program(("step", dynamics.dim), function, finish)
        return self._program(("step", step.scheme), function, finish, (step.proposal.form, own))

    def _jump(self, step: Step, sides: int) -> Program:
        """Move the states in array 0 and the clocks in 1 to the next event, by the noise in 2."""
        dynamics, dim = self._dynamics, self._dynamics.dim
        shapes = [(1,), (1, sides), (1, sides, dynamics.jump_dim)]
        truncation = jumps.Truncation(*self._in_a_row(self._jumps_slot, shapes, torch.float64))
        states = [self._particles(0, dim, side * dim) for side in range(sides)]
        clock = self._particles(1, jumps.clock_width(dynamics, sides))
        z = self._particles(2, step.noise.normals(dynamics))
        u = self._particles(2, step.noise.uniforms(dynamics), z.shape[-1])
        h, stop = self._scalars(at.STEP, _ONE_NUMBER), self._scalars(at.STOP, _ONE_NUMBER)
        grid = [self._scalars(slot, _ONE_NUMBER, self._t_dtype) for slot in (at.TIME, at.STEP)]
        time_at = functools.partial(jumps.particle_time, *grid)
        advance = functools.partial(jumps.next_event, dynamics, step.scheme.advance, truncation)

        def function() -> list[Tensor]:
            try:
                size = jumps.draw_sizes(dynamics, truncation.threshold[:, 0], u)
            except NotImplementedError:
                raise NotFusable("the law of its jump sizes has no inverse CDF") from None
            parts = jumps.split_clock(clock, dynamics, sides)
            moved, parts = advance(states, parts, time_at, h, stop, z, u, size)
            return [*moved, *parts, parts[0] < stop]

        def finish(graph: Graph, rows: list[Value]) -> Program:
            outputs = {(0, i): value for i, value in enumerate(rows[: sides * dim])}
            outputs |= {(1, i): value for i, value in enumerate(rows[sides * dim : -1])}
            return build(graph, outputs, {at.UNFINISHED: summed(rows[-1])})

        return self._program(("jump", sides, dim), function, finish)

    def _weigh(self, proposal: Proposal) -> Program:
        """Add to array 2 the log-potential of the states in 0, whose previous ones are in 1."""
        dynamics = self._dynamics
        x, previous = self._particles(0, dynamics.dim), self._particles(1, dynamics.dim)
        t, y = self._time(), self._scalars(at.DATA, (1, self._series.width))
        slot, width = self._event_slot + self._event_width, self._row_width
        row = self._scalars(slot, (1, 1, 1, width)) if width else None

        def finish(graph: Graph, rows: list[Value]) -> Program:
            return build(graph, {(2, 0): graph.lane(2, 0, DTYPES[self._dtype]) + rows[0]})

        def function() -> list[Tensor]:
            return [proposal.weigh(dynamics, t, previous, x, y, row)]

        shortcut = proposal.form, lambda: [dynamics.log_weight(t, previous, x, y)]
        return self._program("weigh", function, finish, shortcut if proposal.form else None)

    @functools.cached_property
    def event(self) -> Program:
        """Apply an event to the states in array 0."""
        t, value = self._time(), self._scalars(self._event_slot, (1, self._event_width))
        return self._changing("event", lambda x: self._dynamics.event(t, x, value))

    @functools.cached_property
    def restart(self) -> Program:
        """Set the accumulators of the states in array 0 to 0."""
        return self._changing("restart", self._dynamics.restarted)

    def _changing(self, role: str, change: Callable[[Tensor], Tensor]) -> Program:
        x = self._particles(0, self._dynamics.dim)

        def finish(graph: Graph, rows: list[Value]) -> Program:
            return build(graph, {(0, i): value for i, value in enumerate(rows)})

        return self._program(role, lambda: [change(x)], finish)

    @functools.cached_property
    def summarise(self) -> Program:
        """Do `standard.summarise` for the functional of the states in array 0."""
        x = self._particles(0, self._dynamics.dim)

        def finish(graph: Graph, rows: list[Value]) -> Program:
            return standard.summarise(graph, DTYPES[self._dtype], rows)

        return self._program("summarise", lambda: [self._dynamics.values(x)], finish)

    def _program(
        self,
        role: Hashable,
        function: Callable[[], Sequence[Tensor]],
        finish: Callable[[Graph, list[Value]], Program],
        shortcut: tuple[Hashable, Callable[[], Sequence[Tensor]]] | None = None,
    ) -> Program:
        """Trace `function`, unless it does just what one in the same `role` did before.

        `finish` gets the first particle's part of its results, `(1, 1, 2)` or `(1, 1, 2, rows)`.

        Args:
            shortcut: a proposal's form, and a function that makes the same calls to the model.
        """
        with torch.no_grad(), unchecked():
            if shortcut is None:
                key: Hashable = role, self._dtype
                digest = fingerprint(function, self._stands_for)
            else:
                if role not in self._digests:
                    self._digests[role] = fingerprint(shortcut[1], self._stands_for)
                digest, key = self._digests[role], (role, (shortcut[0], self._layout))
            known = _TRACED.get((key, digest))
            if known is None:
                try:
                    graph, rows = self._trace(function)
                    known = dataclasses.replace(finish(graph, rows), results=tuple(rows))
                except NotFusable as error:
                    known = str(error)
                if digest is not None:
                    _TRACED.put((key, digest), known)
        if isinstance(known, str):
            raise NotFusable(known)
        return known

    def _trace(self, function: Callable[[], Sequence[Tensor]]) -> tuple[Graph, list[Value]]:
        tracer = self._tracer = self._tracer or Tracer()
        for tensor, source in self._inputs.values():
            if not tracer.traced(tensor):
                tracer.write(tensor, source.values(tracer.graph))
        with tracer.recording():
            results = function()
        parts = [tracer.read(result, self._dtype)[0, 0, 0] for result in results]
        return tracer.graph, [value for part in parts for value in np.atleast_1d(part)]

    def _stands_for(self, tensor: Tensor) -> _Input | None:
        known = self._inputs.get(tensor.untyped_storage()._cdata)
        if known is None and self._tracer is not None and self._tracer.traced(tensor):
            raise LookupError("The model has kept a value from an earlier trace.")
        return known and known[1]

    def _stand_in(self, source: _Input) -> Tensor:
        """Make the tensor that the model sees for an input. It holds NaN, so that a leak shows."""
        tensor = torch.full(source.shape, math.nan, dtype=source.dtype, device="cpu")
        self._inputs[tensor.untyped_storage()._cdata] = tensor, source
        return tensor

    def _scalars(self, slot: int, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
        return self._stand_in(_Input(None, slot, tuple(shape), dtype or self._dtype))

    def _in_a_row(
        self, slot: int, shapes: Sequence[Sequence[int]], dtype: torch.dtype
    ) -> list[Tensor]:
        starts = np.cumsum([slot, *map(math.prod, shapes)]).tolist()
        return [self._scalars(s, shape, dtype) for s, shape in zip(starts, shapes, strict=False)]

    def _time(self) -> Tensor:
        return self._scalars(at.TIME, (1,), self._t_dtype)

    def _particles(self, array: int, rows: int, first: int = 0) -> Tensor:
        return self._stand_in(_Input(array, first, (1, 1, 2, rows), self._dtype))
