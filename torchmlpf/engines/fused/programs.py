"""A model's programs. They are traced from the tensor engine's own code, so schemes, densities
and jumps are written once."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...checks import unchecked
from ...errors import NotFusable
from ...model import with_values
from ...sde.dynamics import Dynamics
from ...sde.levy import jumps as levy
from ...sde.schemes import SCHEMES, sensor_term
from .compiler.emit import Program, Recent, build, summed
from .compiler.graph import MAX_NODES, Value
from .compiler.tracer import DTYPES, Tracer
from .fingerprint import fingerprint
from .kernel import layout as at
from .kernel import standard

_EACH_CASE = (1, 1, 1, 1)
_TRACED = Recent()


def arguments(dynamics: Dynamics) -> dict[str, Tensor]:
    """The model's tensors that a program takes as arguments, so that new values compile nothing."""
    return {name: value for name, value in dynamics.tensors().items() if value.is_floating_point()}


def argument_shapes(dynamics: Dynamics) -> dict[str, torch.Size]:
    """For one case."""
    return {
        name: value.shape[name in dynamics.params :] for name, value in arguments(dynamics).items()
    }


class ModelPrograms:
    """The programs of one model, each traced when it is first needed.

    The model is called on stand-ins for one case, one replicate and two particles. The second
    particle is there to show whether the first one's result depends on it.
    """

    def __init__(self, dynamics: Dynamics, width: int, t_dtype: torch.dtype) -> None:
        self._tracer, self._dtype, self._t_dtype = Tracer(), dynamics.dtype, t_dtype
        self._graph, self._width, self._dim = self._tracer.graph, width, dynamics.dim
        shapes = argument_shapes(dynamics)
        size = sum(shape.numel() for shape in shapes.values())
        if size > MAX_NODES // 8:
            raise NotFusable(f"with {size} parameters it is faster in torch")
        values = self._in_a_row(at.DATA + width, list(shapes.values()), self._dtype)
        model = with_values(dynamics.model, dict(zip(shapes, values, strict=True)))
        self._dynamics = dataclasses.replace(dynamics, model=model, params={})
        self._after_parameters = at.DATA + width + size
        self.step = functools.cache(self._step)
        self.event = functools.cache(self._event)
        self.sense = functools.cache(self._sense)

    def _scalars(self, slot: int, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
        values = np.array([self._graph.scalar(slot + i) for i in range(math.prod(shape))], object)
        return self._tracer.stand_in(values.reshape(shape), dtype or self._dtype)

    def _in_a_row(
        self, slot: int, shapes: Sequence[Sequence[int]], dtype: torch.dtype
    ) -> list[Tensor]:
        """Constants of a case, in the order in which the driver lays them out."""
        starts = np.cumsum([slot, *map(math.prod, shapes)]).tolist()
        return [
            self._scalars(start, shape, dtype) for start, shape in zip(starts, shapes, strict=False)
        ]

    def _time(self) -> Tensor:
        return self._scalars(at.TIME, (1,), self._t_dtype)

    def _particles(self, array: int, rows: int, first: int = 0) -> Tensor:
        real = DTYPES[self._dtype]
        mine = [self._graph.lane(array, first + row, real) for row in range(rows)]
        values = np.array([mine, [self._graph.node("foreign", real)] * rows], dtype=object)
        return self._tracer.stand_in(values.reshape(1, 1, 2, rows), self._dtype)

    def _program(
        self,
        role: Hashable,
        function: Callable[[], Sequence[Tensor]],
        finish: Callable[[list[Value]], Program],
    ) -> Program:
        """Trace `function`, unless it does just what one in the same `role` did before.

        `finish` gets the first particle's part of its results, `(1, 1, 2)` or `(1, 1, 2, rows)`.
        """
        with torch.no_grad(), unchecked():
            digest = fingerprint(self._tracer, function)
            known = _TRACED.get((role, self._dtype, digest))
            if known is None:
                try:
                    with self._tracer.recording():
                        results = function()
                    parts = [self._tracer.read(result, self._dtype)[0, 0, 0] for result in results]
                    known = finish([value for part in parts for value in np.atleast_1d(part)])
                except NotFusable as error:
                    known = str(error)
                if digest is not None:
                    _TRACED.put((role, self._dtype, digest), known)
        if isinstance(known, str):
            raise NotFusable(known)
        return known

    def _into(self, array: int, function: Callable[[], Tensor]) -> Program:
        def finish(rows: list[Value]) -> Program:
            return build(self._graph, {(array, i): value for i, value in enumerate(rows)})

        return self._program(array, lambda: [function()], finish)

    def _step(self, scheme: str) -> Program:
        """States in array 0, moved in place by the standard normals in array 1."""
        dynamics, t = self._dynamics, self._time()
        x, z = self._particles(0, self._dim), self._particles(1, dynamics.noise_dim)
        dt, root = self._scalars(at.STEP, _EACH_CASE), self._scalars(at.ROOT, _EACH_CASE)
        return self._into(0, lambda: SCHEMES[scheme](dynamics, t, x, dt, z * root))

    def _jump_shapes(self, sides: int) -> list[tuple[int, ...]]:
        size = self._dynamics.jump_dim
        return [(1,), (1, sides), (1, sides, size)] if size else []

    def _event(self, sides: int) -> Program:
        """States in array 0 and clocks in 1, moved in place by the normals and uniforms in 2."""
        dynamics, dim = self._dynamics, self._dim
        jumps = levy.Jumps(
            *self._in_a_row(self._after_parameters, self._jump_shapes(sides), torch.float64)
        )
        states = [self._particles(0, dim, side * dim) for side in range(sides)]
        clock = self._particles(1, levy.clock_width(dynamics, sides))
        z = self._particles(2, dynamics.noise_dim)
        u = self._particles(2, levy.uniforms_needed(dynamics), dynamics.noise_dim)
        h, stop = self._scalars(at.STEP, _EACH_CASE), self._scalars(at.STOP, _EACH_CASE)
        grid = [self._scalars(slot, _EACH_CASE, self._t_dtype) for slot in (at.TIME, at.STEP)]
        time_at = functools.partial(levy.particle_time, *grid)

        def event() -> list[Tensor]:
            try:
                size = levy.draw_sizes(dynamics, jumps.threshold[:, 0], u)
            except NotImplementedError:
                raise NotFusable("the law of its jump sizes has no inverse CDF") from None
            parts = levy.split_clock(clock, dynamics, sides)
            moved, parts = levy.next_event(
                dynamics, jumps, states, parts, time_at, h, stop, z, u, size
            )
            return [*moved, *parts, parts[0] < stop]

        def finish(rows: list[Value]) -> Program:
            outputs = {(0, i): value for i, value in enumerate(rows[: sides * dim])}
            outputs |= {(1, i): value for i, value in enumerate(rows[sides * dim : -1])}
            return build(self._graph, outputs, {at.UNFINISHED: summed(rows[-1])})

        return self._program(("event", sides, dim), event, finish)

    def _sense(self, sides: int) -> Program:
        """Adds one step of a path to the log-potentials in array 1, for the states in array 0."""
        shapes = [*self._jump_shapes(sides), (1, self._width)]
        scale = self._in_a_row(self._after_parameters, shapes, self._dtype)[-1]
        x, so_far, t = self._particles(0, self._dim), self._particles(1, 1)[..., 0], self._time()
        dy, dt = self._scalars(at.DATA, (1, self._width)), self._scalars(at.STEP, _EACH_CASE)
        return self._into(1, lambda: so_far + sensor_term(self._dynamics, t, x, dt, dy, scale))

    @functools.cached_property
    def weigh(self) -> Program:
        """Log-potentials into array 2, from the states in array 0 and the previous ones in 1."""
        x, previous = self._particles(0, self._dim), self._particles(1, self._dim)
        t, y = self._time(), self._scalars(at.DATA, (1, self._width))
        return self._into(2, lambda: self._dynamics.log_weight(t, previous, x, y))

    @functools.cached_property
    def summarise(self) -> Program:
        """`standard.summarise`, of the functional of the states in array 0."""
        x = self._particles(0, self._dim)
        finish = functools.partial(standard.summarise, self._graph, DTYPES[self._dtype])
        return self._program("summarise", lambda: [self._dynamics.values(x)], finish)
