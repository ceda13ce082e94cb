"""Newton's method on a regression of noisy values, which knows how far it is from the maximum.

Each round samples the log-likelihood around the present point, and fits a quadratic to all the
values nearby. It is a response-surface method with a trust region, in which the radius follows the
quadratic's misfit, and the particles follow its noise.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .regression import Quadratic, damped_step, frames, regress
from .space import capped
from .surface import Estimator, Sample, Surface

# An axis is at most one of the space's units long. With less curvature than this it is *weak*: a
# positive parameter then has a standard error of a factor of 20 or more.
WEAK = 0.1
_NOISIEST = 0.5  # the variance of a value beyond which its bias is in doubt
_LONGEST = 3.0  # the most that a step changes a coordinate, in the space's units


@dataclass(frozen=True)
class Peak:
    """What a quadratic says of the maximum, along its principal axes.

    Attributes:
        axes: `(dim, q)`, those axes in the space's coordinates.
        slope, curvatures: the derivatives along them at `centre`.
        noise: the covariance of the slope.
        blurs: the error of each curvature, with what the noise in the others adds to it.
        roughness: the size of the bumps that no smooth function has, as with a switching time.
    """

    centre: ndarray
    height: float
    axes: ndarray
    slope: ndarray
    curvatures: ndarray
    noise: ndarray
    blurs: ndarray
    roughness: float

    @staticmethod
    def of(quadratic: Quadratic, centre: ndarray, axes: ndarray) -> Peak:
        curvatures, basis = np.linalg.eigh(quadratic.curvature)
        sizes = np.abs(curvatures).clip(min=3 * WEAK)
        variances = quadratic.curvature_variances(basis)
        blurs = np.sqrt(variances.diagonal()) + variances @ (1 / sizes)
        slope, noise = basis.T @ quadratic.slope, basis.T @ quadratic.slope_covariance @ basis
        height, roughness = quadratic.height, quadratic.roughness
        return Peak(centre, height, axes @ basis, slope, curvatures, noise, blurs, roughness)

    def blur(self, least: float = 3 * WEAK) -> float:
        """Return the largest relative error of a curvature, each counted as at `least` so large."""
        return float((self.blurs / np.abs(self.curvatures).clip(min=least)).max())

    @property
    def is_weak(self) -> ndarray:
        return self.curvatures < WEAK

    @property
    def stiffness(self) -> ndarray:
        """The curvatures by which to step: positive, and large enough to keep a step short."""
        return np.abs(self.curvatures).clip(min=WEAK)

    @property
    def step(self) -> ndarray:
        """Newton's step. It follows a weak axis only if the slope there is clear of its noise."""
        is_lost = self.is_weak & (self.slope**2 < 4 * self.noise.diagonal())
        return np.where(is_lost, 0.0, self.slope / self.stiffness)

    @property
    def decrement(self) -> float:
        """What a Newton step is expected to gain."""
        return float(self.slope @ self.step) / 2

    @property
    def errors(self) -> ndarray:
        """The covariance of the maximum's place along the strong axes, in standard errors."""
        scales = np.where(self.is_weak, 0.0, self.stiffness**-0.5)
        return self.noise * np.outer(scales, scales)

    @property
    def shortfall(self) -> float:
        """A bound on what the maximum is higher by: its mean and two standard deviations."""
        errors, step = self.errors, self.step * np.sqrt(self.stiffness)
        spread = math.sqrt(np.square(errors).sum() / 2 + step @ errors @ step)
        return self.decrement + float(errors.trace()) / 2 + 2 * spread


Goal = Callable[[Peak], float]  # It tells by what factor the variances are still too large.


