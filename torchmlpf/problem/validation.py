"""Checks a model against its data once, and makes the `Problem` that the engines trust."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import seeds
from ..checks import (
    default_device,
    require_float64,
    spanning,
    unchecked,
    unvalidated,
    use_default_device,
)
from ..data.observations import Observations
from ..data.paths import ObservedPath
from ..data.series import Series, parts_of
from ..dynamics import probing
from ..dynamics.batched import Dynamics, Functional, Potential, start_of
from ..dynamics.effects import require_effect, require_no_mistaken_index
from ..dynamics.examination import examine, placed, require_model, require_separate
from ..errors import Attempt, warn
from ..gradients.cuts import Cuts, Stacking, learned_within
from ..gradients.guards import GuardedDynamics, learned_in_measure
from ..gradients.switches import learned_in_switches
from ..laws.densities import law_at, laws_and_columns, require_marginals
from ..laws.exact import Exact
from ..model import Diffusion, derivations, has_event, named_tensors, weighing_method, with_values
from ..steps.proposals.exact_rows import exact_components
from .own_params import require_own_covariates, with_own_params
from .problem import Problem
from .restarts import (
    as_totals,
    require_columns,
    warn_of_next_period,
    warn_of_schedules,
    with_restarts,
)
from .timing import on_table_times, require_one_clock, warn_of_starts, with_stops


def no_potential(model: Diffusion, t: Tensor, previous: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Weigh nothing. This is the potential of the calls that only simulate."""
    return x.new_zeros(())


def blank_rows(model: Diffusion, rows: int, dtype: torch.dtype | None) -> Tensor:
    """Make stand-in data on the model's device, for a call that takes none."""
    tensors = named_tensors(model).values() if isinstance(model, torch.nn.Module) else ()
    device = next((t.device for t in tensors), None) or default_device()
    require_float64(device)
    return torch.zeros(rows, dtype=dtype, device=device)


