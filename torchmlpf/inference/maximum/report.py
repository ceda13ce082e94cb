"""Turns the progress of a fit into its result, and words its warnings."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from ...errors import warn
from ...filters.diagnostics import check_forcing
from ...model import Diffusion, rebuilt
from ..names import by_name
from .fitted import Fit
from .flats import involved
from .newton import WEAK, Peak
from .procedure import Procedure
from .profiler import Profiler
from .progress import Progress
from .space import Space
from .surface import Exhausted

_BLURRED = 0.3  # the relative error of a curvature beyond which `sd` gets a warning


def result(procedure: Procedure, model: Diffusion, data: Any, stop: BaseException | None) -> Fit:
    """Make the result, and warn.

    Args:
        stop: what cut the fit short, if anything did.
    """
    progress, surface = procedure.progress, procedure.surface
    space, runner, ascent, z = surface.space, surface.runner, progress.ascent, progress.point
    peak = ascent.peak if ascent else None
    estimate = space.values(z[None])[0]
    is_bound, is_flat = _unmeasured(space, progress, peak)
    is_lost = np.zeros_like(is_flat)
    if peak is not None and not progress.is_settled and (peak.blurs[peak.is_weak] > WEAK).any():
        # A curvature that is lost in its noise is not known to be small.
        is_lost = is_flat & involved(space.changes(peak.centre, peak.axes), peak)
        is_flat = is_flat & ~is_lost
    covariance, stderr = _errors(space, z, peak, is_bound | is_lost, is_flat)
    is_shown = progress.is_settled and progress.bias**2 / 2 < procedure.tolerance
    converged = is_shown and not is_flat.any() and progress.doubt is None
    converged = converged and not isinstance(stop, KeyboardInterrupt)

    notes = [
        *_shortfalls(procedure, stop, is_shown),
        *_oddities(space, progress, is_bound, is_flat, is_lost),
    ]
    for _, message in notes:
        warn(message)
    value, error = progress.value or (progress.trace[-1][1], math.nan)
    estimates = by_name(space.shapes, estimate)
    fitted, summit = _with_estimates(model, estimates), None
    rungs = ascent.estimator.rungs if ascent else (procedure.rung,)
    at_estimate = surface.batches.problem_for(surface.batches.parameters(z[None])[0])
    check_forcing(at_estimate, rungs[-1].level)
    if ascent is not None:
        summit = procedure.summit(ascent, procedure.tolerance)
        held = [ridge.points[1] - ridge.points[0] for ridge in progress.ridges]
        held += [np.eye(space.dim)[index] for index in progress.ends]
        held = [step / np.abs(step / summit.units).max() for step in held]
        rung = procedure.rung if procedure.level is None else None
        axes = np.column_stack([summit.axes, *held])
        summit = dataclasses.replace(summit, axes=axes, rung=rung, ends=progress.ends)
    points, heights = (np.array(part) for part in zip(*progress.trace, (z, value), strict=True))
    return Fit(
        estimate=estimates,
        sd=by_name(space.shapes, np.sqrt(covariance.diagonal())),
        stderr=by_name(space.shapes, stderr),
        covariance=torch.from_numpy(covariance),
        log_likelihood=torch.tensor(value, dtype=torch.float64, device="cpu"),
        log_likelihood_stderr=torch.tensor(error, dtype=torch.float64, device="cpu"),
        converged=converged,
        model=fitted,
        levels=tuple(rung.level for rung in rungs),
        proposal=rungs[0].step.proposal.name,
        **runner.provenance(),
        _is_continuous=procedure.level is None and math.isfinite(progress.bias),
        _declined=runner.guides.declined,
        _remarks=tuple(remark for remark, _ in notes),
        _trace=(space.values(points), heights),
        _profiler=Profiler.of(runner, model, data, space, summit, value),
    )


def _with_estimates(model: Diffusion, estimates: dict[str, torch.Tensor]) -> Diffusion:
    """Copy the model and its tensors. An estimate keeps the kind of tensor that it replaces."""

    def changed(name: str, own: torch.Tensor) -> torch.Tensor:
        dtype = own.dtype if own.is_floating_point() or name not in estimates else torch.float64
        value = estimates.get(name, own).detach().to(own.device, dtype, copy=True)
        is_parameter = isinstance(own, torch.nn.Parameter)
        return torch.nn.Parameter(value, own.requires_grad) if is_parameter else value

    return rebuilt(model, changed)


def _unmeasured(space: Space, progress: Progress, peak: Peak | None) -> tuple[ndarray, ndarray]:
    """Flag the numbers `(K,)` that are on a bound, and those that lie along a flat direction."""
    is_bound, is_flat = np.zeros((2, len(space.labels)), bool)
    if peak is not None:
        is_flat = involved(space.changes(peak.centre, peak.axes), peak)
    for index in progress.ends:
        if (number := space.number_of[index]) >= 0:
            is_bound[number] = True
        else:  # Of numbers that are tied together, those vanish that the bound concerns.
            points = np.stack([progress.point, progress.point])
            points[1, index] = 0.0
            there, inside = np.abs(space.values(points))
            is_bound |= there < 1e-4 * inside
    for ridge in progress.ridges:
        assert progress.ascent is not None
        sd = np.linalg.norm(space.changes(ridge.points[0], progress.ascent.axes), axis=1)
        is_flat |= np.ptp(space.values(ridge.points), axis=0) > sd
    return is_bound, is_flat & ~is_bound


def _errors(
    space: Space, z: ndarray, peak: Peak | None, is_unknown: ndarray, is_flat: ndarray
) -> tuple[ndarray, ndarray]:
    """Return the numbers' covariance and their Monte Carlo errors, by the delta method."""
    count = len(space.labels)
    if peak is None:
        return np.full((count, count), math.nan), np.full(count, math.nan)
    changes = space.changes(z, peak.axes) * np.where(peak.is_weak, 0.0, peak.stiffness**-0.5)
    covariance, step = changes @ changes.T, peak.step * np.sqrt(peak.stiffness)
    stderr = np.sqrt(((changes @ peak.errors) * changes).sum(1) + (changes @ step) ** 2)
    lacking = is_unknown | is_flat
    covariance[lacking] = covariance[:, lacking] = stderr[lacking] = math.nan
    covariance[is_flat, is_flat] = stderr[is_flat] = math.inf
    return covariance, stderr


