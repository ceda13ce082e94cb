"""The functions that the kernel calls. Those of the model are traced from the tensor engine's own
code, so schemes, densities and jumps are written once."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...context import unchecked
from ...errors import NotFusable
from ...model import with_values
from ...resampling.hilbert import curve_shape, hilbert_index
from ...sde import jumps as levy
from ...sde.dynamics import Dynamics
from ...sde.schemes import SCHEMES, sensor_term
from . import functions, layout
from .emit import Program, build
from .graph import MAX_NODES, Graph, Value
from .philox import normal_pair, philox, uniform
from .tracer import DTYPES, Tracer


def _words(graph: Graph) -> list[Value]:
    slots = (layout.STREAM, layout.INTERVAL, layout.FILTER, layout.KEY_LOW, layout.KEY_HIGH)
    stream, interval, run, *key = (graph.scalar(slot).to("i64") for slot in slots)
    position = graph.scalar(layout.POSITION).to("i64") + graph.position()
    # Streams are numbered below 2^24, which leaves their top byte for a long position's overflow.
    return philox([position, stream ^ ((position >> 32) << 24), interval, run], key)


@functools.cache
def draw_normals(real: str) -> Program:
    """Four rows of standard normals."""
    graph = Graph()
    a, b, c, d = _words(graph)
    normals = (*normal_pair(a, b), *normal_pair(c, d))
    return build(graph, {(0, i): z.to(real) for i, z in enumerate(normals)}, layout.RANDOM_LANES)


@functools.cache
def draw_uniforms(real: str) -> Program:
    """Four rows of uniform numbers."""
    graph = Graph()
    rows = {(0, i): uniform(word, real) for i, word in enumerate(_words(graph))}
    return build(graph, rows, layout.RANDOM_LANES)


@functools.cache
def exponentiate(real: str) -> Program:
    """Log-weights to weights, less the scalar `SHIFT`."""
    graph = Graph()
    shifted = graph.lane(0, 0, real) - graph.scalar(layout.SHIFT).to(real)
    return build(graph, {(1, 0): functions.exp(shifted)})


@functools.cache
def curve(real: str, dim: int) -> Program:
    """States to places from 0 to 2^24 along the line or a Hilbert curve.

    The scalars are each axis's centre and inverse scale.
    """
    graph = Graph()
    axes, bits = curve_shape(dim)
    cells = []
    for axis in range(axes):
        centre, inverse = (graph.scalar(2 * axis + i).to(real) for i in range(2))
        z = (graph.lane(0, axis, real) - centre) * inverse
        cell = (z / (abs(z) + 1) + 1) * 2.0 ** (bits - 1)
        cells.append((cell < 2**bits).select(cell, 2**bits - 1))  # NaN goes last
    if axes == 1:
        return build(graph, {(1, 0): cells[0]})
    place = hilbert_index([cell.to("i32") for cell in cells], bits) << (24 - axes * bits)
    return build(graph, {(1, 0): place.to(real)})


def arguments(dynamics: Dynamics) -> dict[str, Tensor]:
    """The model's tensors that a program takes as arguments, so that new values compile nothing."""
    return {name: value for name, value in dynamics.tensors().items() if value.is_floating_point()}


