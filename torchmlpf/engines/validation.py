"""Checks a model against its data once, and makes the `Problem` that the engines trust."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..checks import spanning, unchecked, unvalidated
from ..data.series import Series
from ..gradients.cuts import Cuts, Stacking, learned_within
from ..model import Diffusion, defines, named_tensors
from ..sde import probing
from ..sde.densities import can_marginalise, componentwise
from ..sde.dynamics import Dynamics, Functional, Potential
from .motion import time_dtype
from .rung import Problem

P = ParamSpec("P")
T = TypeVar("T")

_CUT = (
    "The gradient would be wrong: the model reads a learned tensor as a plain number, as "
    "torch.tensor([...]), float(), item() and the functions of math do. Use torch.stack and "
    "torch's own functions, or detach() the tensor if no gradient is meant to pass there."
)
_MEASURE = (
    "The gradient would be wrong: a learned tensor shapes the jump measure, and the number and "
    "kind of the jumps have no derivative. Fix that tensor (a scale can go into jump() instead), "
    "or fit it without gradients: the value is right."
)


def entry_point(call: Callable[P, T]) -> Callable[P, T]:
    """Run a public call outside inference mode, where Milstein's derivative would be refused."""

    @functools.wraps(call)
    def outside(*args: P.args, **kwargs: P.kwargs) -> T:
        if not torch.is_inference_mode_enabled():
            return call(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return call(*args, **kwargs)

    return outside


def no_potential(model: Diffusion, t: Tensor, previous: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """For calls that only simulate."""
    return x.new_zeros(())


def blank_rows(model: Diffusion, rows: int, dtype: torch.dtype | None) -> Tensor:
    """Stand-in data for a call that takes none, on the model's device."""
    tensors = named_tensors(model).values() if isinstance(model, torch.nn.Module) else ()
    return torch.zeros(rows, dtype=dtype, device=next((t.device for t in tensors), None))


def _own_potential(model: Diffusion, t: Tensor, previous: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return model.log_potential(t, previous, x, y)


def prepare(
    model: Diffusion,
    data: Any,
    *,
    params: Mapping[str, Any] | None = None,
    paired: bool = False,
    functional: Functional | None = None,
    potential: Potential | None = None,
    dtype: torch.dtype | None = None,
) -> Problem:
    """`potential` replaces the model's own way of weighing the data."""
    series = Series.of(data)
    dtype = dtype or (series.values.dtype if not series.is_path else _path_dtype(data))
    series = dataclasses.replace(
        series, values=probing.placed(series.values, series.values.dtype, series.values.device)
    )
    if functional is not None and not callable(functional):
        raise TypeError(f"functional must be a function of the state, but is {functional!r}.")
    dynamics = probing.examine(
        model, dtype, series.values.device, float(series.times[0, 0]), params
    )
    require_replaceable(model, dynamics.params)
    if potential is None and not series.is_path and defines(model, "log_potential"):
        potential = _own_potential
    dynamics = dataclasses.replace(dynamics, functional=functional, potential=potential)
    dynamics, series, batch = _cases(dynamics, series, isinstance(data, (list, tuple)), paired)

    single = dataclasses.replace(dynamics, model=dynamics.case(0), params={})
    x = probing.probe_states(single, avoid=series.width)
    if not x.is_meta and not x.isfinite().all() and not dynamics.params:
        raise ValueError(f"initial must give a finite state, but gave {x[0, 0, 0].tolist()}.")
    if potential is not None:
        t = x.new_full((), series.times[0, 1])
        reads = not probing.ignores(lambda y: potential(single.model, t, x[0], x[0], y))
        dynamics, single = (dataclasses.replace(d, reads_data=reads) for d in (dynamics, single))
    elif not series.is_path:
        _require_marginals(single, series, x)
    probing.require_separate(lambda x: [*_probe(single, series, x, False), single.values(x)], x)
    differentiating, cuts = torch.is_grad_enabled(), Cuts()
    with unvalidated(), spanning(series.times.min(), series.times.max()):
        with cuts if differentiating else nullcontext():
            found = [_probe(single, series, x, first) for first in (True, False)]
            start, density = single.start(1, 1, 1, seed=0)
        values = single.values(x)
    problem = Problem(dynamics, series, batch, values.shape[-1])
    _refuse_tangents(dynamics)
    if not differentiating:
        return problem

    refusals = {_CUT: cuts.tensors, _MEASURE: _learned_in_measure(single)}
    refusals = {message: tensors for message, tensors in refusals.items() if tensors}
    reached = [start, density, values, *found[0], *found[1], *dynamics.tensors().values()]
    if not refusals and not learned_within(reached):
        return problem
    # Repeating the steps pays if they learn, and works if all that they learn is the model's own.
    recompute = bool(start.requires_grad or _motion_learns(single, series, x))
    return dataclasses.replace(
        problem,
        dynamics=dataclasses.replace(dynamics, refusals=refusals),
        gradient=True,
        recompute=recompute and not _motion_learns(single.frozen(), series, x),
    )


def require_replaceable(model: Diffusion, names: Iterable[str]) -> None:
    """Refuse new values for the tensors of a scripted module, which would keep its own."""
    for name in names:
        if isinstance(model.get_submodule(name.rpartition(".")[0]), torch.jit.ScriptModule):
            raise ValueError(
                f"params cannot replace {name!r}, as it belongs to a TorchScript module. Use the "
                "module as it was before torch.jit.script."
            )


def _path_dtype(data: Any) -> torch.dtype:
    paths = data if isinstance(data, (list, tuple)) else [data]
    return functools.reduce(torch.promote_types, (path.values.dtype for path in paths))


def _cases(
    dynamics: Dynamics, series: Series, many: bool, paired: bool
) -> tuple[Dynamics, Series, tuple[int, ...]]:
    """One row of parameters and one series for each case."""
    count = len(series.lengths)
    rows = len(next(iter(dynamics.params.values()))) if dynamics.params else 0
    if paired and (not many or rows != count):
        raise ValueError(
            f"paired=True needs a list of series and one row of params for each, but got "
            f"{count} series and {rows} rows."
        )
    if paired or not rows:
        return dynamics, series, (count,) if many else ()
    params = {name: value.repeat_interleave(count, 0) for name, value in dynamics.params.items()}
    series = series.select(np.tile(np.arange(count), rows))
    return dataclasses.replace(dynamics, params=params), series, (rows, count) if many else (rows,)


def _probe(dynamics: Dynamics, series: Series, x: Tensor, first: bool) -> list[Tensor]:
    """Call each method at the earliest or the latest time at which it will be needed."""
    t_dtype = time_dtype(x.dtype, series.times, series.step)
    seen, moved = (
        (series.times[:, 1].min(), series.times.min()) if first else (series.times.max(),) * 2
    )
    t = x.new_full((1,), moved, dtype=t_dtype)
    each = t[:, None, None, None].expand(*x.shape[:-1], 1) if dynamics.jump_dim else t
    found = [dynamics.drift(each, x)]
    if dynamics.noise_dim:
        found.append(dynamics.diffusion(each, x))
    if dynamics.jump_dim:
        found.append(dynamics.jump(each, x))
    if not series.is_path:
        y = series.values[:1, 0].to(x.dtype)
        return [*found, dynamics.log_weight(torch.full_like(t, seen), x, x, y)]
    signal = dynamics.sensor(t, x)
    if signal.shape[-1] != series.width:
        raise ValueError(
            f"sensor returned {signal.shape[-1]} components, but the path has {series.width} "
            "columns. Return one component per column."
        )
    return [*found, signal + series.values[0, 0]]


def _motion_learns(dynamics: Dynamics, series: Series, x: Tensor) -> bool:
    """Whether the steps between observations read a tensor that needs a gradient."""
    with unchecked():
        found = [_probe(dynamics, series, x.detach(), first) for first in (True, False)]
    return bool(learned_within([parts if series.is_path else parts[:-1] for parts in found]))


def _learned_in_measure(dynamics: Dynamics) -> list[Tensor]:
    """What needs a gradient among a jump measure's attributes, and among its answers."""
    if not dynamics.jump_dim:
        return []
    with unchecked(), Stacking(), Cuts() as cuts:
        measure: Any = dynamics.model.measure
        half = torch.full((1, measure.uniforms), 0.5, dtype=dynamics.dtype, device=dynamics.device)
        threshold = half[0, 0]
        parts = [measure.threshold(threshold), measure.rate(threshold), measure.mean(threshold)]
        with suppress(NotImplementedError):  # a law that can only be sampled
            parts.append(measure.sizes(threshold, half))
    return learned_within([parts, list(vars(measure).values())]) + cuts.tensors


def _refuse_tangents(dynamics: Dynamics) -> None:
    for name, value in dynamics.tensors().items():
        if value.is_floating_point() and forward_ad.unpack_dual(value).tangent is not None:
            raise RuntimeError(
                f"A filter has no forward-mode derivative, but {name} carries a tangent. Use "
                "backward() or torch.autograd.grad."
            )


def _require_marginals(dynamics: Dynamics, series: Series, x: Tensor) -> None:
    if series.width == 1 or series.values.is_meta:
        return
    missing = series.values.isnan()
    partial = (missing.any(-1) & ~missing.all(-1)).nonzero()
    if len(partial):
        t = x.new_full((), series.times[0, 1], dtype=time_dtype(x.dtype, series.times, series.step))
        with unchecked():
            law = componentwise(dynamics.model.observation(t, x[0]))
        if not can_marginalise(law):
            raise ValueError(
                f"Row {int(partial[0, 1])} lacks some components, but a joint {type(law).__name__} "
                "cannot be marginalised. Make the whole row NaN, or define log_potential, which "
                "gets the row with its NaN."
            )


def sample_times(problem: Problem) -> Tensor:
    """`(n, C)`: a few times spread over each series, at which to look at the model."""
    series, dynamics = problem.series, problem.dynamics
    columns = np.unique(np.linspace(0, series.intervals, 3).round().astype(int))
    t_dtype = time_dtype(dynamics.dtype, series.times, series.step)
    return torch.as_tensor(series.times[:, columns].T, dtype=t_dtype, device=dynamics.device)


def require_scheme(problem: Problem, scheme: str) -> None:
    """Refuse Milstein's scheme where it would not have its order."""
    obstacle = scheme == "milstein" and probing.milstein_obstacle(
        problem.dynamics, sample_times(problem)
    )
    if obstacle:
        raise ValueError(
            "scheme='milstein' needs diagonal noise in which each component's diffusion depends "
            f"on that component alone, and does not hold for this model: {obstacle}. Use "
            "scheme='euler'."
        )
