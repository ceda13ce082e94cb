"""Runs a filter, and predicts each row from its cloud at the row before.

That cloud is resampled, moved blindly to the row, and given one draw of the data for each particle.
The draws give the quantiles. They give the residual too, unless the law's own tails do it better.
Rows are taken a few at a time, so memory does not grow with the length of the series.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...calls.call import Call
from ...calls.runner import Runner
from ...engines.run import History, Run
from ...engines.rung import Rung
from ...engines.tensor.engine import TensorEngine
from ...laws.densities import FILLER
from ...problem.problem import Problem
from ...resampling.single import systematic
from ...resampling.weights import normalise
from ...steps.step import BOOTSTRAP, Step
from . import marginals
from .ahead import Resumed, single_rows
from .mapping import RowMapper
from .residuals import Tails, anchors, residuals

PROBES = (0.16, 0.84)
_AT_ONCE = 2**18  # the numbers in the states and the draws that are predicted together
_SLOW_AT_ONCE, _SLOW_BYTES = 2**13, 2500  # the same for tails by quadrature, and their size
_RARE = 0.025  # A slow formula is used only for a tail that the draws find to be below this.
_WINDOW_BYTES = 2**26  # what the fused engine's history takes, with its ancestors


@dataclass(frozen=True)
class Predictions:
    """What a filter predicted. All are NaN where it had no particle left, and in padding.

    Attributes:
        run: the filter itself.
        residuals, stderr: `(B, T, k)`, which are also NaN where a value is missing.
        ties: `(B, T, k)`, the predicted probability of the very value, as a count has one.
        quantiles: `(B, T, Q, k)`, at the probabilities asked for.
        probes: `(B, T, 2, k)`, the quantiles at `PROBES`.
        shares: `(B, T, R, m, k)`: each replicate's share of draws at or below these `probes`, and
            then at or below those of an earlier run, if it was given one.
        lost: `(B, T, R)`, how many particles turned NaN, or had an invalid law, on a blind move.
    """

    run: Run
    residuals: Tensor
    stderr: Tensor
    ties: Tensor
    quantiles: Tensor
    probes: Tensor
    shares: Tensor
    lost: Tensor


class Predictor:
    """Makes the predictions of one call, under any of its rungs."""

    def __init__(self, runner: Runner, probabilities: tuple[float, ...]) -> None:
        self.runner, self.probabilities = runner, probabilities
        problem = self.problem = runner.problem
        # The blind moves run inside the filter's own run, and so keep off its progress bar.
        self.mover = Runner.of(Call(runner.options), problem)
        self.mapper, self.moves_singly = RowMapper(), False
        series, device = problem.series, problem.dynamics.device
        generator = seeds.generator(runner.streams.named("jitter"), device)
        self.jitter = torch.rand(
            series.values.shape, generator=generator, dtype=torch.float64, device=device
        ).clamp_(min=2.0**-53)

    def rows_at_once(self, rung: Rung) -> int:
        each = rung.replicates * rung.particles
        each *= max(self.problem.dynamics.dim, self.problem.series.width)
        return min(max(_AT_ONCE // each, 1), int(self.problem.series.lengths.sum()))

    def admit(self, rung: Rung) -> None:
        """Refuse a rung whose filter and blind moves are beyond the budget or the memory."""
        runner, problem, series = self.runner, self.problem, self.problem.series
        runner.budget.require_rungs(problem, [rung, rung])
        runner.admit([rung])
        some = np.zeros(self.rows_at_once(rung), dtype=int)
        blind = rung.with_proposal(BOOTSTRAP)
        need = runner.engine.needed_bytes(problem, [rung], [rung])
        need += TensorEngine.needed_bytes(single_rows(problem, some, some), [blind], [blind])
        cloud, itemsize = rung.replicates * rung.particles, problem.dynamics.dtype.itemsize
        history = problem.batch_size * cloud * (itemsize * problem.dynamics.dim + 20.0)
        need += 2 * history + min(history * series.rows, _WINDOW_BYTES)
        need += _SLOW_BYTES * series.width * min(rung.particles, _SLOW_AT_ONCE)
        columns = 16 + 2 * len(self.probabilities) + 8 * rung.replicates
        runner.memory.require(need + 8.0 * columns * series.values.numel())

    def predict(self, rung: Rung, earlier: Predictions | None = None) -> Predictions:
        """Run a rung, and predict all rows. `earlier` has probes to compare the draws with."""
        self.admit(rung)
        runner, seed = self.runner, self.runner.streams.fresh(rung)
        sweep = _Sweep(self, rung, seeds.derive(seed, "ahead"), earlier)
        self.mover.budget.cost = 0.0
        run = runner.run(rung, seed, callback=sweep)
        sweep.flush()
        # Every rank has run the whole filter, and has predicted its share of the rows.
        parts = runner.ranks.exchange(
            "the predictions", (run, sweep.columns, self.mover.budget.cost)
        )
        runner.budget.cost += sum(cost for _, _, cost in parts)
        columns = parts[0][1]
        for _, other, _ in parts[1:]:
            columns = {name: own.where(~own.isnan(), other[name]) for name, own in columns.items()}
        return Predictions(dataclasses.replace(parts[0][0], rung=rung), **columns)


class _Sweep:
    """The callback of one run. It collects clouds, and predicts from them when it has enough."""

    def __init__(
        self, predictor: Predictor, rung: Rung, seed: int, earlier: Predictions | None
    ) -> None:
        self.predictor, self.problem, self.seed = predictor, predictor.problem, seed
        self.rung, self.earlier, self.size = rung, earlier, predictor.rows_at_once(rung)
        self.dynamics, self.series = self.problem.dynamics, self.problem.series
        self.generator = seeds.generator(seed, self.dynamics.device)
        self.waiting: list[tuple[np.ndarray, np.ndarray, Tensor, Tensor]] = []
        self.count = self.turn = 0
        (entries, rows, width), copies = self.series.values.shape, rung.replicates
        shapes = {
            "residuals": (width,),
            "stderr": (width,),
            "ties": (width,),
            "quantiles": (len(predictor.probabilities), width),
            "probes": (len(PROBES), width),
            "shares": (copies, len(PROBES) * (1 + (earlier is not None)), width),
            "lost": (copies,),
        }
        self.columns = {
            name: predictor.jitter.new_full((entries, rows, *shape), math.nan)
            for name, shape in shapes.items()
        }
        start = self.dynamics.initial(entries, copies, rung.particles, seeds.derive(seed, "start"))
        self._add(0, start[None], start.new_zeros(1, *start.shape[:-1]))

    def __call__(self, history: History) -> None:
        self._add(history.first + 1, history.states[:, :, :, 0], history.log_weights[:, :, :, 0])

    def _add(self, first: int, states: Tensor, log_weights: Tensor) -> None:
        """Queue the clouds `(W, B, R, N, ...)` from which the rows from `first` on are reached."""
        rows, entries = np.nonzero(first + np.arange(len(states))[:, None] < self.series.lengths)
        states, log_weights = states.flatten(0, 1), log_weights.flatten(0, 1)
        if len(rows) < len(states):
            kept = self._index(rows * self.problem.batch_size + entries)
            states, log_weights = states[kept], log_weights[kept]
        self.waiting.append((entries, first + rows, states, log_weights))
        self.count += len(rows)
        if self.count >= self.size:
            self.flush()

    def flush(self) -> None:
        if not self.count:
            return
        entries, rows, states, log_weights = zip(*self.waiting, strict=True)
        parts = np.concatenate(entries), np.concatenate(rows), _joined(states), _joined(log_weights)
        self.waiting, self.count, runner = [], 0, self.predictor.runner
        for first in range(0, len(parts[0]), self.size):
            self.turn += 1
            if self.turn % runner.ranks.size == runner.ranks.rank:
                self._predict(*(part[first : first + self.size] for part in parts))

    def _index(self, places: np.ndarray) -> Tensor:
        return torch.as_tensor(places, device=self.dynamics.device)

    def _predict(self, entries: Any, rows: Any, states: Any, log_weights: Any) -> None:
        weights = normalise(log_weights.double())[1]
        entries, rows, states = self._resampled(entries, rows, states, weights)
        if not len(rows):
            return
        ahead = single_rows(self.problem, entries, rows)
        x, lost = self._moved(ahead, states)
        self.columns["lost"][self._index(entries), self._index(rows)] = lost.double()
        if lost.any():
            y = ahead.series.values[:, 0].to(x.dtype)
            is_valid = self.predictor.mapper.is_valid(ahead, x, y)
            entries, rows, x = self._resampled(entries, rows, x, is_valid.double())
            if not len(rows):
                return
            ahead = single_rows(self.problem, entries, rows)
        place = self._index(entries), self._index(rows)
        for name, values in self._compared(ahead, x, place).items():
            self.columns[name][place] = values.double()

    def _resampled(
        self, entries: np.ndarray, rows: np.ndarray, states: Tensor, weights: Tensor
    ) -> tuple[np.ndarray, np.ndarray, Tensor]:
        """Give the clouds equal weights, and drop the rows at which none has any.

        A replicate that has no weight takes the particles of one that has.
        """
        living = (weights.sum(-1) > 0).cpu().numpy()
        if not living.all():
            kept = np.flatnonzero(living.any(1))
            order, own = (~living[kept]).argsort(1, kind="stable"), np.arange(living.shape[1])
            donors = np.take_along_axis(order, own % living[kept].sum(1, keepdims=True), 1)
            place = self._index(kept[:, None]), self._index(donors)
            entries, rows = entries[kept], rows[kept]
            states, weights = states[place], weights[place]
        ancestors = systematic(weights, self.generator)
        return entries, rows, states.gather(-2, ancestors[..., None].expand_as(states))

    def _moved(self, ahead: Problem, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the states `(n, R, N, dim)` at the rows, and the number lost, `(n, R)`."""
        rung, predictor = self.rung, self.predictor
        sizes: Any = {name: getattr(rung, name) for name in ("level", "particles", "replicates")}

        def move(problem: Problem, states: Tensor, number: int) -> tuple[Tensor, Tensor]:
            blind = Resumed(Step(rung.step.scheme), **sizes, states=states)
            run = predictor.mover.run(blind, seeds.derive(self.seed, self.turn, number), problem)
            return run.states[:, :, 0], run.lost[:, :, 0, 0]

        if not predictor.moves_singly:
            try:
                return move(ahead, states, 0)
            except ValueError:  # The filter of one series takes a model that vmap refuses.
                predictor.moves_singly = True
        found = [move(ahead.select(np.array([i])), x[None], i) for i, x in enumerate(states)]
        return torch.cat([x for x, _ in found]), torch.cat([lost for _, lost in found])

    def _compared(self, ahead: Problem, x: Tensor, place: Any) -> dict[str, Tensor]:
        """Hold the rows at `place` against their predictive clouds `x`."""
        predictor, size = self.predictor, x.shape[1] * x.shape[2]
        data, jitter = self.series.values[place].to(x.dtype), predictor.jitter[place]
        y, missing = data.nan_to_num(FILLER), data.isnan()
        seed = seeds.derive(self.seed, self.turn, "draws")
        traits = predictor.mapper.traits(ahead, x)
        draws, points = predictor.mapper(
            marginals.draws_and_points, ahead, x, data, seed=seed, at_once=traits.draws_mapped
        )
        found = _quantiles(draws, (*anchors(size), *PROBES, *predictor.probabilities))
        ends, probes, quantiles = found.tensor_split([5, 5 + len(PROBES)], 1)
        marks = probes
        if self.earlier is not None:
            marks = torch.cat([probes, self.earlier.probes[place].to(x.dtype)], 1)
        shares = [(draws <= mark[:, None, None]).sum(2) for mark in marks.unbind(1)]

        tails, above, ties = Tails.counted(draws, points, jitter)
        wanted = ~missing & torch.tensor(traits.has_tails, device=x.device)
        if traits.is_slow:
            wanted &= tails.pooled < math.log(_RARE)
        self._refine(tails, wanted, traits.is_slow, ahead, x, y, above, jitter)
        scores, errors = residuals(tails, above, points[:, 0, 0], ends.movedim(1, 0), size)
        return {
            "residuals": scores.masked_fill(missing, math.nan),
            "stderr": errors.masked_fill(missing, math.nan),
            "ties": ties.masked_fill(missing, math.nan),
            "quantiles": quantiles,
            "probes": probes,
            "shares": torch.stack(shares, 2) / x.shape[2],
        }

    def _refine(
        self, tails: Tails, wanted: Tensor, is_slow: bool, ahead: Problem, x: Tensor, *row: Tensor
    ) -> None:
        """Put the laws' own tails in the place of the counted ones, where they are `wanted`."""
        rows = np.flatnonzero(wanted.any(1).cpu().numpy())
        if not len(rows):
            return
        at = self._index(rows)
        some, states = (ahead, x) if len(rows) == len(x) else (ahead.select(rows), x[at])
        piece = max(_SLOW_AT_ONCE // (len(rows) * x.shape[1]), 2) if is_slow else x.shape[2]
        terms = [
            self.predictor.mapper(marginals.log_tails, some, part, *(own[at] for own in row))
            for part in states.split(piece, 2)
        ]
        exact = Tails.of(_joined(terms, 2))
        usable = wanted[at] & ~exact.logs.isnan().any(1)
        tails.logs[at] = torch.where(usable[:, None], exact.logs, tails.logs[at])
        tails.carriers[at] = torch.where(usable, exact.carriers, tails.carriers[at])


def _joined(parts: Any, axis: int = 0) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def _quantiles(draws: Tensor, probabilities: tuple[float, ...]) -> Tensor:
    """Return `(n, Q, k)`: the least draws with these shares of all draws at or below them."""
    pooled = draws.flatten(1, 2).mT.contiguous()
    # NumPy's sort is several times faster.
    ordered = torch.from_numpy(np.sort(pooled.numpy())) if pooled.is_cpu else pooled.sort().values
    ranks = [math.ceil(p * pooled.shape[-1] * (1 - 1e-12)) - 1 for p in probabilities]
    return ordered[..., ranks].mT
