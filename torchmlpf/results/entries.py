"""Picks one entry out of a batch of results, and sums a batch over its series.

If the data are a list, its series are always the last of the batch axes.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..multilevel.telescope import Telescope


@dataclass(frozen=True)
class Entry:
    """A place in a batch.

    Attributes:
        index: a position on each of the batch axes, or a slice for an axis that is kept whole.
        data: the series at that place, or all of them if their axis is kept.
    """

    index: tuple[int | slice, ...]
    data: Any

    @staticmethod
    def of(key: Any, batch: tuple[int, ...], data: Any) -> Entry:
        """Check the `key` in `result[key]` against the result's batch axes."""
        if not batch:
            raise TypeError(
                "This result is that of one filter, so it has no entries. Only a list of series, "
                "params= or result.replicates give a batch. For a row, index result.mean."
            )
        places = [_position(part) for part in (key if isinstance(key, tuple) else (key,))]
        if len(places) > len(batch):
            raise IndexError(
                f"The batch axes are {tuple(batch)}, but {len(places)} indices were given. "
                "For a row, index result.mean."
            )
        for place, size in zip(places, batch, strict=False):
            if not -size <= place < size:
                raise IndexError(
                    f"The batch axes are {tuple(batch)}, so {place} is out of range. Give an "
                    f"index from 0 to {size - 1}."
                )
        if isinstance(data, tuple) and len(places) == len(batch):
            data = data[places[-1]]
        return Entry((*places, *[slice(None)] * (len(batch) - len(places))), data)

    def of_replicates(self) -> Entry:
        """Return the same place in a batch that has a leading axis of copies."""
        return Entry((slice(None), *self.index), self.data)

    def within(self, axes: int) -> Entry:
        """Return the same place in a part of the result that has only the last batch `axes`."""
        return Entry(self.index[len(self.index) - axes :], self.data)

    def pick(self, values: Tensor) -> Tensor:
        return values[self.index]

    def rows(self, values: Tensor, axis: int = -2) -> Tensor:
        """Pick from `values`, and drop the rows along `axis` that only pad a short series."""
        if isinstance(self.data, tuple):
            return self.pick(values)
        return self.pick(values).narrow(axis, 0, len(self.data.times))


def _position(key: Any) -> int:
    try:
        if isinstance(key, bool) or getattr(key, "dtype", None) is torch.bool:
            raise TypeError
        return operator.index(key)
    except TypeError:
        raise TypeError(
            f"A result is indexed by whole numbers, as in result[0], but got {key!r}. Its "
            "estimates are attributes, such as result.log_likelihood, which take any index."
        ) from None


@dataclass(frozen=True)
class Total:
    """The errors of the log-likelihood summed over a list of series, for each row of `params`."""

    stderr: Tensor | None
    bias: Tensor | None

    @staticmethod
    def of(summed: Telescope, batch: tuple[int, ...]) -> Total:
        """Read the errors off a telescope whose terms are already summed over the series."""
        errors = summed.stderr, summed.bias
        return Total(*(None if part is None else part.reshape(batch[:-1]) for part in errors))

    def at(self, entry: Entry) -> Total | None:
        """Return the total of one row of `params`, or `None` if the entry is a single series."""
        if not isinstance(entry.data, tuple):
            return None
        errors = self.stderr, self.bias
        return Total(*(None if part is None else part[entry.index[:-1]] for part in errors))
