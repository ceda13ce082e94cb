"""Learns a guide for a barrier option: what the option is worth at each date and price.

A pilot run goes forward with a cloud that is spread far into both tails of the price, and then
averages the payoff backward over the moves that it saw. Only the variance depends on how well this
is done, as the guide is divided out.

A guide's logarithm is piecewise linear in the coordinate of the price, flat beyond its ends. One
date's line is a row: its first value, and then `KNOTS - 1` left ends, inverse widths and rises.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ... import seeds
from ...checks import unchecked
from ...engines.rung import Rung
from ...engines.tensor.motion import Motion
from ...problem.problem import Problem
from .terms import Contract

PARTICLES = 4096
KNOTS = 32
# The weight of the unguided law in the mixture that the guide leads to. It bounds the harm that a
# misjudged price can do.
_UNGUIDED = 0.1
_CAUTIOUS, _BOLD = 2.0, 5.0  # the steepest fall in `_line`: of a guide, and of the worth behind it
_RAREST = 1e-30  # the smallest tail probability that particles are sent to


def piecewise_linear(row: Tensor, place: Tensor) -> Tensor:
    """Return the logarithm of the guide `row` at the coordinates `place`, `(...)`."""
    left, scale, rise = row[1:].unflatten(0, (3, -1))
    return row[0] + (((place[..., None] - left) * scale).clamp(0, 1) * rise).sum(-1)


@dataclass(frozen=True)
class _Stage:
    """The pilot's move to one date, sorted by `start`. `mass` is each start's probability."""

    start: np.ndarray
    end: np.ndarray
    payoff: np.ndarray
    alive: np.ndarray
    mass: np.ndarray


def learn(problem: Problem, contract: Contract, rung: Rung, seed: int) -> np.ndarray:
    """Learn the guide's row at each date but the last, for one batch entry with no potential.

    If no particle reaches a payoff, the guide is flat.
    """
    rows = np.zeros((problem.series.rows - 1, 3 * KNOTS - 2))
    stages = _run_pilot(problem, contract, rung, seed)
    if len(stages) <= len(rows):
        return rows
    worth = stages[-1].payoff * stages[-1].alive
    for date in reversed(range(len(rows))):
        arrival, onward = stages[date], stages[date + 1]
        if not 0 < worth.max() < math.inf:
            return np.zeros_like(rows)
        knots, masses, values = _fit(onward.start, onward.mass, worth / worth.max())
        worth = np.exp(np.interp(arrival.end, knots, _line(values, masses))) * arrival.alive
        line = _line(values + _UNGUIDED * (masses @ values), masses, _CAUTIOUS)
        pieces = np.zeros((3, KNOTS - 1))
        pieces[:, : len(knots) - 1] = knots[:-1], 1 / np.diff(knots).clip(1e-30), np.diff(line)
        rows[date] = line[0], *pieces.ravel()
    return rows


def _fit(start: np.ndarray, mass: np.ndarray, worth: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a knot for each group of neighbouring particles, with its mass and mean worth."""
    middles = np.median(start.reshape(KNOTS, -1), 1)
    # Particles pile up on a price that has an atom, and their groups then merge.
    knots, group = np.unique(middles.repeat(PARTICLES // KNOTS), return_inverse=True)
    masses = np.bincount(group, mass) / mass.sum()
    line = _line(np.bincount(group, worth) / np.bincount(group), masses)
    # Where the worth is steep, a group's mean lies above the value at its middle.
    shape = np.exp(np.interp(start, knots, line) - line[group])
    return knots, masses, np.bincount(group, worth) / np.bincount(group, shape)


def _line(values: np.ndarray, masses: np.ndarray, fall: float = _BOLD) -> np.ndarray:
    """Return the logarithms of `values`, raised where they fall too steeply.

    That is where both they and their products with `masses` fall by more than `fall` from one knot
    to the next. A group may have missed a payoff by chance.
    """
    with np.errstate(divide="ignore"):
        line, growth = np.log(values), np.diff(np.log(masses))
    for j, rise in enumerate(growth):
        line[j + 1] = max(line[j + 1], line[j] - fall - max(rise, 0))
    for j, rise in reversed(list(enumerate(growth))):
        line[j] = max(line[j], line[j + 1] - fall - max(-rise, 0))
    return line


def _run_pilot(problem: Problem, contract: Contract, rung: Rung, seed: int) -> list[_Stage]:
    """Run the pilot, and return a stage for each date until every particle is knocked out."""
    dynamics, motion, rng = problem.dynamics, Motion(problem, rung), np.random.default_rng(seed)
    states = dynamics.initial(1, 1, PARTICLES, seeds.derive(seed, "start"))
    start, mass, stages = np.zeros(PARTICLES), np.ones(PARTICLES), []
    for date in range(problem.series.rows):
        with unchecked():
            (states,), _ = motion.across(dynamics, date, [states], seeds.derive(seed, date))
        price = contract.price(states[0])[0]
        finite = states[0, 0].isfinite().all(-1) & price.isfinite()
        alive = (finite & ~contract.is_out(price)).cpu().numpy()
        price = torch.where(finite, price, contract.strike)
        end, payoff = (
            part.double().cpu().numpy()
            for part in (contract.coordinate(price), (price - contract.strike).clamp(min=0))
        )
        if not alive.any():
            break
        stages.append(_Stage(start, end, payoff, alive, mass))
        chosen, mass = _spread(end, mass * alive / (mass @ alive), rng.random())
        start = end[chosen]
        ancestors = torch.as_tensor(chosen, device=states.device)
        states = states[..., ancestors, :]
    return stages


def _spread(place: np.ndarray, mass: np.ndarray, u: float) -> tuple[np.ndarray, np.ndarray]:
    """Resample toward both tails, and return the ancestors and the masses that they carry.

    They are in order of `place`, about evenly spaced in the logarithm of the tail probability.
    """
    order = np.argsort(place)
    mass = mass[order]
    tail = np.minimum(mass.cumsum(), mass[::-1].cumsum()[::-1]) + _RAREST
    boost = 1 / (tail * (8 - np.log(tail)))
    edges = (mass * boost).cumsum()
    picked = np.searchsorted(
        edges, (np.arange(PARTICLES) + u) * (edges[-1] / PARTICLES), side="right"
    )
    picked = picked.clip(max=np.flatnonzero(mass)[-1])
    return order[picked], 1 / boost[picked]