def _own_potential(model: Diffusion, t: Tensor, previous: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return model.log_potential(t, previous, x, y)


def validate(
    model: Diffusion,
    data: Any,
    *,
    params: Mapping[str, Any] | None = None,
    paired: bool = False,
    functional: Functional | None = None,
    potential: Potential | None = None,
    dtype: torch.dtype | None = None,
    replaced: Mapping[str, Tensor] | None = None,
    first_row: int = 0,
    restarting: Sequence[bool] | None = None,
) -> Problem:
    """Try the model on a few states, and refuse whatever would fail or mislead later.

    `potential` replaces the model's own way of weighing the data, and `replaced` holds single
    values for some of its tensors. `first_row` is as in `Problem`, and `restarting` then says which
    accumulators the row before has restarted. The others are the options of `particle_filter`.
    """
    for part in parts_of(data)[:1]:
        if isinstance(part, (Observations, ObservedPath)):
            require_float64(part.values.device)
    parts, starts = as_totals(model, parts_of(data))
    series, drawn = Series.of(parts, dtype), torch.get_rng_state()
    values = series.values
    if default_device().type != "cpu":
        # The tensors that a model makes without naming a device must be where its states are.
        use_default_device(values.device)
    dtype = dtype or (_path_dtype(data) if series.is_path else values.dtype)
    series = dataclasses.replace(series, values=placed(values, values.dtype, values.device))
    if functional is not None and not callable(functional):
        raise TypeError(f"functional must be a function of the state, but is {functional!r}.")
    require_model(model, dtype)
    used = with_values(model, replaced or {})
    if any(part.params for part in parts):
        taken = [*(params if isinstance(params, Mapping) else ()), *(replaced or ())]
        used, series = with_own_params(used, series, parts, taken, dtype)
        used = with_values(used, {name: rows[0] for name, rows in series.params.items()})
    t0 = float(series.times[0, 0])
    dynamics = examine(used, dtype, values.device, t0, params, functional, series.events)
    _require_honoured(dynamics, series)
    if potential is None and not series.is_path and weighing_method(model) == "log_potential":
        potential = _own_potential
    dynamics = dataclasses.replace(dynamics, functional=functional, potential=potential)
    dynamics, series, batch = _flat_batch(dynamics, series, isinstance(data, (list, tuple)), paired)

    single = dynamics.of_entry(0)
    varied = [*dynamics.params, *(replaced or ())]
    if series.covariates:
        varied = [name for name in varied if name in named_tensors(model)]
    # A series' own covariates need only span its own times.
    head = series.select(np.zeros(1, dtype=int)) if series.covariates else series
    x = probing.probe_states(single, avoid=series.width)
    if not x.is_meta and not x.isfinite().all() and not dynamics.params:
        raise ValueError(f"initial must give a finite state, but gave {x[0, 0, 0].tolist()}.")
    if potential is not None:
        t = x.new_full((), series.times[0, 1])
        reads = not probing.ignores(lambda y: potential(single.model, t, x[0], x[0], y))
        dynamics, single = (dataclasses.replace(d, reads_data=reads) for d in (dynamics, single))
    elif not series.is_path and (exact := _examine_laws(single, series, x, first_row)):
        dynamics, single = (dataclasses.replace(d, exact=exact) for d in (dynamics, single))
    require_separate(lambda x: [*probing.call_methods(single, head, x, False), single.values(x)], x)

    reads_time = probing.reads_time(single, x, "drift", "diffusion", "jump")
    series = on_table_times(dynamics, series, x, parts)
    if reads_time:
        series = with_stops(dynamics, series, x, len(parts))
    if dynamics.accumulators:
        if potential is no_potential:  # Its one column stands for all.
            columns = tuple(None if column is None else 0 for column in dynamics.columns)
            dynamics = dataclasses.replace(dynamics, columns=columns)
        require_columns(dynamics, series)
        series = with_restarts(dynamics, series, starts, restarting)
        warn_of_schedules(dynamics, series, x, len(parts))
        if any(map(len, starts)):
            warn_of_next_period(single, head, x)
    warn_of_starts(parts)
    if any(part._clock is not None for part in parts):
        require_one_clock(single, head, x, parts)
    if series.covariates:
        require_own_covariates(model, dynamics, series, x, parts, potential is not no_potential)

    cuts = Cuts()
    with unvalidated(), spanning(head.times.min(), head.times.max()):
        with cuts if torch.is_grad_enabled() else nullcontext():
            found = [probing.call_methods(single, head, x, first) for first in (True, False)]
            with Stacking():
                start = start_of(single.model)
        outputs = single.values(x)
    # Watching for draws takes time, and on the CPU it is needless if the generator has stood still.
    if not x.is_meta and not (x.is_cpu and torch.equal(drawn, torch.get_rng_state())):
        methods = functools.partial(probing.call_methods, single, head, x, True)
        warn_of_draws(single, lambda: (start_of(single.model), methods(), single.values(x)))
    if varied or derivations(model):
        require_effect(model, single, head, x, varied)
    if isinstance(model.accumulators, Tensor):
        require_no_mistaken_index(model, single, head, x)
    problem = Problem(
        dynamics, series, batch, outputs.shape[-1], reads_time=reads_time, first_row=first_row
    )
    if not torch.is_grad_enabled():
        return problem
    in_measure = learned_in_measure(single) if single.jump_dim else []
    in_switches = learned_in_switches(dynamics, series) if cuts.switches else []
    reached = [series.events, start, outputs, found, list(dynamics.tensors().values())]
    if not (cuts.tensors or in_measure or in_switches or learned_within(reached)):
        return problem
    # Repeating the steps pays if they learn, and works if all that they learn is the model's own.
    learns = bool(learned_within(start)) or _motion_learns(single, head, x)
    if head.events is not None:  # Events take place between the steps that are repeated.
        head = dataclasses.replace(head, events=head.events.detach())
    return dataclasses.replace(
        problem,
        dynamics=GuardedDynamics.of(dynamics, cuts.tensors, in_measure, in_switches),
        gradient=True,
        recompute=learns and not _motion_learns(single.frozen(), head, x),
    )


def _require_honoured(dynamics: Dynamics, series: Series) -> None:
    """Refuse events and accumulators that this model or these data cannot act on."""
    name = type(dynamics.model).__name__
    if series.events is not None and not has_event(dynamics.model):
        raise TypeError(
            f"The data have events, but {name} has no method to apply them. Define "
            "`event(self, t, x, value)`, returning the state just after an event."
        )
    if dynamics.accumulators and series.is_path:
        raise ValueError(
            f"{name} has accumulators, which restart after every row, but an observed path has no "
            "rows. Use Observations, or build the model with accumulators=()."
        )


def warn_of_draws(dynamics: Dynamics, methods: Callable[[], Any]) -> None:
    """Warn if a call of some of the model's `methods` draws random numbers with torch."""
    with Attempt(), torch.no_grad(), unchecked(), seeds.borrowed(0, dynamics.device) as stream:
        methods()
    if stream.has_drawn:
        warn(
            f"{type(dynamics.model).__name__} or the functional draws random numbers, as "
            "dropout does. So seed does not fix the result, and it is not that of any one model. "
            "Call model.eval(), or make the random quantity a component of the state."
        )


def _path_dtype(data: Any) -> torch.dtype:
    return functools.reduce(torch.promote_types, (path.values.dtype for path in parts_of(data)))


def _flat_batch(
    dynamics: Dynamics, series: Series, many: bool, paired: bool
) -> tuple[Dynamics, Series, tuple[int, ...]]:
    """Give each batch entry one row of parameters and one series, and return the batch's shape."""
    count = len(series.lengths)
    rows = len(next(iter(dynamics.params.values()))) if dynamics.params else 0
    if paired and (not many or rows != count):
        raise ValueError(
            f"paired=True needs a list of series and one row of params for each, but got "
            f"{count} series and {rows} rows."
        )
    batch: tuple[int, ...] = (count,) if many else ()
    params = dynamics.params
    if rows and not paired:
        params = {name: value.repeat_interleave(count, 0) for name, value in params.items()}
        series, batch = series.select(np.tile(np.arange(count), rows)), (rows, *batch)
    return dataclasses.replace(dynamics, params={**params, **series.params}), series, batch


def _motion_learns(dynamics: Dynamics, series: Series, x: Tensor) -> bool:
    """Tell whether the steps between observations read a tensor that needs a gradient."""
    with unchecked():
        found = [
            probing.call_methods(dynamics, series, x.detach(), first) for first in (True, False)
        ]
    return bool(learned_within([parts if series.is_path else parts[:-1] for parts in found]))


def _examine_laws(
    dynamics: Dynamics, series: Series, x: Tensor, first_row: int
) -> tuple[tuple[int, int], ...]:
    """Refuse laws that cannot weigh the rows as they are, and return what they observe exactly."""
    t = x.new_full((), series.times[0, 1], dtype=series.time_dtype(x.dtype))
    with unchecked(), torch.no_grad():
        observed = law_at(dynamics.model.observation, t, x[0])
    if series.width > 1 and not series.values.is_meta:
        missing = series.values.isnan()
        if (missing.any(-1) & ~missing.all(-1)).any():
            require_marginals(observed, x.shape[1:-1], missing, first_row)
    is_exact = any(isinstance(law, Exact) for law, _ in laws_and_columns(observed, x.shape[1:-1]))
    return exact_components(dynamics, series) if is_exact else ()
