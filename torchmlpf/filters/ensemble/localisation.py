"""Tapers that remove the spurious correlations which a small ensemble sees between far places."""

from __future__ import annotations

import torch
from torch import Tensor

from ...checks import as_tensor, unchecked
from ...dynamics import probing
from ...dynamics.batched import Dynamics
from ...problem.problem import Problem
from .observing import observe


def gaspari_cohn(distance: Tensor, reach: float) -> Tensor:
    """Return a correlation that is like a Gaussian's, but zero from `reach` on.

    The fifth-order function of Gaspari and Cohn, "Construction of correlation functions in two and
    three dimensions".
    """
    r = (2 * distance / reach).clamp(max=2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * r.clamp(min=1))
    return torch.where(r <= 1, near, far)


def footprints(dynamics: Dynamics, t: Tensor, x: Tensor) -> Tensor:
    """Measure how much each observed mean depends on each component, as `(B, k, dim)`.

    The dependence is that near the state `x`, `(B, dim)`.

    Steps of several sizes stand in for a derivative, which a flat stretch would make zero.
    """
    start = x[:, None, None].expand(-1, 1, dynamics.dim, -1).contiguous()
    size = 1 + x.abs().amax(-1)[:, None, None, None]
    unit = torch.eye(dynamics.dim, dtype=x.dtype, device=x.device)
    # The same shape for both calls makes an unaffected mean come out the same to the last bit.
    before = observe(dynamics, t, start)[0]
    total = before.new_zeros(before.shape, dtype=torch.float64)
    for step in (0.1, -0.1, 3.0, -3.0):
        change = (observe(dynamics, t, start + step * size * unit)[0] - before).abs().double()
        change = change.nan_to_num(nan=0.0, posinf=1e300)
        total += change / change.amax(2, keepdim=True).clamp(min=1e-300)
    return torch.where(total.sum(2, keepdim=True) > 0, total, 1.0)[:, 0].mT


class Localiser:
    """Gives the tapers `(B, 1, k, dim)` and `(B, 1, k, k)` of `Cyx` and `Cyy`.

    An observation lies where the components that it depends on lie. Both tapers are blocks of one
    correlation matrix, so the tapered joint covariance is still a covariance.
    """

    def __init__(self, problem: Problem, reach: float) -> None:
        dynamics = self.dynamics = problem.dynamics
        points = torch.stack([_positions(dynamics, i) for i in range(problem.batch_size)])
        distance = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        self._taper = gaspari_cohn(distance, reach)
        x, model = probing.probe_states(dynamics, problem.batch_size).detach(), dynamics.model_of(0)
        with unchecked():
            self._ignores_time = probing.ignores(lambda t: model.observation(t, x[0]))
        self._latest: tuple[Tensor, Tensor] | None = None

    def __call__(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tapers at the time `(B,)` and a typical state `(B, dim)`.

        They are computed only once, unless the observation law reads `t` and so may move.
        """
        if self._latest is None or not self._ignores_time:
            with torch.no_grad():
                weights = footprints(self.dynamics, t, x)
            cross = weights @ self._taper
            among = cross @ weights.mT
            norm = among.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
            self._latest = (cross / norm)[:, None], (among / norm / norm.mT)[:, None]
        return self._latest


def _positions(dynamics: Dynamics, entry: int) -> Tensor:
    model = dynamics.model_of(entry)
    given = getattr(model, "positions", None)
    if not callable(given):
        raise ValueError(
            f"localisation needs to know where the state's components lie, but "
            f"{type(model).__name__} does not say. Define `positions(self)`, returning coordinates "
            "(dim,) or (dim, n); for points on a line, torch.arange(dim)."
        )
    points = as_tensor(given()).detach()
    points = points[:, None] if points.ndim == 1 else points
    finite = points.is_meta or points.isfinite().all()
    if points.ndim != 2 or len(points) != dynamics.dim or not finite:
        raise ValueError(
            f"positions must return finite coordinates of shape ({dynamics.dim},) or "
            f"({dynamics.dim}, n), but returned shape {tuple(points.shape)}"
            + ("." if finite else ", with NaN or infinity.")
        )
    return points.to(dynamics.device, torch.float64)
