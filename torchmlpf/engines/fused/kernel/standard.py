"""These programs are the same for every model. `real` is always the dtype of the states."""

from __future__ import annotations

import functools
import math

import numpy as np

from ....compiler import functions
from ....compiler.cpu.block import LANES, BlockGraph
from ....compiler.cpu.programs import Program, build
from ....compiler.graph import Value
from ....compiler.operations import POINTWISE
from ....resampling.hilbert import curve_shape, hilbert_index
from . import generator
from . import layout as at


def _seed(graph: BlockGraph) -> list[Value]:
    """Seed each lane by Philox, from a counter of the lane, call, block, interval and filter."""
    slots = (at.DRAW, at.STREAM, at.INTERVAL, at.FILTER, at.KEY_LOW, at.KEY_HIGH)
    call, stream, interval, number, *key = (graph.scalar(slot).to("i64") for slot in slots)
    # Streams are numbered below 2^24, which leaves their top byte for a long count's overflow.
    words = [(call << 4) + graph.lane_number(), stream ^ (call >> 28 << 24), interval, number]
    return generator.philox(words, key)


@functools.cache
def draw_normals(real: str) -> Program:
    """Build the program that fills four rows with standard normals."""
    graph = BlockGraph()
    return build(graph, {(0, i): z.to(real) for i, z in enumerate(generator.normals(_seed(graph)))})


@functools.cache
def draw_uniforms(real: str) -> Program:
    """Build the program that fills four rows with uniform numbers."""
    graph = BlockGraph()
    words = generator.xoshiro(_seed(graph), 4)
    return build(graph, {(0, i): generator.uniform(word, real) for i, word in enumerate(words)})


@functools.cache
def generators() -> np.ndarray:
    """Return a lattice's generators: the golden ratio, and then the square roots of primes.

    No whole numbers combine these to 0, so any few axes are filled evenly.
    """
    primes = [n for n in range(2, 400) if all(n % d for d in range(2, n)) and n != 5]
    return np.array([(5**0.5 - 1) / 2, *np.sqrt(primes[: at.AXES - 1]) % 1])


@functools.cache
def lattice(real: str) -> Program:
    """Build the program that draws each particle's sum of normals over `LEFT` steps, in array 0.

    The quantiles are the multiples of a generator, under one uniform shift. Each particle's
    sum has the right law, and neighbours' sums cover that law evenly. Along a sorted cloud this is
    the array-RQMC of L'Ecuyer, Lécot and Tuffin, "A randomized quasi-Monte Carlo simulation method
    for Markov chains"; see also Gerber and Chopin, "Sequential quasi Monte Carlo".
    """
    graph = BlockGraph()
    root = functions.sqrt(graph.scalar(at.LEFT)).to(real)
    z = generator.normal_quantile(_lattice_word(graph, 0)).to(real)
    # Two vectors at once hide the quantile's latency. The second may spill into unused noise.
    return build(graph, {(0, 0): z * root}, lanes=2 * LANES)


@functools.cache
def lattice_steps(real: str) -> Program:
    """Build the program that fills two rows with standard normals, from two axes of the lattice."""
    graph = BlockGraph()
    radius, angle = (_lattice_word(graph, axis) for axis in range(2))
    pair = generator.normal_pair(generator.squared_radius(radius), angle)
    return build(graph, {(0, i): z.to(real) for i, z in enumerate(pair)})


def _lattice_word(graph: BlockGraph, axis: int) -> Value:
    """Return each particle's coordinate on an axis, as a fraction of 2^32."""
    slots = at.GENERATORS + axis, at.OFFSETS + axis
    stride, shift = ((graph.scalar(slot) * 2.0**32).to("i64").to("i32") for slot in slots)
    return (graph.scalar(at.FIRST).to("i32") + graph.position()) * stride + shift


@functools.cache
def bridge(real: str) -> Program:
    """Build the program that takes one step of a Brownian bridge.

    It conditions the normals in array 1 on their sum in array 0 over the `LEFT` steps that remain,
    and subtracts them from that sum.
    """
    graph = BlockGraph()
    rest, share = graph.lane(0, 0, real), 1 / graph.scalar(at.LEFT)
    z = rest * share.to(real) + functions.sqrt(1 - share).to(real) * graph.lane(1, 0, real)
    return build(graph, {(0, 0): rest - z, (1, 0): z})


@functools.cache
def add(real: str) -> Program:
    """Build the program that adds array 1 to array 0."""
    graph = BlockGraph()
    return build(graph, {(0, 0): graph.lane(0, 0, real) + graph.lane(1, 0, real)})


