"""Traces a model's functions, as the tensor engine calls them, into programs for the kernel.

Steps, densities and jumps are therefore written once, for both engines.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...checks import unchecked
from ...compiler.cpu.block import BlockGraph
from ...compiler.cpu.programs import Program, build
from ...compiler.graph import FOREIGN, MAX_NODES, Value
from ...compiler.tracer import DTYPES, Tracer
from ...dynamics.batched import Dynamics
from ...errors import NotFusable
from ...problem.problem import Problem
from ...recent import Recent
from ...steps.levy import jumps
from ...steps.step import Proposal, Step
from ..rung import Rung
from .kernel import layout as at
from .kernel import standard

_ONE_NUMBER = (1, 1, 1, 1)
_TRACED = Recent()


def _remembered(part: str) -> Callable[[Callable[..., Program]], Callable[..., Program]]:
    """Let a method reuse the program, or the refusal, of any model that does the same in `part`."""

    def decorate(trace: Callable[..., Program]) -> Callable[..., Program]:
        @functools.wraps(trace)
        def program(self: ModelPrograms, *arguments: Any) -> Program:
            record = self.problem.identity.operations(part)
            key = trace, record, self.widths, *(getattr(a, "form", a) for a in arguments)
            if (known := _TRACED.get(key) or self.own.get(key)) is None:
                try:
                    with torch.no_grad(), unchecked():
                        known = self.own[key] = trace(self, *arguments)
                except NotFusable as error:
                    known = str(error)
                if record.is_whole or isinstance(known, str):
                    _TRACED.put(key, known)
            if isinstance(known, str):
                raise NotFusable(known)
            return known

        return program

    return decorate


class ModelPrograms:
    """The programs of one model, each traced when it is first needed.

    The model is called on stand-ins for one batch entry, one replicate and two particles. The
    second particle is there to show whether the first one's result depends on it.

    Args:
        table_width, row_width: how many numbers are read from tables, in a step and at a row.

    Attributes:
        slots: the first scalar of each of the model's tensors, by name.
        free_slot: the first scalar that no program reads.
        own: the programs that were traced for this problem.
    """

    def __init__(self, problem: Problem, table_width: int, row_width: int) -> None:
        dynamics, self._series = problem.dynamics, problem.series
        self.problem, self.widths = problem, (table_width, row_width)
        self._dtype, self._t_dtype = dynamics.dtype, self._series.time_dtype(dynamics.dtype)
        self.own: dict[Hashable, Program] = {}
        self._graph = BlockGraph()
        self._tracer = Tracer(self._graph)
        self._shapes = {n: v.shape[n in dynamics.params :] for n, v in dynamics.arguments().items()}
        sizes = [shape.numel() for shape in self._shapes.values()]
        if sum(sizes) > MAX_NODES // 8:
            raise NotFusable(f"with {sum(sizes)} parameters it is faster in torch")
        # The constants are the accumulators' flags, the parameters, a path's scale and the jumps.
        events, self._event_slot = self._series.events, at.DATA + self._series.width + table_width
        self._event_width = 0 if events is None else events.shape[-1]
        self._flags_slot = self._event_slot + self._event_width + row_width
        slot = self._flags_slot + len(dynamics.accumulators)
        self.slots = dict(
            zip(self._shapes, itertools.accumulate(sizes, initial=slot), strict=False)
        )
        self._scale_slot = slot + sum(sizes)
        self._jumps_slot = self._scale_slot + self._series.is_path * self._series.width
        self.free_slot = self._jumps_slot + 3 + 2 * dynamics.jump_dim

    @functools.cached_property
    def _dynamics(self) -> Dynamics:
        """The dynamics, with stand-ins for the parameters."""
        values = {name: self._scalars(self.slots[name], s) for name, s in self._shapes.items()}
        return dataclasses.replace(self.problem.dynamics, params={}).with_tensors(values)

    @_remembered("motion")
    def step(self, step: Step) -> Program:
        """Move the states in array 0 by the normals in 1, and add the log-weight to array 2.

        The further rows of array 2 hold the states at the previous row.
        """
        dynamics, series, t = self._dynamics, self._series, self._time()
        x, z = self._particles(0, dynamics.dim), self._particles(1, dynamics.noise_dim)
        so_far = self._particles(2, 1)[..., 0]
        previous = self._particles(2, dynamics.dim, 1) if step.proposal.remembers else None
        dt, root = self._scalars(at.STEP, _ONE_NUMBER), self._scalars(at.ROOT, _ONE_NUMBER)
        row = scale = None
        if width := self.widths[0]:
            row = self._scalars(at.DATA + series.width, (1, 1, 1, width))
        if series.is_path:
            scale = self._scalars(self._scale_slot, (1, series.width))
        with self._tracer.recording():
            dw = None if dynamics.jump_dim else z * root
            moved, log_weight = step(dynamics, t, x, dt, dw, row, scale, previous)
            results = [moved] if log_weight is None else [moved, so_far + log_weight]
        return self._in_place(*results)

    @_remembered("motion")
    def jump(self, step: Step, sides: int) -> Program:
        """Move the states in array 0 and the clocks in 1 to the next event, by the noise in 2."""
        dynamics, dim = self._dynamics, self._dynamics.dim
        shapes = [(1,), (1, sides), (1, sides, dynamics.jump_dim)]
        slots = itertools.accumulate(map(math.prod, shapes), initial=self._jumps_slot)
        truncation = jumps.Truncation(*map(self._scalars, slots, shapes, [torch.float64] * 3))
        states = [self._particles(0, dim, side * dim) for side in range(sides)]
        widths = jumps.clock_parts(dynamics, sides)
        clock = self._particles(1, sum(widths))
        z = self._particles(2, dynamics.noise_dim)
        u = self._particles(2, step.noise.uniforms(dynamics), z.shape[-1])
        h, stop = self._scalars(at.STEP, _ONE_NUMBER), self._scalars(at.STOP, _ONE_NUMBER)
        grid = [self._scalars(slot, _ONE_NUMBER, self._t_dtype) for slot in (at.TIME, at.STEP)]
        time_at = functools.partial(jumps.particle_time, *grid)
        advance = functools.partial(jumps.next_event, dynamics, step.scheme.advance, truncation)
        with self._tracer.recording():
            try:
                size = jumps.draw_sizes(dynamics, truncation.threshold[:, 0], u)
            except NotImplementedError:
                raise NotFusable("the law of its jump sizes has no inverse CDF") from None
            moved, parts = advance(states, clock.split(widths, -1), time_at, h, stop, z, u, size)
            unfinished = parts[0] < stop
        rows = self._rows(*moved, *parts, unfinished)
        outputs = {(0, i): value for i, value in enumerate(rows[: sides * dim])}
        outputs |= {(1, i): value for i, value in enumerate(rows[sides * dim : -1])}
        totals = {at.UNFINISHED: self._graph.summed(rows[-1])}
        return build(self._graph, outputs, totals, results=rows)

    @_remembered("weight")
    def weigh(self, proposal: Proposal) -> Program:
        """Add to array 2 the log-potential of the states in 0, whose previous ones are in 1."""
        dynamics = self._dynamics
        x, previous = self._particles(0, dynamics.dim), self._particles(1, dynamics.dim)
        t, y = self._time(), self._scalars(at.DATA, (1, self._series.width))
        slot, width = self._event_slot + self._event_width, self.widths[1]
        row = self._scalars(slot, (1, 1, 1, width)) if width else None
        with self._tracer.recording():
            log_weight = proposal.weigh(dynamics, t, previous, x, y, row)
        rows = self._rows(log_weight)
        total = self._graph.lane(2, 0, DTYPES[self._dtype]) + rows[0]
        return build(self._graph, {(2, 0): total}, results=rows)

    @_remembered("event")
    def event(self) -> Program:
        """Apply an event to the states in array 0."""
        t, value = self._time(), self._scalars(self._event_slot, (1, self._event_width))
        return self._changing(lambda x: self._dynamics.event(t, x, value))

    @_remembered("event")
    def restart(self) -> Program:
        """Set the accumulators of the states in array 0 to 0, where their flags say so."""
        flags = self._scalars(self._flags_slot, (1, len(self._dynamics.accumulators)))
        return self._changing(lambda x: self._dynamics.restarted(x, flags > 0))

    def _changing(self, change: Callable[[Tensor], Tensor]) -> Program:
        x = self._particles(0, self._dynamics.dim)
        with self._tracer.recording():
            changed = change(x)
        return self._in_place(changed)

    @_remembered("functional")
    def summarise(self) -> Program:
        """Do `standard.summarise` for the functional of the states in array 0."""
        x = self._particles(0, self._dynamics.dim)
        with self._tracer.recording():
            values = self._dynamics.values(x)
        return standard.summarise(self._graph, DTYPES[self._dtype], self._rows(values))

    def _rows(self, *results: Tensor) -> list[Value]:
        """List the first particle's part of results that are `(1, 1, 2)` or `(1, 1, 2, rows)`."""
        parts = [self._tracer.read(result, self._dtype)[0, 0, 0] for result in results]
        return [value for part in parts for value in np.atleast_1d(part)]

    def _in_place(self, *results: Tensor) -> Program:
        """Compile the new states for array 0, and then any new log-weights for array 2."""
        rows, places = self._rows(*results), [*((0, i) for i in range(self._dynamics.dim)), (2, 0)]
        return build(self._graph, dict(zip(places, rows, strict=False)), results=rows)

    def _stand_in(self, values: list[Value], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        """Make the tensor that the model sees for an input. It holds NaN, so that a leak shows."""
        tensor = torch.full(shape, math.nan, dtype=dtype, device="cpu")
        self._tracer.write(tensor, np.array(values, dtype=object).reshape(shape))
        return tensor

    def _scalars(self, slot: int, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
        """Stand in for the scalars from `slot` on."""
        values = [self._graph.scalar(slot + i) for i in range(math.prod(shape))]
        return self._stand_in(values, shape, dtype or self._dtype)

    def _time(self) -> Tensor:
        return self._scalars(at.TIME, (1,), self._t_dtype)

    def _particles(self, array: int, rows: int, first: int = 0) -> Tensor:
        """Stand in for the rows of one of the program's arrays, from row `first` on."""
        real = DTYPES[self._dtype]
        values = [self._graph.lane(array, first + row, real) for row in range(rows)]
        values += [self._graph.element(FOREIGN, real)] * rows
        return self._stand_in(values, (1, 1, 2, rows), self._dtype)


def rung_programs(model: ModelPrograms, rung: Rung) -> dict[str, Program]:
    """Return the programs that a rung calls, by their names in the kernel's job."""
    dynamics, series = model.problem.dynamics, model.problem.series
    real, dim = DTYPES[dynamics.dtype], dynamics.dim
    code = {}
    if dynamics.jump_dim:
        code["jump"] = model.jump(rung.step, rung.sides)
        code["draw_uniforms"] = standard.draw_uniforms(real)
    if series.is_path or not dynamics.jump_dim:
        code["step"] = model.step(rung.step)
    if not series.is_path:
        code["weigh"] = model.weigh(rung.step.proposal)
    if series.events is not None:
        code["event"] = model.event()
    if dynamics.accumulators:
        code["restart"] = model.restart()
    if rung.step.noise.quasi_random:
        code |= {"lattice": standard.lattice(real), "bridge": standard.bridge(real)}
        code["lattice_steps"] = standard.lattice_steps(real)
    if rung.method.sorts:
        code |= {"frame": standard.frame(real, dim), "curve": standard.curve(real, dim)}
    return code | {
        "summarise": model.summarise(),
        "reweigh": standard.reweigh(real, dim, rung.sides, rung.joint),
        "draw_normals": standard.draw_normals(real),
        "draw_doubles": standard.draw_uniforms("f64"),
        "add": standard.add(real),
        "share": standard.share(),
    }
