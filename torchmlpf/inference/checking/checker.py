"""The public call that checks a model's fit, by its one-step predictions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...calls.call import open_call
from ...calls.runner import Runner
from ...checks import uncompiled, whole_number
from ...data.series import Data
from ...engines.run import Run
from ...errors import warn
from ...filters import diagnostics, guiding
from ...guides.diagnostics import guide_warning
from ...model import Diffusion
from ...problem.problem import Problem
from ...results.layout import Layout
from ...steps.proposals.guided import MYOPIC, Guided
from .checked import BAND, FitCheck
from .predictor import Predictions, Predictor
from .sizing import NOISE, bias_tolerance, choose_sizes, typical_error


@uncompiled
def check_fit(
    model: Diffusion,
    data: Data,
    level: int | None = None,
    particles: int | None = None,
    *,
    quantiles: float | Sequence[float] = BAND,
    replicates: int = 8,
    params: Mapping[str, Tensor] | None = None,
    paired: bool = False,
    scheme: str = "euler",
    proposal: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    group: Any = None,
    progress: bool = True,
    budget: float | None = None,
    memory: float | None = None,
) -> FitCheck:
    """Hold each row of data against the model's prediction of it from the rows before.

    Under the true model the residuals are independent and standard normal, whatever the law of the
    data. The printed result says whether they look so. Rows of NaN after the last data get
    quantiles too, which are the forecast. The options that are not listed here are those of
    `particle_filter`.

    Args:
        model: a model that defines `observation`, such as the `model` of a fit.
        data: `Observations`, or a list of them, whose residuals are then judged together.
        level: the filter takes `2**level` time steps for each of the data's `step`. By default,
            pilot runs find a level on which the step biases the residuals by less than 0.03.
        particles: the size of the cloud in each replicate. By default, enough for a Monte Carlo
            error of about 0.02 in the residuals.
        quantiles: the probabilities at which the quantiles of the data are wanted.
        replicates: the number of independent filters, which are pooled and give that error.
        proposal: `"bootstrap"` or `"guided"`. If `level` or `particles` is open, so is this: a
            guide is tried where the rows are too sharp for the bootstrap filter.

    Returns:
        The residuals, the predictive quantiles and the log scores, with a verdict and a plot.
    """
    quantiles = BAND if quantiles is None else quantiles
    with open_call(locals()) as call, torch.no_grad():
        level = None if level is None else whole_number("level", level, 0)
        particles = None if particles is None else whole_number("particles", particles, 1)
        copies, wanted = whole_number("replicates", replicates, 1), call.options.quantiles or ()
        problem = call.problem(model, data)
        runner = Runner.of(call, problem)
        _require_law(problem)
        template = runner.options.rung(problem).replace(replicates=copies, quantiles=())
        if isinstance(template.step.proposal, Guided):
            template = template.with_proposal(MYOPIC)
        predictor = Predictor(runner, (*wanted, *BAND))
        rung, bias = choose_sizes(predictor, template, level, particles)
        found = predictor.predict(rung)
        _diagnose(runner, found, bias, particles is None)
        return _result(runner, data, found, bias)


def _require_law(problem: Problem) -> None:
    if problem.series.is_path:
        raise TypeError(
            "check_fit predicts rows of data, but got an ObservedPath, which has none. Observe the "
            "path's increments as rows, with an accumulator for the integral of the sensor."
        )
    if problem.dynamics.potential is not None:
        raise TypeError(
            f"check_fit needs the law of each row, but {type(problem.dynamics.model).__name__} "
            "weighs its data by log_potential, which gives no distribution function. Define "
            "observation in its place."
        )


def _diagnose(runner: Runner, found: Predictions, bias: float | None, is_open: bool) -> None:
    """Warn of whatever makes the predictions doubtful. A collapse leaves the verdict standing."""
    problem, run, rung = runner.problem, found.run, found.run.rung
    diagnostics.diagnose_states(problem, [run])
    if not run.lost.any():  # A filter does not look at the law of a missing value.
        lost = found.lost.nan_to_num(0.0).mT[:, :, None]
        diagnostics.warn_once([diagnostics.lost_particles(problem, rung.level, lost)])
    deaths = diagnostics.first_rows(run.increments == -math.inf)
    if (extinct := diagnostics.first_rows((run.increments == -math.inf).all(1, True))).any():
        warn(
            f"Every particle had weight zero at {diagnostics.place(problem, rung.level, extinct)}, "
            "so that row's log score is -inf, and later rows have no prediction. Check that the "
            "model can produce it, or make it NaN to check the others."
        )
    elif deaths.any():
        warn(
            f"Some replicates lost all their weight, first at "
            f"{diagnostics.place(problem, rung.level, deaths)}, so the residuals' errors are "
            "larger than they seem. Use more particles."
        )
    collapse = diagnostics.collapsed_ess(problem, rung.level, run.ess, rung.particles)
    if collapse:
        warn(f"{collapse} A wrong model does this too. It blurs the residuals of later rows.")
    diagnostics.warn_once([diagnostics.few_values(problem, run.states, run.log_weights)])
    if rung.step.proposal is MYOPIC and (
        doubt := guiding.diagnosis(runner, None, of_moments=True).doubt
    ):
        warn(guide_warning(problem, doubt, "residuals"))
    if bias is not None and bias > 2 * bias_tolerance(problem):
        size = f"of about {bias:.2g}" if math.isfinite(bias) else "of unknown size"
        warn(
            f"The time step of level {rung.level} leaves a bias {size} in the residuals, and a "
            "finer one would take long. Give a higher level to run it all the same."
        )
    if is_open and not collapse and (error := typical_error(found)) > 5 * NOISE:
        warn(
            f"The residuals have a Monte Carlo error of about {error:.2g}, as more than "
            f"{rung.particles:,} particles would take long. Give more to run them all the same."
        )
    wanted = runner.options.quantiles or BAND
    draws, rarest = rung.replicates * rung.particles, min(min(p, 1 - p) for p in wanted)
    if wanted != BAND and draws * rarest < 5:
        warn(
            f"A quantile with {rarest:.2g} of the probability beyond it cannot be told from "
            f"{draws:,} particles, so it lies too far in. Use {50 / rarest:.2g} in all."
        )


def _log_scores(problem: Problem, run: Run) -> Tensor:
    """Average each row's predictive density `(B, T)` over the replicates that came to it alive."""
    increments = run.increments[:, :, 0]
    dead = increments == -math.inf
    living = (~dead | diagnostics.first_rows(dead)).sum(1)
    scores = increments.logsumexp(1) - living.clamp(min=1).double().log()
    blank = problem.series.values.isnan().all(-1) & ~run.lost.any(1)[:, 0]
    return scores.masked_fill(blank, 0.0)


