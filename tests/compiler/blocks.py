"""Calls the fused engine's compiled programs on arrays, with no kernel around them."""

import ctypes

import numpy as np
import torch

from torchmlpf.compiler.cpu.block import ARRAYS, BlockGraph
from torchmlpf.compiler.cpu.programs import build
from torchmlpf.compiler.derivatives import Tangents, copied
from torchmlpf.compiler.graph import FOREIGN
from torchmlpf.compiler.tracer import DTYPES, Tracer


def run(program, scalars, *arrays):
    """Run a program on contiguous arrays of shape `(rows, count)`."""
    count, spare = arrays[0].shape[1], [0, 0] * (ARRAYS - len(arrays))
    places = [number for array in arrays for number in (array.ctypes.data, count)]
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * (2 + 2 * ARRAYS))(program.address)
    function(count, scalars.ctypes.data, *places, *spare)


def call(graph, outputs, rows, dtype):
    """The values `outputs`, `(m, n)`, for the `rows`, `(k, n)`, that `graph.lane(0, k)` reads."""
    program = build(graph, {(1, i): value for i, value in enumerate(outputs)})
    count = rows.shape[1]
    padded = np.ascontiguousarray(np.pad(rows, [(0, 0), (0, -count % 64)], mode="edge"))
    out = np.empty((len(outputs), padded.shape[1]), dtype)
    run(program, np.zeros(1), padded, out)
    return out[:, :count]


def evaluate(function, *arrays):
    """A function of symbolic values, on arrays of one floating dtype."""
    rows, graph = np.stack(arrays), BlockGraph()
    values = [graph.lane(0, i, f"f{8 * rows.itemsize}") for i in range(len(rows))]
    return call(graph, [function(*values)], rows, rows.dtype)[0]


def traced(function, x, direction=None):
    """A function of tensors `(n, dim)`, traced on one particle and then run on all of `x`.

    With a `direction` of `dim` numbers, it is the function's derivative along it.
    """
    tracer, real = Tracer(BlockGraph()), DTYPES[x.dtype]
    mine = [tracer.graph.lane(0, i, real) for i in range(x.shape[1])]
    other = [tracer.graph.element(FOREIGN, real)] * x.shape[1]
    stand_in = torch.full((2, len(mine)), torch.nan, dtype=x.dtype)
    tracer.write(stand_in, np.array([mine, other], dtype=object))
    with torch.no_grad(), tracer.recording():
        result = function(stand_in)
    outputs = np.ravel(tracer.read(result, x.dtype)[0]).tolist()
    graph = tracer.graph
    if direction is not None:
        outputs = copied(outputs, graph := BlockGraph())
        found = Tangents(outputs)(lambda lane: lane.like(direction[lane.detail[1]]))
        outputs = [graph.constant(0, real) if value is None else value for value in found]
    out = call(graph, outputs, x.numpy().T, x.numpy().dtype)
    return torch.from_numpy(out.T.copy()).reshape(len(x), *result.shape[1:])
