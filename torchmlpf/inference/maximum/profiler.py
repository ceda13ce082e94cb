"""Makes the profiles of a finished fit, each in a call of its own."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ...calls.call import open_call
from ...calls.options import Options
from ...calls.runner import Runner
from ...checks import uncompiled
from ...errors import warn
from ...model import Diffusion, rebuilt
from ...problem.preserving import Preserved, frozen
from ...problem.problem import Problem
from .fitted import Profile
from .profiles import crossings, smoothed, trace_side
from .space import Space
from .surface import Surface
from .walk import Summit


@dataclass(frozen=True)
class Profiler:
    """All that a profile needs of its fit. Later changes to the caller's model do not reach it."""

    options: Options
    model: Diffusion
    data: Any
    space: Space
    summit: Summit | None
    height: float
    preserved: Preserved | None = None

    @staticmethod
    def of(
        runner: Runner,
        model: Diffusion,
        data: Any,
        space: Space,
        summit: Summit | None,
        height: float,
    ) -> Profiler:
        options = dataclasses.replace(
            runner.options, seed=runner.streams.seed, engine=runner.engine.name
        )
        model = rebuilt(model, lambda _, tensor: tensor.detach().clone())
        data = frozen(data)
        preserved = Preserved(model, runner.problem.identity, is_stored=True)
        return Profiler(options, model, data, space, summit, height, preserved)

    @uncompiled
    def __call__(self, name: str, confidence: float) -> Profile:
        space, summit, number = self.space, self.summit, self.space.labels.index(name)
        if summit is None:
            raise ValueError(
                "A profile starts from the curvature at the estimate, but this fit ended before it "
                "had any. Fit the result's model again."
            )
        if number not in space.number_of:
            raise ValueError(
                f"A profile needs a number that can change by itself, but the range of {name} ties "
                "it to others. Make it a parameter of its own."
            )
        index = space.number_of.tolist().index(number)
        with open_call(vars(self.options)) as call, torch.no_grad():

            def problem_of(model: Diffusion) -> Problem:
                return Surface(call, model, self.data, space).problem

            model, preserved = self.model, self.preserved
            model = preserved.restored(model, "a profile", problem_of) if preserved else model
            surface = Surface(call, model, self.data, space)
            surface.name = f"profile of {name}"
            call.budget.announce(None)
            sides = []
            for sign, surface.share in ((-1, 0.5), (1, 1.0)):
                sides.append(trace_side(surface, summit, index, sign, confidence))
        rows = [(s.z[index], s.gain, s.error) for stations, _ in sides for s in stations]
        usual = float(np.median([row[2] for row in rows])) if rows else 0.0
        x, gains, errors = np.array(sorted([*rows, (summit.centre[index], 0.0, 0.7 * usual)])).T
        grid, curve, cutoff = smoothed(x, gains, errors, confidence)
        ends = np.array(crossings(grid, curve, cutoff))

        def values(coordinates: np.ndarray) -> np.ndarray:
            z = np.tile(summit.centre, (len(coordinates), 1))
            z[:, index] = coordinates
            return space.values(z)[:, number]

        # Below an upper bound alone, the value falls as its coordinate rises.
        order = slice(None, None, 1 if np.diff(values(np.array([0.0, 1.0])))[0] > 0 else -1)
        is_open = np.isinf(ends)
        low, high = np.where(
            is_open[order], space.ranges[:, number], values(np.where(is_open, 0, ends))[order]
        )
        is_cut_short = is_open & ~np.array([is_whole for _, is_whole in sides])
        for last in values(x[[0, -1]])[is_cut_short]:
            warn(
                f"The profile of {name} could not be followed beyond {last:.4g}, where it had not "
                "yet fallen to its cutoff. So the interval runs to the end of the range, and may "
                "be too wide. A profile has the options of its fit, so call fit again with a "
                "larger budget, or with a narrower range."
            )
        best = int((gains - 3 * errors).argmax())
        if gains[best] - 3 * errors[best] > summit.tolerance:
            warn(
                f"The profile is higher than the fit by {gains[best]:.2g} at {name}="
                f"{values(x)[best]:.4g}, so the fit is not at the maximum. Fit again from there."
            )
        points = np.stack([values(x), self.height + gains, errors])[:, order].copy()
        at, heights, stderr = torch.from_numpy(points)
        line = values(grid)[order], self.height + curve[order]
        interval = float(low), float(high)
        return Profile(
            name, interval, confidence, at, heights, stderr, cutoff, line, bool(is_cut_short.any())
        )