@functools.cache
def reweigh(real: str, dim: int, sides: int, joint: str | None) -> Program:
    """Build the program that adds the log-potentials in array 1 to the log-weights in array 0.

    A particle that is not finite gets weight zero. The program also finds the largest log-weight of
    each channel (fine, coarse, joint), and counts the particles that each side lost in this way.
    """
    graph = BlockGraph()
    resampled = graph.scalar(at.RESAMPLED) > 0
    exists = graph.position() < graph.scalar(at.LIVING).to("i32")
    old = [graph.lane(0, sides * dim + channel, real) for channel in range(sides + bool(joint))]
    carried, potentials, totals = [], [], {}
    for channel, own in enumerate(old):
        weight = resampled.select(own - old[2] if joint else 0.0, own)
        shift = graph.scalar(at.SHIFTS + channel).to(real)
        carried.append(exists.select(weight - shift, -math.inf))
    for side in range(sides):
        potential = graph.lane(1, side, real)
        finite, living = potential < math.inf, carried[side] > -math.inf
        for axis in range(dim):
            finite = finite & (abs(graph.lane(0, side * dim + axis, real)) < math.inf)
        totals[at.LOSSES + side] = graph.summed((~finite & living).to(real))
        if side == 0:
            totals[at.DEATHS] = graph.summed((potential.equals(-math.inf) & living).to(real))
        potentials.append(finite.select(potential, -math.inf))
    if joint:
        fine, coarse = potentials
        mean = POINTWISE["logaddexp"](fine, coarse) - math.log(2)
        potentials.append(functions.maximum(fine, coarse) if joint == "max" else mean)
    new = [weight + potential for weight, potential in zip(carried, potentials, strict=True)]
    totals |= {at.TOPS + channel: graph.largest(weight) for channel, weight in enumerate(new)}
    return build(graph, {(0, sides * dim + c): weight for c, weight in enumerate(new)}, totals)


def weighted_sums(
    graph: BlockGraph, weight: Value, values: list[Value], first: int
) -> dict[int, tuple[str, Value]]:
    """Return totals of the weighted distance and squared distance of each value from a centre.

    Each value has three slots from `first` on: its centre, and the two sums. A value of weight zero
    may be NaN.
    """
    totals = {}
    for j, value in enumerate(values):
        slot = first + 3 * j
        distance = (weight > 0).select(value, 0.0).to("f64") - graph.scalar(slot)
        term = weight.to("f64") * distance
        totals[slot + 1], totals[slot + 2] = graph.summed(term), graph.summed(term * distance)
    return totals


def summarise(graph: BlockGraph, real: str, values: list[Value]) -> Program:
    """Build the program that turns the log-weights in array 1 into weights in array 2.

    Its scalars are a block's summary: the sums of the weights, of their squares, and of `values`.
    """
    top = graph.scalar(at.TOP)
    weight = functions.exp(graph.lane(1, 0, real) - (top > -math.inf).select(top, 0.0).to(real))
    wide = weight.to("f64")
    totals = {at.SUM: graph.summed(wide), at.SQUARES: graph.summed(wide * wide)}
    totals |= weighted_sums(graph, weight, values, at.MOMENTS)
    return build(graph, {(2, 0): wide}, totals, lanes=8, results=values)


@functools.cache
def share() -> Program:
    """Build the program that splits the scaled weights in array 0 for the maximal coupling.

    Array 2 gets two rows: their common part with the scaled weights in array 1, and the residual.
    """
    graph = BlockGraph()
    mine, theirs = (graph.lane(i, 0, "f64") * graph.scalar(at.FACTORS + i) for i in range(2))
    more = theirs < mine
    return build(
        graph, {(2, 0): more.select(theirs, mine), (2, 1): more.select(mine - theirs, 0.0)}
    )


@functools.cache
def frame(real: str, dim: int) -> Program:
    """Build the program that sums the moments of the states in array 0, weighted by array 1."""
    graph = BlockGraph()
    states = [graph.lane(0, axis, real) for axis in range(curve_shape(dim)[0])]
    return build(graph, {}, weighted_sums(graph, graph.lane(1, 0, "f64"), states, 0))


@functools.cache
def curve(real: str, dim: int) -> Program:
    """Build the program that maps states to sort keys below 2^24, on the line or a Hilbert curve.

    Its scalars are the moments that `frame` found for each axis of the curve.
    """
    graph = BlockGraph()
    axes, bits = curve_shape(dim)
    cells = []
    for axis in range(axes):
        centre, square = graph.scalar(3 * axis + 1), graph.scalar(3 * axis + 2)
        variance = abs(square - centre * centre) + 1e-15 * square
        z = (graph.lane(0, axis, real) - centre.to(real)) * (0.5 / functions.sqrt(variance)).to(
            real
        )
        cell = ((z / (abs(z) + 1) + 1) * 2.0 ** (bits - 1)).to("f32")
        cell = (cell < 2**bits - 1).select(cell, 2**bits - 1)  # NaN goes last.
        cells.append(cell.apply("truncate", dtype="i32"))
    place = cells[0] if axes == 1 else hilbert_index(cells, bits) << (24 - axes * bits)
    return build(graph, {(1, 0): place})
