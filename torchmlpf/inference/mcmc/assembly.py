"""Assembly of the `Posterior` from the weighted draws of a run's rungs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ... import seeds
from ...multilevel.telescope import Telescope
from ...resampling.single import systematic
from ..anchors import Anchors
from ..names import by_name
from . import guiding
from .diagnostics import diagnose
from .estimates import RungEstimate, Sum, standard_deviation
from .posterior import Posterior, PosteriorLevel
from .runner import Trace
from .target import Target


def posterior(
    target: Target,
    traces: Sequence[Trace],
    pairs: Sequence[RungEstimate] | None,
    seed: int,
    interrupted: bool,
) -> Posterior:
    """Combine the rungs' traces into a `Posterior`, and warn if it cannot be trusted.

    The bias is extrapolated from the corrections in `pairs`, by default those of `traces`.
    """
    total, shapes, runner = Sum(traces), target.shapes, target.runner
    terms = [rung.term() for rung in total.terms]
    corrections = terms[1:] if pairs is None else [pair.term() for pair in pairs]
    order, variance = traces[0].rung.bias_order(target.problem), torch.from_numpy(total.variance)
    telescope = Telescope(terms, corrections, order, terms[-1].level, variance)
    measure, stderr, bias = total.measure(), telescope.stderr, telescope.bias
    assert stderr is not None
    sd = standard_deviation(*measure)
    with np.errstate(invalid="ignore", divide="ignore"):
        ess = np.where(sd == 0, total.terms[0].count, np.square(sd) / total.variance)
    diagnose(target, total, sd)
    proposals = {trace.rung.step.proposal: trace.points for trace in traces}
    for proposal, points in proposals.items():
        if isinstance(proposal, Anchors) and not interrupted:
            guiding.warn_if_doubtful(target, proposal, points[:, -50:].reshape(-1, points.shape[2]))
    return Posterior(
        mean=by_name(shapes, telescope.value.numpy()),
        stderr=by_name(shapes, stderr.numpy()),
        bias=None if bias is None else by_name(shapes, bias.numpy()),
        sd=by_name(shapes, sd),
        ess=by_name(shapes, np.where(np.isinf(total.variance), 0.0, ess)),
        r_hat=by_name(shapes, np.max([term.r_hat for term in total.chains], 0)),
        draws=by_name(shapes, _unweighted(total.terms[-1], seed)),
        levels=tuple(_level(target, term) for term in total.terms),
        **runner.provenance(),
        proposal=traces[0].rung.step.proposal.name,
        interrupted=interrupted,
        _measure=measure,
        _declined=runner.guides.declined,
    )


def _level(target: Target, term: RungEstimate) -> PosteriorLevel:
    trace = term.trace
    return PosteriorLevel(
        level=trace.rung.level,
        particles=trace.rung.particles,
        samples=trace.draws.shape[1],
        correction=by_name(target.shapes, trace.weight * term.value),
        stderr=by_name(target.shapes, abs(trace.weight) * np.sqrt(term.variance)),
        weight=trace.weight,
        acceptance=None if trace.accepted is None else torch.from_numpy(trace.accepted.mean(1)),
        weights_ess=float(term.relative_ess.min() * term.count),
        draws=by_name(target.shapes, trace.draws[:, :, 0]),
        log_weights=torch.tensor(term.weights[..., 0], device="cpu").log(),
    )


def _unweighted(term: RungEstimate, seed: int) -> np.ndarray:
    """Resample the fine side's draws by weight, in order, so that they still read as chains."""
    draws = term.trace.draws[:, :, 0]
    weights = torch.tensor(term.weights[..., 0], device="cpu").flatten()
    if not term.trace.log_weights.any():
        return draws
    if weights.isnan().any():
        return np.full_like(draws, np.nan)
    generator = seeds.generator(seeds.derive(seed, "draws"), weights.device)
    chosen = systematic(weights, generator).sort().values.numpy()
    return draws.reshape(term.count, -1)[chosen].reshape(draws.shape)
