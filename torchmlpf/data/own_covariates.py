"""The covariates that several series bring under one name, joined into one table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from ..checks import checking
from .covariate import Covariate, is_watched


class CovariateBySeries(Covariate):
    """Stands in a model for each series' own covariate.

    A batch can only vary tensors, so the buffer `series` says whose table is read.
    """

    series: Tensor

    def __init__(self, name: str, members: Sequence[Covariate]) -> None:
        nn.Module.__init__(self)
        for i, member in enumerate(members):
            if type(member).forward is not Covariate.forward:
                raise TypeError(
                    f"A series' own covariate is read as a plain table, but {name!r} of series {i} "
                    f"is a {type(member).__name__} with a forward of its own. Give a Covariate, "
                    "and transform its value in the model."
                )
        kinds = [f"{m._table[2].shape[1]} columns, {m.interpolation!r}" for m in members]
        if odd := next((i for i, kind in enumerate(kinds) if kind != kinds[0]), 0):
            raise ValueError(
                f"Every series' {name!r} needs the same columns and interpolation, but series 0 "
                f"has {kinds[0]} and series {odd} has {kinds[odd]}."
            )
        self.name = name
        self.members, self.interpolation = tuple(members), members[0].interpolation
        self.register_buffer("series", torch.zeros((), dtype=torch.float64, device="cpu"))
        times, starts, values = (torch.cat([m._table[i] for m in members]) for i in range(3))
        lengths = np.array([len(member._table[0]) for member in members])
        # A row is found by the number of its series and the rank of its time. Whole numbers keep
        # that exact, where an offset added to the times would round them.
        distinct, ranks = np.unique(starts.numpy(), return_inverse=True)
        keys = np.repeat(np.arange(len(members)), lengths) * (len(distinct) + 1.0) + ranks + 1
        ends = lengths.cumsum()
        spans = [(m._lowest, m._highest) for m in members]
        by_series = np.column_stack([ends - lengths, ends - 1, spans])
        self._table = times, starts, values, *map(torch.from_numpy, (distinct, keys, by_series))
        self._copies = {}

    def forward(self, t: Tensor | float) -> Tensor:
        if (checking() or is_watched()) and not self.series.is_meta:
            return self.members[int(self.series)](t)  # It knows its own span and clock.
        return self._interpolate(self._as_time(t))[0]

    def _locate(
        self, tables: tuple[Tensor, ...], late: Tensor, early: Tensor
    ) -> tuple[Tensor, ...]:
        distinct, keys, by_series = tables[3:]
        series = self.series.to(late.device).reshape(1).double()
        first, last, lowest, highest = by_series[series.long()].unbind(-1)
        key = series * (len(distinct) + 1) + torch.searchsorted(distinct, late, right=True)
        row = (torch.searchsorted(keys, key, right=True) - 1).maximum(first.long())
        return row, (row + 1).minimum(last.long()), (late >= lowest) & (early <= highest)

    def _refuse_arithmetic(self, *_: object) -> NoReturn:
        raise TypeError(
            f"The series give {self.name!r} as a Covariate, but the model uses it as a number. "
            f"Read it at a time, as in self.{self.name}(t), or give each series a number."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _refuse_arithmetic
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = _refuse_arithmetic

    def extra_repr(self) -> str:
        return f"one for each of {len(self.members)} series"
