"""Measures the two biases: that of the time step, and that of a finite ensemble.

The rungs of a multilevel filter cannot show the first: they share one gain, so their differences
leave out what the step does to that gain. It takes pairs whose sides each have a gain of their own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...engines.rung import Problem, Rung
from ...multilevel.allocation import FLOOR
from ...multilevel.rates import Tail
from ...multilevel.telescope import Pooled
from ..ladder import bias_order
from .runner import Runner
from .track import Track

Quantity = Callable[[Track], Pooled]
PARTS = 4  # that an ensemble is cut into, to show its bias
_REPLICATES = 8


@torch.no_grad()
def probe(runner: Runner, rung: Rung) -> Track:
    """A filter at the rung's level and one at the level below, with the same random numbers."""
    return runner.run((dataclasses.replace(rung, coupled=True),), trial=True)


def is_sound(track: Track) -> bool:
    return not track.failure.any() and bool(track.variance.isfinite().all())


def probe_rungs(rungs: Sequence[Rung]) -> tuple[Rung, ...]:
    """What judges the bias of given rungs: their two finest pairs, if they have two."""
    if len(rungs) < 3:
        return ()
    size = max(rungs[-1].particles, min(rungs[0].particles, FLOOR))
    copies = min(rungs[0].replicates, _REPLICATES)
    return tuple(dataclasses.replace(r, particles=size, replicates=copies) for r in rungs[-2:])


def corrections(pairs: Sequence[Track], quantity: Quantity) -> tuple[Tensor, Tensor]:
    """Fine less coarse on each level, and the variances of those estimates (0 if unknown)."""
    parts = [quantity(pair) for pair in pairs]
    values = torch.stack([part.contribution for part in parts])
    variances = [torch.zeros_like(values[0]) if p.variance is None else p.variance for p in parts]
    return values, torch.stack(variances)


def tail(problem: Problem, pairs: Sequence[Track], quantity: Quantity) -> Tail:
    """From pairs on consecutive levels."""
    return Tail(*corrections(pairs, quantity), pairs[-1].rungs[0].level, bias_order(problem))


@torch.no_grad()
def ensemble_bias(runner: Runner, track: Track) -> Tensor:
    """Its size in the mean, `(C, T, k)`; infinite if it cannot be told.

    Cut into four, the same ensembles have four times the bias and nearly the same noise.
    """
    unknown = torch.full_like(track.mean[:, 0, 0], torch.inf)
    parts = min(PARTS, *(rung.particles // 2 for rung in track.rungs))
    if parts == 1:
        return unknown
    even = tuple(
        dataclasses.replace(r, particles=r.particles // parts * parts) for r in track.rungs
    )
    whole = track if even == track.rungs else runner.run(even, trial=True)
    cut = runner.split(whole, parts)
    if not (is_sound(whole) and is_sound(cut)):
        return unknown
    return (cut.mean.mean((1, 2)) - whole.mean.mean((1, 2))).abs() / (parts - 1)