class _Trace:
    """Stand-ins for one call of a model: one case, one replicate, and two particles.

    The second particle is there to show whether the first one's result depends on it.
    """

    def __init__(self, dynamics: Dynamics, width: int, t_dtype: torch.dtype) -> None:
        self.tracer = Tracer()
        self.dtype, self.t_dtype = dynamics.dtype, t_dtype
        self._next_slot = layout.ROW_OF_DATA + width
        shapes = {
            name: value.shape[1:] if name in dynamics.params else value.shape
            for name, value in arguments(dynamics).items()
        }
        size = sum(shape.numel() for shape in shapes.values())
        if size > MAX_NODES // 8:
            raise NotFusable(f"with {size} parameters it is faster in torch")
        values = {name: self.constants(shape, self.dtype) for name, shape in shapes.items()}
        model = with_values(dynamics.model, values)
        self.dynamics = dataclasses.replace(dynamics, model=model, params={})

    def scalars(self, slot: int, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
        values = [self.tracer.graph.scalar(slot + i) for i in range(int(np.prod(shape)))]
        return self.tracer.stand_in(
            np.array(values, dtype=object).reshape(shape), dtype or self.dtype
        )

    def constants(self, shape: Sequence[int], dtype: torch.dtype = torch.float64) -> Tensor:
        """The next few of the case's constants, in the order in which the driver lays them out."""
        tensor = self.scalars(self._next_slot, shape, dtype)
        self._next_slot += tensor.numel()
        return tensor

    def time(self) -> Tensor:
        return self.scalars(layout.TIME, (1,), self.t_dtype)

    def particles(self, group: int, rows: int, first: int = 0) -> Tensor:
        graph, real = self.tracer.graph, DTYPES[self.dtype]
        mine = [graph.lane(group, first + row, real) for row in range(rows)]
        values = np.array([mine, [graph.node("foreign", real)] * rows], dtype=object)
        return self.tracer.stand_in(values.reshape(1, 1, 2, rows), self.dtype)

    def compile(self, group: int, function: Callable[[], Sequence[Tensor]]) -> Program:
        """Its results, `(1, 1, 2)` or `(1, 1, 2, rows)`, go one below another into one array."""
        with torch.no_grad(), unchecked(), self.tracer.recording():
            results = function()
        rows: list[Any] = []
        for result in results:
            rows += np.atleast_1d(self.tracer.read(result, self.dtype)[0, 0, 0]).tolist()
        return build(self.tracer.graph, {(group, i): value for i, value in enumerate(rows)})


class ModelPrograms:
    """The programs of one model, each traced when it is first needed."""

    def __init__(self, dynamics: Dynamics, width: int, t_dtype: torch.dtype) -> None:
        self._trace = functools.partial(_Trace, dynamics, width, t_dtype)
        self._dim, self._width = dynamics.dim, width
        self._moves: dict[str | int, Program] = {}

    def step(self, scheme: str) -> Program:
        """States in array 0, moved in place by the standard normals in array 1."""
        if scheme not in self._moves:
            trace = self._trace()
            x, z = trace.particles(0, self._dim), trace.particles(1, trace.dynamics.noise_dim)
            dt, root = (trace.scalars(slot, (1, 1, 1, 1)) for slot in (layout.STEP, layout.ROOT))
            t, move = trace.time(), SCHEMES[scheme]
            self._moves[scheme] = trace.compile(
                0, lambda: [move(trace.dynamics, t, x, dt, z * root)]
            )
        return self._moves[scheme]

    def event(self, sides: int) -> Program:
        """States and clocks in array 0, moved in place by normals in 1 and uniforms in 2."""
        if sides not in self._moves:
            trace = self._trace()
            dynamics, dim = trace.dynamics, self._dim
            jumps = levy.Jumps(
                *map(trace.constants, [(1,), (1, sides), (1, sides, dynamics.jump_dim)])
            )
            states = [trace.particles(0, dim, side * dim) for side in range(sides)]
            clock = trace.particles(0, levy.clock_width(dynamics, sides), sides * dim)
            z, u = (
                trace.particles(1, dynamics.noise_dim),
                trace.particles(2, levy.uniforms_needed(dynamics)),
            )
            h, stop = (trace.scalars(slot, (1, 1, 1, 1)) for slot in (layout.STEP, layout.STOP))
            start, wide_h = (
                trace.scalars(s, (1, 1, 1, 1), trace.t_dtype) for s in (layout.TIME, layout.STEP)
            )

            def event() -> list[Tensor]:
                try:
                    size = levy.draw_sizes(dynamics, jumps.threshold[:, 0], u)
                except NotImplementedError:
                    raise NotFusable("the law of its jump sizes has no inverse CDF") from None
                time_at = functools.partial(levy.particle_time, start, wide_h)
                parts = levy.split_clock(clock, dynamics, sides)
                moved, parts = levy.next_event(
                    dynamics, jumps, states, parts, time_at, h, stop, z, u, size
                )
                return moved + parts

            self._moves[sides] = trace.compile(0, event)
        return self._moves[sides]

    def sense(self, skip: int) -> Program:
        """Adds one step of a path to the log-potentials in array 1, for the states in array 0.

        The noise's scale comes after `skip` constants that concern jumps.
        """
        key = f"sense {skip}"
        if key not in self._moves:
            trace = self._trace()
            trace.constants((skip,))
            x, so_far = trace.particles(0, self._dim), trace.particles(1, 1)
            dy, dt = (
                trace.scalars(layout.ROW_OF_DATA, (1, self._width)),
                trace.scalars(layout.STEP, (1, 1, 1, 1)),
            )
            t, scale = trace.time(), trace.constants((1, self._width), trace.dtype)
            self._moves[key] = trace.compile(
                1, lambda: [so_far[..., 0] + sensor_term(trace.dynamics, t, x, dt, dy, scale)]
            )
        return self._moves[key]

    @functools.cached_property
    def weigh(self) -> Program:
        """Log-potentials into array 2, from the states in array 0 and the previous ones in 1."""
        trace = self._trace()
        x, previous = trace.particles(0, self._dim), trace.particles(1, self._dim)
        t, y = trace.time(), trace.scalars(layout.ROW_OF_DATA, (1, self._width))
        return trace.compile(2, lambda: [trace.dynamics.log_weight(t, previous, x, y)])

    @functools.cached_property
    def evaluate(self) -> Program:
        """The functional into array 1, from the states in array 0."""
        trace = self._trace()
        x = trace.particles(0, self._dim)
        return trace.compile(1, lambda: [trace.dynamics.values(x)])
