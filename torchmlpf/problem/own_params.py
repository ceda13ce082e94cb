"""Gives each series of a batch its own values of the model's parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import spanning, unvalidated
from ..data.covariate import Covariate, covariate_reads
from ..data.own_covariates import CovariateBySeries
from ..data.series import Series
from ..dynamics.batched import Dynamics, start_of
from ..dynamics.examination import placed
from ..dynamics.probing import call_methods
from ..errors import warn
from ..model import Diffusion, is_declared, named_tensors, rebuilt, require_names
from .timing import check_clocks


def with_own_params(
    model: Diffusion, series: Series, parts: Sequence[Any], taken: Collection[str], dtype: Any
) -> tuple[Diffusion, Series]:
    """Lay out the `params` of each of the `parts` as the rows `series.params`.

    A series that does not give a name gets the model's own value. The model that is returned is a
    copy, in which each covariate that the series bring is a `CovariateBySeries`.

    Args:
        taken: the names to which the call itself gives values.
    """
    names = list(dict.fromkeys(name for part in parts for name in part.params))
    tensors = named_tensors(model)
    tables = {name: part for name, part in model.named_modules() if isinstance(part, Covariate)}
    require_names(model, names, [*tensors, *tables])
    if clash := next((name for name in names if name in taken), None):
        raise ValueError(
            f"{clash!r} is given both by a series' own params and by the call, in its params or "
            "its prior. Drop one of the two."
        )
    model, device = rebuilt(model, lambda _, tensor: tensor), series.values.device
    rows, covariates = {}, []
    for name in names:
        values = [part.params.get(name, tables.get(name, tensors.get(name))) for part in parts]
        if name in tables or any(isinstance(value, Covariate) for value in values):
            _install(model, name, values)
            rows[f"{name}.series"] = torch.arange(len(parts), dtype=dtype, device=device)
            covariates += values
        else:
            each = [_shaped(name, i, value, tensors[name]) for i, value in enumerate(values)]
            rows[name] = torch.stack([placed(value, dtype, device).to(dtype) for value in each])
    return model, dataclasses.replace(series, params=rows, covariates=tuple(covariates))


def _shaped(name: str, index: int, value: Tensor, own: Tensor) -> Tensor:
    if value.shape != own.shape and not value.numel() == own.numel() == 1:
        raise ValueError(
            f"params[{name!r}] of series {index} must have the parameter's own shape "
            f"{tuple(own.shape)}, but has shape {tuple(value.shape)}."
        )
    return value.reshape(own.shape)


def _install(model: Diffusion, name: str, values: list[Any]) -> None:
    """Put the series' covariates in the place of the model's, or of a number that holds it."""
    path, _, leaf = name.rpartition(".")
    holder = model.get_submodule(path)
    odd = next((i for i, value in enumerate(values) if not isinstance(value, Covariate)), None)
    if odd is not None:
        raise TypeError(
            f"{name!r} is a Covariate in the model or in another series, but series {odd} has no "
            "Covariate of that name. Give it one, which may be constant."
        )
    if leaf not in holder._modules and not is_declared(model, name):
        raise TypeError(f"{name!r} must be declared in the model's class body to be a Covariate.")
    holder._buffers.pop(leaf, None)
    holder._parameters.pop(leaf, None)
    holder._modules[leaf] = CovariateBySeries(name, values)


def require_own_covariates(
    model: Diffusion,
    dynamics: Dynamics,
    series: Series,
    x: Tensor,
    parts: Sequence[Any],
    weighs: bool,
) -> None:
    """Check that each series' covariates span its times, share its clock, and are read.

    Args:
        model: the user's model, of which `dynamics` holds a copy.
        weighs: whether the call weighs the data. If not, some methods never run.
    """
    for entry, part in enumerate(parts):
        single, own = dynamics.of_entry(entry), series.select(np.array([entry]))
        span = spanning(own.times.min(), own.times.max())
        with covariate_reads() as reads, unvalidated(), span, torch.no_grad():
            try:
                start_of(single.model)
                for first in (True, False):
                    call_methods(single, own, x, first)
            except ValueError as error:
                raise ValueError(f"In series {entry}: {error}") from None
        covariates = [covariate for covariate, _ in reads]
        check_clocks([part], covariates)
        _require_read(model, single.model, entry, covariates, weighs)


def _require_read(
    model: Diffusion, copy: Diffusion, entry: int, read: Collection[Covariate], weighs: bool
) -> None:
    """Check that the model's `copy` has `read` a series' own covariates, and not the model's."""
    tables, modules = [covariate._table for covariate in read], dict(model.named_modules())
    for name, joined in copy.named_modules():
        if not isinstance(joined, CovariateBySeries):
            continue
        own, original = joined.members[entry]._table, getattr(modules.get(name), "_table", None)
        if original is not own and any(table is original for table in tables):
            raise ValueError(
                f"Series {entry} brings its own {name!r}, but {type(model).__name__} reads the "
                f"model's. Read it inside the methods, as in `self.{name}(t)`, and keep no other "
                "reference to it."
            )
        if weighs and entry == 0 and not any(table is own for table in tables):
            warn(
                f"The series bring their own {name!r}, but no method of {type(model).__name__} "
                "reads it at the first or the last time, so it may change nothing."
            )
