"""A model as its guide sees it: functions of NumPy arrays, at many times at once, in float64."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .. import seeds
from ..checks import unchecked
from ..dynamics import probing
from ..dynamics.batched import Dynamics
from ..problem.problem import Problem
from ..steps.proposals.coordinates import Coordinates, find_coordinates, noise_variances

Method = Callable[..., list[Tensor]]
_CHUNK = 2**19  # the most numbers in the states of one evaluation


@dataclass(frozen=True)
class Form:
    """What all guides of one model share, whatever its parameters.

    The guide's state has `D` components: those of the model in `coordinates`, and then the
    `remembered` ones as they were at the previous row.

    Attributes:
        read: the components of the guide's state on which a row's weight depends.
    """

    coordinates: Coordinates
    remembered: tuple[int, ...]
    read: tuple[int, ...]

    @staticmethod
    @torch.no_grad()
    def of(problem: Problem, means: ndarray, variances: ndarray) -> Form:
        """Find out by trial what the first batch entry's diffusion and potential depend on.

        The potential is tried at scattered states, and near the filter's `means` at a few rows,
        since a floor may hide what it reads everywhere else.
        """
        series, single = problem.series, problem.dynamics.of_entry(0)
        times = series.sample_times(single.dtype)[:, :1]
        here, there = (probing.scattered_states(single, 1, name) for name in ("here", "there"))
        x, other = (torch.cat([part, part.abs()], 1) for part in (here, there))
        usual = series.values.flatten(0, 1).nanmedian(0).values[None]
        trials: list[tuple[Tensor, ...]] = [(times[-1], x / 2, other / 2, x, other, usual)]
        seen = np.flatnonzero(~series.values[0].isnan().all(-1).cpu().numpy())
        z = np.random.default_rng(0).standard_normal((4, 1, 1, 8, single.dim))
        for row in seen[:: 1 + len(seen) // 3]:
            rows = [max(row - 1, 0)] * 2 + [row] * 2
            spreads = np.sqrt(variances[0, rows]) + 1e-3 * np.abs(means[0, rows])
            near = means[0, rows, None, None, None] + spreads[:, None, None, None] * z
            t = times.new_full((1,), series.times[0, row + 1])
            trials.append((t, *torch.from_numpy(near).to(x), series.values[:1, row]))
        remembered, read = found = np.zeros((2, single.dim), bool)
        for trial in trials:
            found |= _reads(single, *trial)
            if read.all() and (single.potential is None or remembered.all()):
                break
        further = range(single.dim, single.dim + remembered.sum())
        kept, own = (np.flatnonzero(flags).tolist() for flags in (remembered, read))
        return Form(find_coordinates(single, times[-1]), (*kept,), (*own, *further))


def _reads(dynamics: Dynamics, t: Tensor, *points: Tensor) -> ndarray:
    """Tell which components of the previous state, and of the present one, change a row's weight.

    Args:
        points: two sets of previous states, two of present ones, and the row.
    """
    before, other_before, x, other, y = points
    dim = dynamics.dim
    swaps = torch.cat([torch.zeros(1, 2 * dim), torch.eye(2 * dim)]).to(x.device)[:, None, None] > 0
    mixed = torch.where(swaps, torch.cat([other_before, other], -1), torch.cat([before, x], -1))
    previous, now = (part.contiguous() for part in mixed.flatten(0, 1)[None].chunk(2, -1))
    with unchecked(), seeds.borrowed(0, x.device):
        weights = dynamics.log_weight(t, previous, now, y.to(x.dtype)).reshape(2 * dim + 1, -1)
    changed = (weights[1:].nan_to_num(-math.inf) != weights[0].nan_to_num(-math.inf)).any(1)
    return changed.view(2, dim).cpu().numpy() & [[dynamics.potential is not None], [True]]


class View:
    """Evaluates a problem's model at points `(B, n, P, D)` in the guide's coordinates.

    Attributes:
        low: `(B, c)`, below which the curved coordinates go on along their tangents.
        resolution: the relative change of a state that the model's arithmetic can be trusted with.
    """

    def __init__(self, problem: Problem, form: Form) -> None:
        self.problem, self.form, own = problem, form, problem.dynamics.frozen()
        self.dim, self.size = own.dim, own.dim + len(form.remembered)
        self.low = torch.ones(
            problem.batch_size, len(form.coordinates.curved), device="cpu"
        ).double()
        self.dynamics, self.resolution, self._together = own.in_float64(), 1e-9, True
        self._draws = True
        try:
            with torch.no_grad(), unchecked(), seeds.borrowed(0, own.device) as stream:
                single, series = self.dynamics.of_entry(0), problem.series
                x, t = probing.probe_states(single), series.sample_times(torch.float64)[0, :1]
                single.coefficients(t, x), single.log_weight(t, x, x, series.values[:1, 0].double())
                if series.events is not None:
                    single.event(t, x, series.events[:1, 0])
            self._draws = stream.has_drawn or problem.reads_time
        except RuntimeError:  # The model calls float32 layers or matrices that are not its own.
            self.dynamics, self.resolution = own, 1e-4

    def select(self, index: ndarray) -> View:
        """Return the view of the batch entries at `index`, which may repeat."""
        other = copy.copy(self)
        other.problem, other.low = self.problem.select(index), self.low[index]
        at = torch.as_tensor(index, device=self.dynamics.device)
        params = {name: rows[at] for name, rows in self.dynamics.params.items()}
        other.dynamics = dataclasses.replace(self.dynamics, params=params)
        return other

    def to_guide(self, x: ndarray) -> ndarray:
        """Return the coordinates of states `(B, ..., dim)`."""
        coordinates = self.form.coordinates
        if not coordinates.curved:
            return x
        u = torch.from_numpy(x.copy(order="K"))
        for i, low in zip(coordinates.curved, self._low(x).to(u).unbind(-1), strict=True):
            u[..., i] = coordinates.of_component(i, u[..., i], low)[0]
        return u.numpy()

    def to_model(self, u: ndarray) -> ndarray:
        """Return the states whose coordinates are the first `dim` components of `u`."""
        if not self.form.coordinates.curved:
            return u[..., : self.dim]
        own = torch.from_numpy(u)[..., : self.dim]
        return self.form.coordinates.inverse(own, self._low(u)).numpy()

    def _low(self, like: ndarray) -> Tensor:
        return self.low.view(len(self.low), *[1] * (like.ndim - 2), self.low.shape[1])

    def with_remembered(self, u: ndarray) -> ndarray:
        """Extend coordinates `(..., dim)` by copies of the remembered components."""
        return u[..., [*range(self.dim), *self.form.remembered]]

    def coefficients(self, x: ndarray, t: ndarray) -> list[ndarray]:
        """Return the drift and the diffusion at states `(B, n, P, dim)` and times `(B, n)`."""

        def method(dynamics: Dynamics, t: Tensor, x: Tensor) -> list[Tensor]:
            return [dynamics.drift(t, x), dynamics.diffusion(t, x)]

        return self._over_time(method, t if self.problem.reads_time else t[:, :1], [x])

    def variances(self, x: ndarray, t: ndarray) -> ndarray:
        """Return the variance that each component of the states gains in unit time."""
        diffusion = torch.from_numpy(self.coefficients(x, t)[1])
        return np.broadcast_to(noise_variances(self.dynamics, diffusion).numpy(), x.shape)

    def drifted(self, u: ndarray, t: ndarray, h: ndarray) -> ndarray:
        """Return the points after a step along the drift alone."""
        x, times = self.to_model(u), t if self.problem.reads_time else t[:, :1]
        (drift,) = self._over_time(lambda dynamics, t, x: [dynamics.drift(t, x)], times, [x])
        return self._remembering(self.to_guide(x + drift * h[:, :, None, None]), u)

    def _remembering(self, moved: ndarray, u: ndarray) -> ndarray:
        """Put the remembered components of `u` after those that have `moved`."""
        return np.concatenate([moved, u[..., self.dim :]], -1) if self.form.remembered else moved

    def step(self, u: ndarray, t: ndarray, h: ndarray) -> tuple[ndarray, ndarray]:
        """Return the mean of Euler's step from each point, and their average covariance of noise.

        A curved coordinate's mean and spread come from three-point Gauss–Hermite quadrature, which
        holds even where a count near zero is about as large as its own noise.
        """
        x, h = self.to_model(u), h[:, :, None, None]
        drift, noise = self.coefficients(x, t)
        mean, general, curved = x + drift * h, self.dynamics.general, self.form.coordinates.curved
        if curved:
            reach = np.sqrt(3 * h * ((noise**2).sum(-1) if general else noise**2))
            reach = reach + 1e-7 * np.abs(mean) + 1e-30
            points = np.stack([mean, mean + reach, mean - reach], 1)
            middle, above, below = self.to_guide(points).swapaxes(0, 1)
            stretch = np.ones_like(mean)
            stretch[..., curved] = ((above - below) / (2 * reach))[..., curved]
            mean = (4 * middle + above + below) / 6
            noise = noise * (stretch[..., None] if general else stretch)
        covariance = np.zeros((*u.shape[:2], self.size, self.size))
        if general:
            columns = noise.swapaxes(2, 3).reshape(*noise.shape[:2], self.dim, -1)
            own = columns @ columns.swapaxes(2, 3) / noise.shape[2]
        else:
            own = (noise**2).mean(2)[..., None] * np.eye(self.dim)
        covariance[..., : self.dim, : self.dim] = own * h
        return self._remembering(mean, u), covariance

    def event(self, u: ndarray, t: ndarray, numbers: ndarray) -> ndarray:
        """Return the points after the events whose numbers are `(B, n)`."""
        events = self.problem.series.events
        assert events is not None
        values = np.take_along_axis(
            events.detach().cpu().numpy(), numbers[..., None].clip(min=0), 1
        )

        def method(dynamics: Dynamics, t: Tensor, x: Tensor, value: Tensor) -> list[Tensor]:
            return [dynamics.event(t, x, value)]

        (after,) = self._over_time(method, t, [self.to_model(u)], values)
        return self._remembering(self.to_guide(after), u)

    def log_weight(self, u: ndarray, before: ndarray) -> ndarray:
        """Return each row's log-weight `(B, T, P)`. `before` is a typical point a row earlier."""
        series, previous = self.problem.series, np.repeat(before[:, :, None], u.shape[2], 2)
        previous[..., self.form.remembered] = u[..., self.dim :]

        def method(
            dynamics: Dynamics, t: Tensor, old: Tensor, x: Tensor, y: Tensor
        ) -> list[Tensor]:
            return [dynamics.log_weight(t, old, x, y)]

        states, y = (
            [self.to_model(previous), self.to_model(u)],
            series.values.detach().cpu().numpy(),
        )
        (values,) = self._over_time(method, series.times[:, 1:], states, y)
        return np.where((np.arange(series.rows) < series.lengths[:, None])[..., None], values, 0.0)

    @torch.no_grad()
    def _over_time(
        self, method: Method, t: ndarray, states: list[ndarray], row: ndarray | None = None
    ) -> list[ndarray]:
        """Call a method at each of the times `(B, n)`, or for all states at one time `(B, 1)`."""
        batch, count = states[0].shape[:2]
        timeless = row is None and not self.problem.reads_time
        width = max(_CHUNK // max(states[0][:, :1].size, 1), 1)

        def placed(array: ndarray, dtype: torch.dtype = self.dynamics.dtype) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array)).to(self.dynamics.device, dtype)

        def call(part: slice) -> list[Tensor]:
            clouds, dynamics = [placed(x[:, part]) for x in states], self.dynamics
            n, t_dtype = clouds[0].shape[1], self.problem.series.time_dtype(dynamics.dtype)
            if timeless and not dynamics.params:  # Then nothing tells the batch entries apart.
                found = method(dynamics, placed(t[:1, 0], t_dtype), clouds[0].flatten(0, 1)[None])
                whole = (value[0].expand(batch * n, *value.shape[2:]) for value in found)
                return [value.unflatten(0, (batch, n)) for value in whole]
            if t.shape[1] == 1 and row is None:
                found = method(dynamics, placed(t[:, 0], t_dtype), *clouds)
                return [value.expand(batch, n, *value.shape[2:]) for value in found]
            params = {name: rows.repeat_interleave(n, 0) for name, rows in dynamics.params.items()}
            arguments = [x.flatten(0, 1)[:, None] for x in clouds]
            arguments += [] if row is None else [placed(row[:, part]).flatten(0, 1)]
            times = placed(t[:, part], t_dtype).flatten()
            found = method(dataclasses.replace(dynamics, params=params), times, *arguments)
            return [value[:, 0].unflatten(0, (batch, n)) for value in found]

        # A model may draw random numbers of its own, but only in a batch of one.
        seeded = (
            seeds.borrowed(0, self.dynamics.device) if batch == 1 and self._draws else nullcontext()
        )
        with unchecked(), seeded:
            try:
                width = width if self._together or t.shape[1] == 1 else 1
                parts = [call(slice(i, i + width)) for i in range(0, count, width)]
            except (ValueError, RuntimeError, TypeError):  # vmap refuses an `if` on the time.
                self._together, parts = False, [call(slice(i, i + 1)) for i in range(count)]
        if len(parts) == 1:
            return [value.cpu().numpy().astype(float, copy=False) for value in parts[0]]
        # A coefficient may be constant over the points at some times only.
        shapes = [
            torch.broadcast_shapes(*(v.shape[2:] for v in of)) for of in zip(*parts, strict=True)
        ]
        return [
            torch.cat([v.expand(*v.shape[:2], *shape) for v in of], 1).cpu().double().numpy()
            for shape, of in zip(shapes, zip(*parts, strict=True), strict=True)
        ]
