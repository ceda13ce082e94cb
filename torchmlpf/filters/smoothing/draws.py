"""Draws whole paths of the state, given all the data, from many independent filters.

On a long series the particles of one filter all descend from a few early ones. So each filter gives
only as many paths as it is likely to have distinct ancestors, which may be one. Its law at any row
is then off by O(1/N), however long the series, and the cost is linear in the rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ... import seeds
from ...calls.runner import Runner
from ...clouds.ancestry import Ancestry
from ...engines.rung import Rung
from ...errors import warn
from ...multilevel.allocation import round_up
from ...resampling.single import invert, uniform
from .trial import Trial

_ATTEMPTS = 4


def draw_paths(runner: Runner, trial: Trial, level: int, count: int, most: int | None) -> Tensor:
    """Return `(B, count, T, dim)`, in random order. An entry that no filter survives gets NaN.

    Args:
        trial: a run of the smoother, whose parts the filters take, and which tells their size.
        most: the caller's own number of particles, if any, which no cloud exceeds.
    """
    problem, dynamics = runner.problem, runner.problem.dynamics
    # No pooling offsets these filters' bias, which must stay below the noise of so many paths.
    variance = max(6 / math.sqrt(max(count, 50)), 0.1)
    # Where the state has a long memory, early ancestors must survive until the rows have spoken.
    particles = max(trial.cloud(variance), round_up(2 * trial.inefficiency / variance, 16))
    particles = min(particles, most or particles)
    each = min(max(int(particles / (2 * trial.path_inefficiency)), 1), math.ceil(count / 4))
    rung = trial.run.rung.replace(level=level, coupled=False, particles=particles, quantiles=())
    shape = (problem.batch_size, count, problem.series.rows, dynamics.dim)
    paths = torch.full(shape, torch.nan, dtype=dynamics.dtype, device=dynamics.device)
    filled = dict.fromkeys(trial.is_alive.any(1).nonzero()[:, 0].tolist(), 0)
    survival = max(float(trial.is_alive[list(filled)].double().mean(1).min()), 0.1) if filled else 1
    for _ in range(_ATTEMPTS):
        if not (lacking := count - min(filled.values(), default=count)):
            break
        filters = math.ceil(lacking / each / survival)
        for drawn, is_alive in _draws(runner, rung.replace(replicates=filters), each):
            for entry, done in filled.items():
                new = drawn[entry][is_alive[entry]].flatten(0, 1)[: count - done]
                paths[entry, done : done + len(new)], filled[entry] = new, done + len(new)
    if short := [entry for entry, done in filled.items() if done < count]:
        warn(
            f"So many filters lost all their weight that {count - filled[short[0]]} of the paths "
            f"are NaN{problem.name_entry(short[0], ',')}. Use more particles or a higher level."
        )
    generator = seeds.generator(runner.streams.named("order"), paths.device)
    return paths[:, uniform(paths, (count,), generator).argsort()]


def _draws(runner: Runner, rung: Rung, each: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Run the rung's filters a few at a time, and draw `each` paths from every one.

    Yields the paths `(B, R, each, T, dim)`, and which of those filters `(B, R)` survived.
    """

    def run(piece: Rung, seed: int) -> tuple[Tensor, Tensor]:
        ancestry = Ancestry(runner.problem.series.rows)
        runner.run(piece, seed, callback=ancestry)
        weights = ancestry.weights
        generator = seeds.generator(seeds.derive(seed, "paths"), weights.device)
        offsets = uniform(weights, (*weights.shape[:-1], 1), generator)
        points = (torch.arange(each, device=weights.device) + offsets) / each
        drawn = ancestry.paths(invert(weights, points))[:, :, :, 0]
        return drawn.movedim(0, -2), weights[:, :, 0].sum(-1) > 0

    return runner.map_pieces(run, [rung])
