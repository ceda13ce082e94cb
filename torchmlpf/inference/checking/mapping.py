"""Applies a function of the observation law to many rows at once, or else to one after another."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ... import seeds
from ...checks import unchecked
from ...errors import Attempt
from ...laws.densities import law_at, log_density
from ...laws.supports import enforced
from ...model import with_values
from ...problem.problem import Problem
from .marginals import Traits


class RowMapper:
    """Maps over a batch of single rows, and remembers the functions that `vmap` has refused.

    It refuses, for example, a model that branches on the time.
    """

    def __init__(self) -> None:
        self._refused: set[Any] = set()

    @staticmethod
    def times(rows: Problem) -> Tensor:
        series, dynamics = rows.series, rows.dynamics
        dtype = series.time_dtype(dynamics.dtype)
        return torch.as_tensor(series.times[:, 1], dtype=dtype, device=dynamics.device)

    def __call__(
        self,
        function: Callable[..., Any],
        rows: Problem,
        x: Tensor,
        *others: Tensor,
        seed: int | None = None,
        at_once: bool = True,
    ) -> Any:
        """Stack `function(observed, x, *others)` over the rows. One that draws needs a `seed`."""
        dynamics, arguments = rows.dynamics, (self.times(rows), x, *others)

        def one_row(params: Mapping[str, Tensor], t: Tensor, x: Tensor, *others: Tensor) -> Any:
            model = with_values(dynamics.model, params)
            return function(law_at(model.observation, t, x), x, *others)

        with (
            unchecked(),
            enforced() if dynamics.calls_laws else nullcontext(),
            nullcontext() if seed is None else seeds.borrowed(seed, dynamics.device),
        ):
            if at_once and len(x) > 1 and function not in self._refused:
                with Attempt():  # An error that is not about vmap comes again below.
                    mapped = torch.vmap(one_row, randomness="different")
                    return mapped(dict(dynamics.params), *arguments)
                self._refused.add(function)
            found = [
                one_row({name: values[i] for name, values in dynamics.params.items()}, *own)
                for i, own in enumerate(zip(*arguments, strict=True))
            ]
        if isinstance(found[0], Tensor):
            return torch.stack(found)
        return tuple(map(torch.stack, zip(*found, strict=True)))

    def is_valid(self, rows: Problem, x: Tensor, y: Tensor) -> Tensor:
        """Mark the states that are finite, and at which the law's arguments are within range."""
        exact = [column for column, _ in rows.dynamics.exact]

        def density(observed: Any, x: Tensor, y: Tensor) -> Tensor:
            return log_density(observed, y, x.shape[:-1], exact)

        return ~self(density, rows, x, y).isnan() & x.isfinite().all(-1)

    def traits(self, rows: Problem, x: Tensor) -> Traits:
        """Look at the laws of the first row."""
        with unchecked():
            observed = law_at(rows.dynamics.model_of(0).observation, self.times(rows)[0], x[0])
            return Traits.of(observed, x[0], rows.series.width)
