"""Turns the traces of a run into its result, and reports their troubles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ... import seeds
from ...filters.ladder import bias_order
from ...resampling.single import RESAMPLERS
from .diagnostics import diagnose
from .estimates import Sum, Term, standard_deviation
from .posterior import Posterior, PosteriorLevel, by_name
from .sampler import Trace
from .target import Target


def posterior(target: Target, traces: Sequence[Trace], seed: int, interrupted: bool) -> Posterior:
    total, shapes, engine = Sum(traces), target.shapes, target.engine
    measure, bias = total.measure(), total.bias(bias_order(target.problem))
    sd = standard_deviation(*measure)
    with np.errstate(invalid="ignore", divide="ignore"):
        ess = np.where(sd == 0, total.terms[0].count, np.square(sd) / total.variance)
    result = Posterior(
        mean=by_name(shapes, total.mean),
        stderr=by_name(shapes, np.sqrt(total.variance)),
        bias=None if bias is None else by_name(shapes, bias[0]),
        sd=by_name(shapes, sd),
        ess=by_name(shapes, np.where(np.isinf(total.variance), 0.0, ess)),
        r_hat=by_name(shapes, np.max([term.r_hat for term in total.chains], 0)),
        draws=by_name(shapes, _unweighted(total.terms[-1], seed)),
        levels=tuple(_level(target, term) for term in total.terms),
        cost=engine.cost,
        engine=engine.name,
        engine_reason=engine.reason,
        interrupted=interrupted,
        _measure=measure,
    )
    diagnose(target, total, sd)
    return result


def _level(target: Target, term: Term) -> PosteriorLevel:
    trace = term.trace
    return PosteriorLevel(
        level=trace.rung.level,
        particles=trace.rung.particles,
        samples=trace.draws.shape[1],
        correction=by_name(target.shapes, term.value),
        stderr=by_name(target.shapes, np.sqrt(term.variance)),
        acceptance=None if trace.accepted is None else torch.tensor(trace.accepted.mean(1)),
        weights_ess=float(term.shares.min() * term.count),
        draws=by_name(target.shapes, trace.draws[:, :, 0]),
        log_weights=torch.tensor(term.weights[..., 0]).log(),
    )


def _unweighted(term: Term, seed: int) -> np.ndarray:
    """The fine side's draws, resampled in their order, so that they still read as chains."""
    draws, weights = term.trace.draws[:, :, 0], torch.tensor(term.weights[..., 0]).flatten()
    if not term.trace.log_weights.any():
        return draws
    if weights.isnan().any():
        return np.full_like(draws, np.nan)
    generator = seeds.generator(seeds.derive(seed, "draws"), weights.device)
    chosen = RESAMPLERS["systematic"](weights, generator).sort().values.numpy()
    return draws.reshape(term.count, -1)[chosen].reshape(draws.shape)