def _total_variance(run: Run, scores: Tensor) -> Tensor:
    """Return the variance `(B,)` of the summed log scores, from two or more replicates."""
    misses = (run.increments[:, :, 0] - scores[:, None]).expm1().nan_to_num(0.0, 0.0)
    return misses.sum(-1).var(1) / run.rung.replicates


def _result(runner: Runner, data: Any, found: Predictions, bias: float | None) -> FitCheck:
    problem, rung, wanted = runner.problem, found.run.rung, runner.options.quantiles or BAND
    shaped = Layout.of(problem).shaped
    quantiles = found.quantiles.transpose(1, 2).to(problem.dynamics.dtype)
    scores = _log_scores(problem, found.run)
    return FitCheck(
        pit=shaped(0.5 * torch.special.erfc(-found.residuals / math.sqrt(2))),
        residuals=shaped(found.residuals),
        stderr=shaped(found.stderr) if rung.replicates > 1 else None,
        quantiles=shaped(quantiles[:, : len(wanted)]),
        log_scores=shaped(scores),
        level=rung.level,
        bias=bias,
        particles=rung.particles,
        copies=rung.replicates,
        scheme=rung.step.scheme.name,
        proposal=rung.step.proposal.name,
        **runner.provenance(),
        _data=tuple(data) if isinstance(data, (list, tuple)) else data,
        _probabilities=wanted,
        _band=shaped(quantiles[:, len(wanted) :]),
        _ties=shaped(found.ties),
        _variance=shaped(_total_variance(found.run, scores)) if rung.replicates > 1 else None,
        _declined=runner.guides.declined,
    )
