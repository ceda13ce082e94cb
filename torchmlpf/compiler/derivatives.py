"""Differentiates a graph in forward mode: each value gets a *tangent*, which is another value.

A tangent that is zero whatever the inputs is `None`, and so costs nothing. A branch that is not
taken leaves no trace in a tangent, even if it is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from ..errors import NotFusable
from . import functions as f
from . import special
from .graph import FLOATS, INPUTS, Graph, Value, ancestry
from .operations import POINTWISE

_ROOT_PI = math.sqrt(math.pi)
_sigmoid = POINTWISE["sigmoid"]


def _of_power(y: Value, base: Value, n: Value) -> tuple[Value, Value]:
    lower = y.like(n.detail - 1) if n.op == "constant" else n - 1
    in_base = n.equals(0).select(0.0, n * f.power(base, lower))
    return in_base, base.equals(0).select(0.0, y * f.log(base))


def _of_xlog(x: Value, logarithm: Value, argument: Value) -> tuple[Value, Value]:
    is_zero = x.equals(0)
    return (is_zero & (argument <= 0)).select(0.0, logarithm), is_zero.select(0.0, x / argument)


# Each rule takes the result and the arguments, and gives the partial derivative in each argument.
# The names are those of nodes, of functions marked `primitive`, and of the C library.
_PARTIALS: dict[str, Callable[..., Sequence[Any]]] = {
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -y * (1 / b)),
    "sqrt": lambda y, x: [0.5 / y],
    "exp": lambda y, x: [y],
    "exp2": lambda y, x: [y * math.log(2)],
    "expm1": lambda y, x: [y + 1],
    "log": lambda y, x: [1 / x],
    "log2": lambda y, x: [(1 / math.log(2)) / x],
    "log10": lambda y, x: [(1 / math.log(10)) / x],
    "log1p": lambda y, x: [1 / (x + 1)],
    "pow": _of_power,
    "real_power": _of_power,
    "xlogy": lambda _, x, y: _of_xlog(x, f.log(y), y),
    "xlog1py": lambda _, x, y: _of_xlog(x, f.log1p(y), y + 1),
    "logaddexp": lambda y, a, b: (f.exp(a - y), f.exp(b - y)),
    "sigmoid": lambda y, x: [y * (1 - y)],
    "softplus": lambda y, x: [_sigmoid(x)],
    "sin": lambda y, x: [f.cos(x)],
    "cos": lambda y, x: [-f.sin(x)],
    "tanh": lambda y, x: [1 - y * y],
    "asin": lambda y, x: [1 / f.sqrt(1 - x * x)],
    "acos": lambda y, x: [-1 / f.sqrt(1 - x * x)],
    "atan": lambda y, x: [1 / (1 + x * x)],
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "asinh": lambda y, x: [1 / f.sqrt(x * x + 1)],
    "acosh": lambda y, x: [1 / f.sqrt(x * x - 1)],
    "atanh": lambda y, x: [1 / (1 - x * x)],
    "hypot": lambda y, a, b: (a / y, b / y),
    "fmod": lambda y, a, b: (1.0, ((y - a) / b).apply("rint")),
    "erf": lambda y, x: [f.exp(-x * x) * (2 / _ROOT_PI)],
    "erfc": lambda y, x: [f.exp(-x * x) * (-2 / _ROOT_PI)],
    "erfcx": lambda y, x: [x * y * 2 - 2 / _ROOT_PI],
    "erfinv": lambda y, x: [f.exp(y * y) * (_ROOT_PI / 2)],
    "ndtri": lambda y, x: [f.exp(y * y * 0.5) * math.sqrt(2 * math.pi)],
    "log_ndtr": lambda y, x: [math.sqrt(2 / math.pi) / special.erfcx(x * -math.sqrt(0.5))],
    "lgamma": lambda y, x: [special.digamma(x)],
    "digamma": lambda y, x: [special.polygamma(x.like(1), x)],
}
# These have a finite value where a partial derivative has none, as at a state clamped to 0. A
# tangent of 0 stays 0 there.
_SINGULAR = frozenset(
    "sqrt pow real_power logaddexp asin acos acosh atan2 hypot erfinv ndtri".split()
)
_FLAT = frozenset("floor ceil trunc rint lookup".split())
_MAY_STEP = _FLAT | {"select", "fabs", "fmod", "atan2"}


def _as_call(node: Value) -> tuple[str, tuple[Value, ...]]:
    """Return the name of the function that gave a value, and that function's arguments."""
    plain = node.detail if node.op == "libm" else node.op, node.args
    return node.graph.primitives.get(node.index, plain)


