"""Wraps a filter's log-likelihood in an `nn.Module`."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..calls.call import open_call
from ..calls.options import DEFAULT_PARTICLES
from ..calls.runner import Runner
from ..checks import as_tensor, uncompiled
from ..data.observations import Observations
from ..data.paths import ObservedPath
from ..data.series import Data
from ..model import Diffusion, named_tensors
from ..problem.validation import blank_rows
from .pooling import log_likelihood, total_log_likelihood
from .sampling import level_or_levels, run_ladder


class Likelihood(nn.Module):
    """A module that maps data to a differentiable log-likelihood under its submodule `model`.

    A call takes the fused engine where it can, and traces the model only the first time. The
    options are those of `particle_filter` and `multilevel_filter`.

    Args:
        level: the level of a single filter, 4 by default. Give `levels` for a multilevel filter.
        seed: gives every call the same random numbers. Without one, each call draws its own.
        dtype: the states' dtype. By default it is that of the last `.to(dtype)`, or else the
            data's.
    """

    _single: Tensor
    _double: Tensor

    def __init__(
        self,
        model: Diffusion,
        level: int | None = None,
        particles: int | Sequence[int] = DEFAULT_PARTICLES,
        *,
        levels: int | Sequence[int] | None = None,
        replicates: int = 1,
        coupling: str = "maximal",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        scheme: str = "euler",
        proposal: str | None = None,
        engine: str = "auto",
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        discount: float = 1.0,
        budget: float | None = None,
        memory: float | None = None,
    ) -> None:
        super().__init__()
        self.model, self.levels, self.particles = model, level_or_levels(level, levels), particles
        self.replicates, self.seed, self.discount = replicates, seed, discount
        self.coupling, self.resampling, self.ess_threshold = coupling, resampling, ess_threshold
        self.scheme, self.engine, self.budget, self.memory = scheme, engine, budget, memory
        self.proposal = proposal
        # These empty buffers follow `.to()`. They share a dtype only once one has been asked for.
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, but is {dtype!r}.")
        for name, default in (("_single", torch.float32), ("_double", torch.float64)):
            self.register_buffer(name, blank_rows(model, 0, dtype or default), persistent=False)

    @uncompiled
    def forward(
        self,
        data: Data,
        params: Mapping[str, Any] | None = None,
        *,
        paired: bool = False,
        seed: int | None = None,
    ) -> Tensor:
        """Return the log-likelihood in float64, for each series and each row of `params`.

        Args:
            params: values for this call alone. One of the parameter's own shape, such as a plain
                number, stands in for it; one with a further leading axis gives a filter per row.
            seed: a seed for this call alone.
        """
        dtype = self._single.dtype if self._single.dtype == self._double.dtype else None
        seed = self.seed if seed is None else seed
        with open_call(vars(self), dtype=dtype, seed=seed, paired=paired) as call:
            values, rows = _split_params(self.model, params, paired)
            problem = call.problem(self.model, self._placed(data), params=rows, replaced=values)
            runner = Runner.of(call, problem)
            ladder = run_ladder(
                runner, log_likelihood, self.levels, self.particles, self.replicates
            )
            return total_log_likelihood(ladder.telescope(log_likelihood)).reshape(problem.batch)

    def _placed(self, data: Any) -> Any:
        """Move the data to the module's device, since a data loader leaves them on the CPU."""
        if self._single.device.type == "cpu":
            return data
        if isinstance(data, (list, tuple)):
            return [self._placed(part) for part in data]
        if isinstance(data, (Observations, ObservedPath)):
            data = copy.copy(data)
            data.values = data.values.to(self._single.device)
        return data

    def extra_repr(self) -> str:
        levels = self.levels
        where = f"level={levels[0]}" if len(levels) == 1 else f"levels={levels}"
        return f"{where}, particles={self.particles}"


def _split_params(model: Diffusion, params: Any, paired: bool) -> tuple[dict[str, Tensor], Any]:
    """Separate the `params` that have no batch axis from the rest."""
    if not isinstance(params, Mapping) or not isinstance(model, Diffusion):
        return {}, params
    own, values = named_tensors(model), {}
    for name in params.keys() & own.keys():
        given, shape = params[name], own[name].shape
        value = given if isinstance(given, Tensor) else as_tensor(given, torch.float64, "cpu")
        one_row = paired and value.shape[:1] == (1,) and value.numel() == 1
        if (value.shape == shape and not one_row) or (value.ndim == 0 and shape.numel() == 1):
            cast = own[name].is_floating_point() and not value.is_floating_point()
            values[name] = (value.double() if cast else value).reshape(shape)
    return values, {k: v for k, v in params.items() if k not in values}
