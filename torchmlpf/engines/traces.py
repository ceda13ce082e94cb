"""Keeps traced models from one call to the next, for as long as the model does the same thing."""

from __future__ import annotations

import dataclasses
import hashlib
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..context import unchecked
from ..model import named_tensors
from ..sde.motion import time_dtype
from .rung import Problem

_KEPT = 8


@dataclasses.dataclass
class Traced:
    """What came of tracing a model: the fused engine, or why there is none."""

    fused: Any = None
    obstacle: str | None = None


class Traces:
    """The last few `Traced`, by fingerprint. A copy starts empty, as machine code is in it."""

    def __init__(self) -> None:
        self._kept: dict[bytes, Traced] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Callable[[], Traces], tuple[()]]:
        return Traces, ()

    def of(self, problem: Problem) -> Traced:
        try:
            key = fingerprint(problem)
        except RuntimeError:  # the model refuses the stand-in state, so it is traced each time
            return Traced()
        with self._lock:
            traced = self._kept[key] = self._kept.pop(key, Traced())
            if len(self._kept) > _KEPT:
                del self._kept[next(iter(self._kept))]
        return traced


def fingerprint(problem: Problem) -> bytes:
    """A digest of every torch call that the model makes, and of the constants that go into them.

    The values of the model's own floating-point tensors are left out, as a program takes them as
    arguments. A changed flag, global, table or submodule changes the digest.
    """
    series, dynamics = problem.series, problem.dynamics
    single = dataclasses.replace(dynamics, model=dynamics.case(0), params={})
    x = torch.ones(1, 1, 2, dynamics.dim, dtype=dynamics.dtype)
    t = torch.tensor([series.times[0, 1]], dtype=time_dtype(x.dtype, series.times, series.step))
    y, each = x.new_ones(1, series.width), t.expand(1, 1, 2, 1) if dynamics.jump_dim else t
    own = {name: value for name, value in single.tensors().items() if value.is_floating_point()}
    log = _Log([x, t, y, each, *own.values()])
    sizes = dynamics.noise_dim, dynamics.jump_dim, dynamics.jump_matrix, dynamics.rests
    log.add([list(own), sizes, dynamics.general, dynamics.reads_data, series.is_path])
    # TorchScript hides its calls, and reads its own tensors whatever it is handed.
    for part in single.model.modules():
        if isinstance(part, torch.jit.ScriptModule):
            log.add([repr(part), [value.detach() for value in named_tensors(part).values()]])
    with torch.no_grad(), unchecked(), log:
        results = [single.drift(each, x), single.values(x)]
        results.append(single.sensor(t, x) if series.is_path else single.log_weight(t, x, x, y))
        if dynamics.noise_dim:
            results.append(single.diffusion(each, x))
        if dynamics.jump_dim:
            measure: Any = single.model.measure
            results.append(single.jump(each, x))
            half = x.new_full((1, measure.uniforms), 0.5)
            with suppress(NotImplementedError):  # a law that can only be sampled
                results.append(measure.sizes(half[0, 0], half))
    log.add(results)
    return log.digest.digest()


class _Log(TorchFunctionMode):
    """Tensors that are given, or made on the way, count by their number; others by their value."""

    def __init__(self, given: list[Tensor]) -> None:
        super().__init__()
        self.digest = hashlib.blake2b()
        self._numbers: dict[int, int] = {}
        self._alive: list[Tensor] = []  # so that no id is used twice
        self._know(given)
        self.add([(tuple(tensor.shape), tensor.dtype) for tensor in given])

    def _know(self, value: Any) -> None:
        for part in value if isinstance(value, (list, tuple)) else [value]:
            if isinstance(part, Tensor):
                self._numbers[id(part)] = len(self._alive)
                self._alive.append(part)

    def _plain(self, value: Any) -> Any:
        if isinstance(value, Tensor) and id(value) in self._numbers:
            return "tensor", self._numbers[id(value)]
        if isinstance(value, Tensor):
            flat = value.detach().to_dense().cpu().reshape(-1).contiguous()
            return value.shape, value.dtype, self._plain(flat.view(torch.uint8).numpy())
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, hashlib.blake2b(value.tobytes()).digest()
        return [self._plain(part) for part in value] if isinstance(value, (list, tuple)) else value

    def add(self, value: Any) -> None:
        self.digest.update(repr(self._plain(value)).encode())

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Mapping | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__qualname__", str(func))
        # A property such as `mT` arrives as the `__get__` of its descriptor.
        owner = getattr(getattr(func, "__self__", None), "__name__", None)
        self.add([name, owner, args, list(kwargs.items())])
        result = func(*args, **kwargs)
        self._know(result)
        return result
