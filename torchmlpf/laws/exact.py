"""An observation of some components of the state, with no noise."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints


class Exact(Distribution):
    """The law of data that equal some components of the state, as in `Exact(x[..., 0])`.

    It may stand in a tuple beside other laws. The likelihood is then the density of those
    components, and the filters steer every particle onto the data, by the guided proposal.

    Args:
        value: one component of the state, `(...)`, or several, `(..., k)`.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real
    has_rsample = True

    def __init__(self, value: Tensor) -> None:
        if not isinstance(value, Tensor):
            raise TypeError(
                f"Exact takes components of the state, as in Exact(x[..., 0]), but got {value!r}."
            )
        self.value = value
        super().__init__(value.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Exact:
        return Exact(self.value.expand(batch_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.value.expand(torch.Size(sample_shape) + self.value.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        raise TypeError(
            "Exact has no density, so it cannot be wrapped in another law or used in "
            "log_potential. Return it from observation, alone or in a tuple."
        )

    def __repr__(self) -> str:
        return f"Exact(shape={tuple(self.value.shape)})"
