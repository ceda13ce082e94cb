"""Finds the gradients that a trace of the model would get wrong."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from ..checks import tensors_in, unchecked
from ..data.series import Series
from ..dynamics import probing
from ..dynamics.batched import Dynamics
from .cuts import Stacking, learned_within, leaves_among, steps_behind
from .guards import start_score

_OWN = tuple(f"torchmlpf.{part}" for part in ("data", "laws", "dynamics", "steps", "gradients"))
_OUTSIDE = "it learns a tensor that is not the model's own, but comes from a closure or a global"


def with_leaves(dynamics: Dynamics, names: Iterable[str]) -> Dynamics:
    """Return unguarded dynamics in which just the named tensors learn, each with no history."""
    plain = Dynamics(**{name: vars(dynamics)[name] for name in Dynamics.__dataclass_fields__})
    tensors, plain = plain.tensors(), plain.frozen()
    return plain.with_tensors({name: tensors[name].detach().requires_grad_() for name in names})


@torch.enable_grad()
def why_not_traced(dynamics: Dynamics, series: Series) -> str | None:
    """Say why the derivative of a trace in the model's tensors would differ from autograd's."""
    if learned_within([series.values, series.events]):
        return "a gradient in the data or the events is needed"
    single = with_leaves(dynamics.of_entry(0), dynamics.learned())
    head = series.select(series.lengths[:1] * 0) if series.covariates else series
    with unchecked():
        with Stacking():
            start = probing.probe_states(single, avoid=series.width)
        x = start.detach().requires_grad_()
        with _Stops() as stops:
            found = [*probing.call_methods(single, head, x, True), single.values(x)]
        starts = [start, start_score(single, start)]
    steps, own = steps_behind([*starts, *found]), [x, *single.learned().values()]
    if not leaves_among(steps) <= set(map(id, own)):
        return _OUTSIDE
    if any(isinstance(step, BackwardCFunction) for step in steps):
        return "its gradient passes through an autograd.Function"
    if stops.found:
        return "it stops a gradient, with detach or no_grad"
    return None


class _Stops(TorchFunctionMode):
    """Notices when the model's own code takes a tensor out of autograd's graph.

    This package's laws do so too, but only to keep NaN away from a gradient.
    """

    found = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Mapping | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        is_cut = name in ("detach", "detach_", "__get__") or not torch.is_grad_enabled()
        if is_cut and learned_within(args):
            lost = (t.is_floating_point() and not t.requires_grad for t in tensors_in(result))
            self.found |= any(lost) and not _caller().startswith(_OWN)
        return result


def _caller() -> str:
    """Name the module whose code made the call that a mode of torch's is handling."""
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        is_relay = frame.f_code.co_name == "__torch_function__" or module.startswith("torch.")
        if not is_relay and module != __name__:
            return module
        frame = frame.f_back
    return ""