def _shortfalls(
    procedure: Procedure, stop: BaseException | None, is_shown: bool
) -> Iterator[tuple[str, str]]:
    """List the ways in which the fit fell short, each as a remark to print and a warning."""
    progress, cost = procedure.progress, procedure.surface.cost
    peak = progress.ascent.peak if progress.ascent else None
    known = "It has measured no curvature, so sd and stderr are NaN."
    if peak is not None:
        known = f"The nearest maximum may be higher by {peak.shortfall:.2g} or so, and sd is rough."
    if progress.value is None:
        known += " Its log_likelihood has no error bar, and may be far too low."
    if isinstance(stop, KeyboardInterrupt):
        yield "Interrupted.", f"The fit was interrupted, and returns its best point. {known}"
    elif not progress.is_settled and isinstance(stop, Exhausted):
        yield (
            "Stopped at its limit.",
            f"The fit did not converge within its limit, after {cost:.3g} particle-steps. {known} "
            f"Fit the result's model again with budget={10 * cost:.0e} or more, or use a larger "
            f"tolerance, a {'given' if procedure.level is None else 'lower'} level, or fewer free "
            "parameters.",
        )
    elif not progress.is_settled and stop is not None:
        yield "Stopped at a limit.", f"The fit did not converge, as it met a limit. {stop} {known}"
    elif not progress.is_settled:
        yield (
            "No quadratic settled on a maximum.",
            f"The fit did not converge, as no quadratic settled on a maximum. {known} The "
            "likelihood may be rough, very noisy or without a maximum. Look at plot() and at the "
            "profiles, and use a larger tolerance, other starts, or fewer free parameters.",
        )
    elif not is_shown:
        yield (
            "The time step's bias is not known.",
            "The fit did not converge, as the time step's bias in the estimate could not be "
            "bounded. Give a level, and compare the fits on two levels; or raise budget=.",
        )
    else:
        if peak is not None and peak.roughness > procedure.tolerance / 3:
            yield (
                "The likelihood is not smooth.",
                "The likelihood has kinks or steps near the estimate, as for a switching time, so "
                "sd may mislead. Use profile() for intervals.",
            )
        elif peak is not None and peak.blur(1.0) > _BLURRED:
            yield (
                "sd is rough.",
                f"sd is known only to about {peak.blur(1.0) / 2:.0%}, as the likelihood is "
                "noisy or far from quadratic. Use profile() for intervals.",
            )
        if progress.value_is_biased or progress.value is None:
            yield (
                "The log-likelihood is rough.",
                "The estimate has converged, but the error of its log_likelihood could not be "
                "bounded. Run multilevel_filter on the result's model, with an rmse.",
            )
    if progress.doubt is not None:
        yield "The guide cannot be trusted.", progress.doubt


