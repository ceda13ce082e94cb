"""The public function `fit`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from ...calls.call import open_call
from ...calls.ranks import SETTINGS
from ...checks import on_host, positive_number, uncompiled, whole_number
from ...data.series import Data
from ...errors import BudgetError
from ...model import Diffusion
from ..batches import require_model
from .fitted import Fit
from .procedure import Procedure
from .report import result
from .space import Space
from .surface import Surface

_LEAST_TOLERANCE = 1e-6


@uncompiled
def fit(
    model: Diffusion,
    data: Data,
    free: Mapping[str, Any],
    *,
    tolerance: float = 0.1,
    level: int | None = None,
    starts: int | Sequence[Mapping[str, Any]] | None = None,
    scheme: str | None = None,
    proposal: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, with their standard errors.

    It starts from the model's own values, and leaves the model as it is. The options that are not
    listed here are those of `multilevel_filter`. After Ctrl-C it returns the best point so far,
    with a warning.

    Args:
        data: a list of series is taken as independent series with the same free parameters.
        free: the range of each parameter to estimate: a constraint of `torch.distributions`, or
            `(low, high)`, in which `None` leaves an end open.
        tolerance: how far the log-likelihood at the estimate may be below its maximum.
        level: the level whose likelihood to maximise. By default it is that of continuous time.
        starts: how many points to search from, or a list of `{name: value}` to search from besides
            the model's own values. By default there are up to 8, and fewer for a costly filter.
        budget: the most particle-steps to take. By default a fit that cannot converge gives up
            after a few minutes' work.
    """
    with open_call(locals()) as call, torch.no_grad():
        tolerance = positive_number("tolerance", tolerance)
        if tolerance < _LEAST_TOLERANCE:
            raise ValueError(
                f"tolerance must be at least {_LEAST_TOLERANCE:g}, as rounding hides any smaller "
                f"gain, but is {tolerance:g}. The default of 0.1 is enough for most inferences."
            )
        level = None if level is None else whole_number("level", level, 0)
        require_model(call, model, data)
        with on_host():
            space = Space(model, free)
            points = space.starts(starts)
        surface = Surface(call, model, data, space)
        terms = space.labels, space.ranges.tolist(), space.start.tolist(), tolerance, level
        call.ranks.exchange(SETTINGS, None, (*terms, points))
        call.budget.announce(None)
        procedure = Procedure(surface, level, tolerance)
        stop: BaseException | None = None
        try:
            for stage in (lambda: procedure.maximise(points), procedure.evaluate):
                try:
                    stage()
                except BudgetError as error:
                    if not procedure.progress.trace:
                        raise
                    stop = stop or error
        except KeyboardInterrupt as interrupt:
            # The ranks of a group would stop at different points.
            if call.ranks.size > 1 or not procedure.progress.trace:
                raise
            stop = interrupt
        return result(procedure, model, data, stop)
