"""Checks the names of a state's components, and finds which of them are accumulators."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..errors import warn
from ..model import Diffusion, state_names_of

_MISSPELT = ("accumulator", "accumvars")
# A model that sets none of these attributes has nothing to check.
COMPONENTS = ("state_names", "accumulators", *_MISSPELT)


def accumulators(model: Diffusion, dim: int) -> dict[int, int | None]:
    """Check `state_names` and `accumulators`, and return the column of each accumulator."""
    names, kind = state_names_of(model), type(model).__name__
    if names is not None:
        strings = _is_sequence(names) and all(isinstance(name, str) for name in names)
        if not strings or len(set(names)) != len(names) or len(names) != dim:
            raise ValueError(
                f"{kind}.state_names must be a tuple of {dim} different names, one for each "
                f"component of the state, but is {names!r}."
            )
    listed = [model.accumulators] if isinstance(model.accumulators, str) else model.accumulators
    if listed is None or isinstance(listed, Tensor):  # A tensor is a parameter of that name.
        return {}
    if not _is_sequence(listed) and not isinstance(listed, Mapping):
        raise TypeError(
            f"{kind}.accumulators must be a tuple of names or indices, such as ('cases',) or (2,), "
            f"or a dictionary that gives each its column of the data, but is {listed!r}."
        )
    for name in () if listed else _MISSPELT:
        if isinstance(getattr(model, name, None), (str, tuple)):
            warn(f"{kind}.{name} restarts no component. If it should, rename it to accumulators.")
    columns = listed if isinstance(listed, Mapping) else {}
    for item, column in columns.items():
        if not isinstance(column, (numbers.Integral, type(None))) or isinstance(column, bool):
            raise TypeError(
                f"{kind}.accumulators must give {item!r} the index of a column of the data, or "
                f"None for a restart after every row, but gives it {column!r}."
            )
    found = {_index(kind, item, names or (), dim): item for item in listed}
    tied = {index: columns[item] if columns else None for index, item in sorted(found.items())}
    return {index: None if column is None else int(column) for index, column in tied.items()}


def _is_sequence(value: Any) -> bool:
    return isinstance(value, (tuple, list, range))


def _index(kind: str, item: Any, names: Sequence[str], dim: int) -> int:
    if isinstance(item, str):
        if item not in names:
            known = ", ".join(names) or "not defined"
            raise ValueError(
                f"{kind}.accumulators names {item!r}, but its state_names are {known}. "
                "Use one of them, or the component's index."
            )
        return names.index(item)
    if (
        not isinstance(item, numbers.Integral)
        or isinstance(item, bool)
        or not -dim <= int(item) < dim
    ):
        raise ValueError(
            f"{kind}.accumulators holds {item!r}, but the state has {dim} components. Give a name "
            f"from state_names, or an index from 0 to {dim - 1}."
        )
    return int(item) % dim