def _oddities(
    space: Space, progress: Progress, is_bound: ndarray, is_flat: ndarray, is_lost: ndarray
) -> Iterator[tuple[str, str]]:
    """List the bounds, the flat directions and the other modes, as `_shortfalls` does."""

    def named(flags: ndarray) -> str:
        return ", ".join(label for label, flag in zip(space.labels, flags, strict=True) if flag)

    if is_bound.any():
        yield (
            f"On a bound: {named(is_bound)}.",
            f"The estimate is on a bound of the range of {named(is_bound)}, where sd and stderr "
            "have no meaning and are NaN. The others' hold with it fixed there. Use profile() for "
            "an interval, or widen the range.",
        )
    if is_flat.any():
        yield (
            f"Flat along: {named(is_flat)}.",
            f"The likelihood is flat along a direction in {named(is_flat)}, so the estimate there "
            "is arbitrary, its sd is infinite, and the fit does not count as converged. Either the "
            "data do not determine it, or this is a plateau. Fix a parameter, or try other starts.",
        )
    if (shelf := progress.shelf) is not None:
        number = space.number_of[shelf.index]
        name, value = space.labels[number], space.values(shelf.points)[0, number]
        yield (
            f"sd is too small: the profile of {name} is level as far as {value:.3g}.",
            f"The likelihood is far from quadratic: the profile of {name} is still level at "
            f"{value:.3g}. So sd is too small for it, and for the parameters that make up for it. "
            "Use profile() for intervals, or fix one of them.",
        )
    if is_lost.any():
        yield (
            f"Not measured: {named(is_lost)}.",
            f"The curvature along {named(is_lost)} is lost in the filter's noise, so sd and stderr "
            "are NaN there. The data may or may not determine it.",
        )
    here = space.values(progress.point[None])[0]
    for z, height in progress.rivals:
        assert progress.ascent is not None
        sd = np.linalg.norm(space.changes(progress.point, progress.ascent.axes), axis=1)
        there = space.values(z[None])[0]
        gaps = np.abs(there - here) / (sd + 1e-300)
        differ = np.flatnonzero(gaps >= min(1.0, gaps.max()))
        where = ", ".join(f"{space.labels[k]}={there[k]:.4g}" for k in differ)
        yield (
            f"Another mode: {where}.",
            f"The likelihood has several modes. Another, at {where}, is about as high "
            f"({height:+.2f}), and sd and the profiles describe just the one that is reported. "
            "Narrow the ranges to one mode, or use pmmh.",
        )