class Ascent:
    """Climbs to the nearest maximum within the span of some axes.

    Args:
        axes: `(dim, q)`, a guess at directions that are each one standard error long.
        is_familiar: whether that guess is good enough for a first round to rely on it.
        prepare: a function that is called before each round, with this ascent.

    Attributes:
        peak: the latest quadratic's verdict, or `None` before the first.
        widths: `(dim,)`, factors on the longest that the axes may be.
    """

    def __init__(
        self,
        surface: Surface,
        estimator: Estimator,
        centre: ndarray,
        axes: ndarray,
        prepare: Callable[[Ascent], None],
        is_familiar: bool = False,
    ) -> None:
        self.surface, self.estimator, self.centre, self.axes = surface, estimator, centre, axes
        self._prepare, self._is_familiar = prepare, is_familiar
        self.peak: Peak | None = None
        self.widths = np.ones(len(centre))
        self._widest = 1.6 * math.sqrt(max(axes.shape[1], 2) + 1)
        # With common random numbers, a small design is hardly noisier than a large one.
        is_small = is_familiar or surface.shares_noise(estimator.rungs[0])
        self._radius = self._widest * (0.3 if is_small else 0.45)
        self._samples: list[Sample] = []

    def use(self, estimator: Estimator) -> None:
        """Go on with an estimator of another function, to which the old values do not belong."""
        self.estimator, self._samples = estimator, []

    def move(self, centre: ndarray, axes: ndarray | None = None) -> None:
        """Go on from a point of which the values so far say nothing, perhaps with other axes."""
        self.centre, self._samples = centre, []
        if axes is not None:
            self.axes, self.peak = axes, None

    def distance(self, z: ndarray) -> float:
        """Measure the way to a point, in standard errors. It is infinite if the axes miss it."""
        gap = z - self.centre
        along = np.linalg.lstsq(self.axes, gap, rcond=None)[0]
        return float(np.linalg.norm(along)) if np.allclose(self.axes @ along, gap) else math.inf

    def run(self, goal: Goal, gain: float, rounds: int, leash: float = math.inf) -> bool:
        """Take rounds until a step would `gain` no more and the goal is met, and tell if it is.

        Args:
            leash: a distance from the present centre, beyond which to give up.
        """
        origin = self.centre
        for turn in range(rounds):
            if self.distance(origin) > leash:
                break
            effort = self.estimator.effort
            found = self._fitted() if self._samples and turn == 0 else self._round()
            if found is None:
                continue
            peak, quadratic = found
            # Axes that are far too short would make any slope look level.
            factors = np.linalg.svd(np.linalg.pinv(peak.axes) @ self.axes, compute_uv=False)
            is_near = peak.decrement <= gain and peak.curvatures[0] > -3 * WEAK and factors[0] < 1.9
            if is_near and goal(peak) <= 1:
                return True
            is_steady = factors[0] < 1.9 and factors[-1] > 0.4 and self.estimator.effort <= effort
            if is_steady and peak.decrement < 1 + 2 * peak.errors.trace():
                self._sharpen(quadratic, goal(dataclasses.replace(peak, slope=0 * peak.slope)))
        return False

    def _round(self) -> tuple[Peak, Quadratic] | None:
        """Sample a design around the centre, and move. Return `None` if it moved beyond it."""
        surface, dim = self.surface, self.axes.shape[1]
        self._prepare(self)
        is_first = self._is_familiar and self.peak is None
        count = 1 if is_first else math.ceil(0.6 * (dim + 1)) + 1
        is_common = surface.shares_noise(self.estimator.rungs[0])
        # Independent points have few replicates each, so it takes many to show their noise.
        design = frames(surface.generator(), dim, count if is_common else max(count, 8 // dim))
        if not is_common:  # The centre has a part in every curvature.
            design = np.concatenate([np.zeros((len(design) // 8, dim)), design])
        room = surface.room(self.estimator.sized, len(design))
        if 0.3 < room < 1.1 and self.estimator.effort * room > 1:
            self.estimator = self.estimator.scaled(0.8 * room)
        sample = surface.sample(self.centre + self._radius * design @ self.axes.T, self.estimator)
        alive = np.isfinite(sample.values)
        if alive.any():
            sample = sample.select(alive)
            self._samples.append(sample)
        if alive.mean() < 0.9:  # The design reaches where the filter fails.
            self.axes = self.axes / 2
            self.estimator = self.estimator.scaled(1.5)
            if alive.any() and not alive[0]:
                self.centre = sample.z[sample.values.argmax()]
            return None
        found = self._fitted(0.3 if is_first else None)
        excess = float(np.median(sample.variances)) / _NOISIEST
        # Axes that were far too long reach where a filter is noisy for that reason alone.
        if excess > 1 and self.peak is not None and np.abs(self.peak.curvatures).max() < 4:
            self.estimator = self.estimator.scaled(min(1.5 * excess, 4))
        elif found is None and excess < 0.1:  # On the way, precision is wasted.
            self.estimator = self.estimator.scaled(max(0.5, min(1 / self.estimator.effort, 1)))
        return found

    def _fitted(self, doubt: float | None = None) -> tuple[Peak, Quadratic] | None:
        """Fit the quadratic, and follow its steps for as long as they stay among the values."""
        first, inverse = self.centre, np.linalg.pinv(self.axes)
        u, values, noise = self._nearby(inverse)
        shift = np.zeros(u.shape[1])
        for turn in range(4):
            quadratic = regress(u - shift, values, noise, *[doubt] if doubt else [])
            peak = self.peak = Peak.of(quadratic, self.centre, self.axes)
            step = peak.axes @ peak.step
            is_inside = np.linalg.norm(inverse @ (self.centre + step - first)) < 0.7 * self._radius
            is_saddle = peak.curvatures[0] <= -3 * WEAK and peak.blur() < 1
            if turn == 0 and (is_saddle or not is_inside):
                self._reshape(peak)
                if self._leap(peak, is_saddle):
                    return None
                return peak, quadratic
            if turn == 3 or not is_inside or peak.decrement < 1e-3 * (turn > 0):
                break
            self.centre = self.surface.space.clipped(self.centre + step)
            shift = inverse @ (self.centre - first)
        self._reshape(peak)
        return peak, quadratic

    def _nearby(self, inverse: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Gather the last round's points and older ones near the centre, their values and noise."""
        kept = self._samples[-1:]
        for sample in self._samples[-2::-1]:
            is_near = (
                np.linalg.norm((sample.z - self.centre) @ inverse.T, axis=1) < 2 * self._radius
            )
            if is_near.sum() > 2 and sum(len(s.z) for s in kept) < max(200, 1.5 * len(kept[0].z)):
                kept.append(sample.select(is_near))
        ends = np.cumsum([len(sample.z) for sample in kept])
        noise = np.zeros((ends[-1], ends[-1]))
        for sample, end in zip(kept, ends, strict=True):
            noise[end - len(sample.z) : end, end - len(sample.z) : end] = sample.covariance
        u = (np.concatenate([sample.z for sample in kept]) - self.centre) @ inverse.T
        return u, np.concatenate([sample.values for sample in kept]), noise

    def _reshape(self, peak: Peak) -> None:
        """Make the axes one standard error long, as far as the curvatures are known."""
        sizes, blurs = np.abs(peak.curvatures), np.minimum(peak.blurs, 1e3)
        known = 1 + (sizes - 1) * (sizes - 1) ** 2 / ((sizes - 1) ** 2 + blurs**2)
        # An axis grows fast only while nothing is seen to bend, since it may run into a wall.
        axes = peak.axes * known.clip(0.02 if sizes.max() < WEAK else 0.2, 100) ** -0.5
        self.axes = capped(axes, self.widths * self.surface.space.units(self.centre))

    def _leap(self, peak: Peak, is_saddle: bool) -> bool:
        """Try steps of several lengths, take the best, and tell whether it left the design."""
        space = self.surface.space
        newton = peak.step
        longest = max(float(np.linalg.norm(newton)), 1e-9)
        lengths = np.geomspace(
            min(0.6 * self._radius, longest), longest, 2 + (longest > 3) + (longest > 10)
        )
        steps = [
            damped_step(newton * peak.stiffness, peak.stiffness, 1.001 * n) for n in lengths
        ] + [2 * newton, 4 * newton]
        if is_saddle:
            steps += [steps[0] + n * np.eye(len(newton))[0] for n in (-2.5, -1.0, 1.0, 2.5)]
        moves = np.array([0 * newton, *steps]) @ peak.axes.T
        moves /= (
            (np.abs(moves) / (_LONGEST * self.widths * space.units(self.centre)))
            .max(1, keepdims=True)
            .clip(min=1)
        )
        sample = self.surface.sample(space.clipped(self.centre + moves), self.estimator)
        gains, errors = sample.gains
        # Unless the values speak against it, the shortest step is taken on the quadratic's word.
        merits = gains - errors
        merits[:2] = 0.0, gains[1] + errors[1]
        best = int(merits.argmax())
        self.centre = sample.z[best]
        if best == 0 and peak.blur() < 1:
            self._radius = max(0.7 * self._radius, self._widest / 10)
        return best > 1 or (best == 1 and peak.decrement > 1 + 2 * peak.errors.trace())

    def _sharpen(self, quadratic: Quadratic, excess: float) -> None:
        """Shrink the design if the quadratic does not fit it, and add particles against noise."""
        factor = 0.75 if quadratic.misfit > 0.42 else 1.25 if quadratic.misfit < 0.22 else 1.0
        self._radius = min(max(factor * self._radius, self._widest / 10), self._widest)
        if excess > 1 and not quadratic.roughness:
            noisy = excess * (1 - quadratic.misfit) / factor**2
            self.estimator = self.estimator.scaled(min(max(noisy - 0.5, 1), 4))