def _moving_arguments(node: Value) -> Sequence[Value]:
    """List the arguments through which a small change reaches a value."""
    name, args = _as_call(node)
    return () if name in _FLAT else [arg for arg in args if arg.dtype in FLOATS]


def moving_inputs(result: Value) -> list[Value]:
    """List the inputs in which the derivative of `result` may not be zero."""
    return [node for node in ancestry([result], _moving_arguments) if node.op in INPUTS]


def may_step(results: Sequence[Value], moves: Callable[[Value], bool]) -> bool:
    """Tell whether the `results` compare or round anything made from an input that `moves`."""
    for node in ancestry(results, _moving_arguments):
        name, args = _as_call(node)
        deciding = [a for a in args if a.dtype not in FLOATS] or args * (name in _MAY_STEP)
        if any(n.op in INPUTS and moves(n) for n in ancestry(deciding, lambda n: n.args)):
            return True
    return False


def copied(
    results: Sequence[Value], graph: Graph, changed: Callable[[Value], Value | None] | None = None
) -> list[Value]:
    """Copy values into another graph. `changed` may give what an input is to be replaced by."""
    new: dict[int, Value] = {}
    for node in ancestry(results, lambda node: (*node.args, *_as_call(node)[1])):
        if node.op == "lookup":
            graph.tables[node.detail] = node.graph.tables[node.detail]
        args = (new[arg.index] for arg in node.args)
        other = changed(node) if changed and node.op in INPUTS else None
        if other is None:
            other = graph.node(node.op, node.dtype, *args, detail=node.detail)
        new[node.index] = other
        if node.index in node.graph.primitives:
            name, inner = node.graph.primitives[node.index]
            graph.primitives[other.index] = name, tuple(new[arg.index] for arg in inner)
    return [new[result.index] for result in results]


class Tangents:
    """Makes the tangents of some `results`, for one direction after another."""

    def __init__(self, results: Sequence[Value]) -> None:
        self._results, self._nodes = results, ancestry(results, _moving_arguments)
        self._partials: dict[int, Sequence[Any]] = {}

    def __call__(self, seed: Callable[[Value], Value | None]) -> list[Value | None]:
        """Return the results' tangents, where `seed` gives that of an input."""
        found: dict[int, Value | None] = {}
        for node in self._nodes:
            if node.op in INPUTS:
                found[node.index] = seed(node)
                continue
            name, args = _as_call(node)
            given = [found.get(arg.index) for arg in args]
            moves = node.dtype in FLOATS and name not in _FLAT and given.count(None) < len(given)
            found[node.index] = self._of(node, name, args, given) if moves else None
        return [found[result.index] for result in self._results]

    def _of(self, y: Value, name: str, args: Sequence[Value], given: list[Value | None]) -> Value:
        d = [y.like(0) if tangent is None else tangent for tangent in given]
        if name in ("add", "sub"):
            return d[0] + d[1] if name == "add" else -d[1] if given[0] is None else d[0] - d[1]
        if name in ("neg", "cast"):
            return -d[0] if name == "neg" else d[0].to(y.dtype)
        if name == "select":
            return args[0].select(d[1], d[2])
        if name == "fabs":  # At 0 it takes the side that the branches built on it take.
            return (args[0] < 0).select(-d[0], d[0])
        if name in ("maximum", "minimum"):
            return (args[0] < args[1] if name == "maximum" else args[1] < args[0]).select(*d[::-1])
        if name not in _PARTIALS:
            raise NotFusable(f"it has no rule for the derivative of {name}")
        if y.index not in self._partials:
            self._partials[y.index] = _PARTIALS[name](y, *args)
        total = y.like(0)
        for partial, tangent in zip(self._partials[y.index], given, strict=True):
            if tangent is not None:
                term = tangent * partial
                total = total + (tangent.equals(0).select(0.0, term) if name in _SINGULAR else term)
        return total
