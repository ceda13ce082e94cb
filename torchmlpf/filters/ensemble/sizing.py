"""Meets a requested error in the mean.

The error has three parts. The time step's bias may take 0.6 of the request. The bias of a finite
ensemble, which falls as `1 / N` and which no number of replicates removes, may take 0.2. Noise gets
what those two leave of the mean square.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...accuracy.planning import MARGIN, Request
from ...engines.rung import Rung
from ...errors import DivergenceError, warn
from ...multilevel import allocation
from ...multilevel.rates import is_falling
from ..ladder import bias_order
from . import biases
from .diagnostics import require_survivors
from .runner import Runner
from .track import Track, with_replicates

STEP_SHARE, ENSEMBLE_SHARE = 0.6, 0.2
_REPLICATES, _FEWEST_REPLICATES = 16, 8
_PILOT_REPLICATES, _TRIAL_REPLICATES = 24, 4
_HIGHEST = 10  # level that the pilot climbs to
_LARGEST_ENSEMBLE = 2**18
_ANALYSIS = 4  # the work of one, in time steps
_ROUNDS = 6


class Sizer:
    """One request, from the pilot to the final run.

    Attributes:
        pairs: the pilot's, on consecutive levels on which nothing diverged.
    """

    def __init__(self, runner: Runner, template: Rung, request: Request, single: bool) -> None:
        self.runner, self.problem, self.template = runner, runner.problem, template
        self.request, self.single = request, single
        self.pairs: list[Track] = []
        # Without a taper, an ensemble cannot follow more directions than it has members.
        wanted = 4 * self.problem.dynamics.dim
        self._floor = max(32, wanted if runner.setup.localisation is None else min(wanted, 128))

    def meet(self) -> Track:
        request = self.request
        if request.levels is not None:
            self.runner.admit((dataclasses.replace(self.template, level=request.levels[-1]),))
        finest = self._climb()
        levels = self._cheapest(0, finest)
        while True:
            track = self._finish(levels, last=request.levels is not None or len(levels) == 1)
            if track is not None:
                break
            levels = self._cheapest(levels[0] + 1, finest)
        require_survivors(self.problem, track, every=True)
        if not biases.is_sound(track):
            warn("Some estimates are not finite, so the run stopped short of the rmse.")
        return track

    def _cheapest(self, lowest: int, finest: int) -> range:
        """The levels that take the least work. One filter is among the candidates."""
        lowest = finest if self.single else max(lowest, self.pairs[0].rungs[0].level - 1)
        ladders = [range(base, finest + 1) for base in range(min(lowest, finest), finest + 1)]
        return self.request.levels or min(ladders, key=lambda ladder: self._plan(ladder)[1])

    def _climb(self) -> int:
        """Run pairs up the levels until their corrections fall, and give the finest level."""
        levels = self.request.levels
        first = 1 if levels is None else max(min(levels[0] + 1, levels[-1] - 1), 1)
        for level in range(first, max(_HIGHEST, first + 2) + 1):
            rung = Rung(level, self._floor, _PILOT_REPLICATES, scheme=self.template.scheme)
            pair = biases.probe(self.runner, rung)
            self.pairs = [*self.pairs, pair] if biases.is_sound(pair) else []
            if len(self.pairs) < 3:
                continue
            changes = biases.corrections(self.pairs, Track.pooled_mean)
            if is_falling(*changes, bias_order(self.problem)):
                finest = self._finest()
                # A request that is out of reach is refused now, not after the climb.
                self.runner.admit(self._plan(self._cheapest(0, finest))[0])
                if finest <= level + 2 or level >= _HIGHEST:
                    return finest
        if len(self.pairs) < 3:
            require_survivors(self.problem, pair, every=True)
            raise DivergenceError(
                f"The pilot found no three levels up to {level} with finite estimates. Check that "
                "the functional is finite, or give the data a smaller step."
            )
        warn(
            f"The corrections do not decay up to level {level}, so the bias cannot be trusted and "
            "the rmse may not be met. Give the data a smaller step."
        )
        return level if levels is None else levels[-1]

    def _step_bias(self, level: int) -> Tensor:
        """Its size, with its own uncertainty: `(C, T, k)`."""
        return biases.tail(self.problem, self.pairs, Track.pooled_mean).bound(level)

    def _finest(self) -> int:
        if self.request.levels is not None:
            return self.request.levels[-1]
        limit, levels = STEP_SHARE * self.request.rmse, range(self.pairs[0].rungs[0].level - 1, 60)
        return next((level for level in levels if self._step_bias(level).max() <= limit), 60)

    def _allowed(self, step: Tensor, ensemble: Tensor | None = None) -> Tensor:
        """The variance that the biases leave. If they take more than their shares, it keeps its."""
        rmse = self.request.rmse
        most = ENSEMBLE_SHARE * rmse
        ensemble = torch.full_like(step, most) if ensemble is None else ensemble.clamp(max=most)
        return MARGIN * (rmse**2 - (step.clamp(max=STEP_SHARE * rmse) + ensemble).square())

    def _variance(self, level: int, coupled: bool) -> np.ndarray:
        """That one member adds, on one filter or on a pair. Above the pilot, a pair's falls on."""
        pair = min(self.pairs, key=lambda pair: abs(pair.rungs[0].level - level))
        beyond = level - pair.rungs[0].level
        if coupled:
            rate = 2 * self.request.decay - 1
            spread = (pair.mean[:, :, 0] - pair.mean[:, :, 1]).var(1) * 2.0 ** (-rate * beyond)
        else:
            spread = pair.mean[:, :, int(beyond < 0)].var(1)
        return pair.rungs[0].particles * spread.flatten().cpu().numpy()

    def _plan(self, levels: range) -> tuple[tuple[Rung, ...], float, np.ndarray]:
        """The cheapest rungs on these levels, their work, and the variance of one replicate."""
        request, series = self.request, self.problem.series
        variances = np.stack([self._variance(level, level > levels[0]) for level in levels])
        steps, analyses = float(series.steps.sum()), _ANALYSIS * series.steps.size
        works = np.array([1.5 * steps * 2.0**level + 2 * analyses for level in levels])
        works[0] = steps * 2.0 ** levels[0] + analyses
        allowed = self._allowed(self._step_bias(levels[-1])).flatten().cpu().numpy()
        if request.particles is None:
            totals = allocation.optimal(variances, works, allowed)
            copies = request.replicates or max(
                _REPLICATES, math.ceil(totals[0] / _LARGEST_ENSEMBLE)
            )
            sizes = [_whole(max(total / copies, self._floor)) for total in totals]
        else:
            sizes = allocation.as_sizes("particles", request.particles, len(levels), request.decay)
        members = np.array(sizes, dtype=float)
        variance = (variances / members[:, None]).sum(0)
        if request.particles is not None:
            copies = request.replicates or max(_REPLICATES, math.ceil((variance / allowed).max()))
        rungs = tuple(
            dataclasses.replace(
                self.template,
                level=level,
                coupled=level > levels[0],
                particles=n,
                replicates=copies,
            )
            for level, n in zip(levels, sizes, strict=True)
        )
        return rungs, copies * float(members @ works), variance

    def _finish(self, levels: range, last: bool) -> Track | None:
        """Grow the ensembles until their bias is small, then the replicates until the noise is.

        Gives `None` if the lowest level, stable under its own gain, is not under the shared one.
        """
        request, runner = self.request, self.runner
        rungs, _, planned = self._plan(levels)
        step, copies, growth = self._step_bias(levels[-1]), rungs[0].replicates, 1.0
        predicted = torch.as_tensor(planned).to(step).view_as(step)
        for attempt in range(1, _ROUNDS + 1):
            fixed = request.particles is not None or attempt == _ROUNDS
            grown = _scaled(rungs, growth)
            runner.admit(with_replicates(grown, copies))
            track = runner.run(with_replicates(grown, _TRIAL_REPLICATES))
            if not biases.is_sound(track):
                return track if last else None
            if not last and track.mean.detach().var(1).mean() > 10 * predicted.mean() / growth:
                return None
            ensemble = biases.ensemble_bias(runner, track)
            excess = float(ensemble.max()) / (ENSEMBLE_SHARE * request.rmse)
            if excess > 1 and not fixed:
                growth *= min(max(1.3 * excess, 1.5), 8)
                copies = request.replicates or max(
                    _FEWEST_REPLICATES, math.ceil(rungs[0].replicates / growth)
                )
                continue
            if copies < track.replicates:
                track = runner.run(with_replicates(grown, copies))
            track, variance, excess = self._topped_up(
                track, copies, predicted / growth, step, ensemble
            )
            if excess <= 1 or fixed or not biases.is_sound(track):
                break
            growth *= 1.2 * excess
        if biases.is_sound(track):
            self._confess(step, ensemble, variance)
        return track

    def _topped_up(
        self, track: Track, copies: int, predicted: Tensor, step: Tensor, ensemble: Tensor
    ) -> tuple[Track, Tensor, float]:
        """With enough replicates if they are open; its variance; and that over what is allowed."""
        for _ in range(_ROUNDS):
            if copies > track.replicates:
                more = with_replicates(track.rungs, copies - track.replicates)
                track = track.joined(self.runner.run(more))
            measured = copies >= _FEWEST_REPLICATES
            variance = (track.mean.detach()[:, :, 0].var(1) if measured else predicted) / copies
            excess = float((variance / self._allowed(step, ensemble)).max())
            if not excess > 1 or self.request.replicates is not None:
                break
            copies = math.ceil(copies * min(1.05 * excess, 4))
        return track, variance, excess

    def _confess(self, step: Tensor, ensemble: Tensor, variance: Tensor) -> None:
        error = ((step + ensemble).square() + variance).sqrt()
        if error.max() <= 1.05 * self.request.rmse:
            return
        worst = int(error.argmax())
        parts = {
            "the time step: use a higher level": step,
            "the ensemble's size, which replicates cannot offset: use more particles": ensemble,
            "noise: use more particles or replicates": variance.sqrt(),
        }
        cause = max(parts, key=lambda name: float(parts[name].flatten()[worst]))
        size = f"about {error.max():.2g}" if error.max() < math.inf else "unknown"
        warn(
            f"The error of the mean is {size}, where rmse={self.request.rmse:g} was asked for. "
            f"Most of it comes from {cause}, or leave that choice open."
        )


def _whole(size: float) -> int:
    return biases.PARTS * math.ceil(size / biases.PARTS)


def _scaled(rungs: Sequence[Rung], factor: float) -> tuple[Rung, ...]:
    if factor == 1:
        return tuple(rungs)
    return tuple(dataclasses.replace(r, particles=_whole(factor * r.particles)) for r in rungs)
