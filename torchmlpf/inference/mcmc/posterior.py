"""The result of `pmmh` and `multilevel_pmmh`. Its tensors are float64, on the CPU."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...checks import fraction
from ...tables import number, table, with_error
from ..names import among, by_name, labels
from . import figures
from .estimates import quantiles

_PROBABILITIES = (0.05, 0.5, 0.95)
_MOST_ROWS, _MOST_CORRECTIONS = 20, 4


def _flat(values: Mapping[str, Tensor], axes: int = 0) -> np.ndarray:
    return torch.cat([v.reshape(*v.shape[:axes], -1) for v in values.values()], -1).numpy()


@dataclass(frozen=True, eq=False)
class PosteriorLevel:
    """One term of the estimate: chains on one level, or a correction from the level below.

    Attributes:
        level, particles: the rung's level, and the number of particles in each of its filters.
        samples: the number of draws of each chain.
        correction, stderr: what the rung adds to each mean, and the standard error of that.
        weight: the factor in `correction` by which `rmse=` extrapolates across open levels, or 1.
        acceptance: each chain's acceptance rate, `(chains,)`. It is `None` for a rung that
            corrects the lowest rung's draws.
        weights_ess: the effective sample size of the importance weights, out of
            `chains * samples`, on whichever of the rung's levels it is smaller.
        draws: the draws `(chains, samples, ...)`. They follow this level's posterior only when
            weighted by the normalised `log_weights`, of shape `(chains, samples)`.
    """

    level: int
    particles: int
    samples: int
    correction: dict[str, Tensor]
    stderr: dict[str, Tensor]
    acceptance: Tensor | None
    weights_ess: float
    draws: dict[str, Tensor] = field(repr=False)
    log_weights: Tensor = field(repr=False)
    weight: float = 1.0


@dataclass(frozen=True, repr=False)
class Summary:
    """A summary that prints two tables, held in `rows[label][column]` and `levels[i][column]`."""

    title: str
    rows: dict[str, dict[str, float]]
    levels: list[dict[str, Any]]

    def __repr__(self) -> str:
        def cell(column: str, row: dict[str, float]) -> str:
            value = row[column]
            if column in ("ess", "r_hat"):
                return f"{value:.0f}" if column == "ess" else f"{value:.3f}"
            return number(value, row["stderr"], signed=column == "bias")

        names = list(self.rows)
        columns = list(self.rows[names[0]])
        body = [[n, *(cell(c, self.rows[n]) for c in columns)] for n in names[:_MOST_ROWS]]
        lines = [self.title, table(["", *columns], body)]
        if len(names) > _MOST_ROWS:
            lines.append(f"... and {len(names) - _MOST_ROWS} more, in summary().rows")
        shown = names[:_MOST_CORRECTIONS] if len(self.levels) > 1 else []
        header = ["level", "particles", "samples", "acceptance", *["weights' ESS"] * bool(shown)]
        body = [
            [
                *(rung[column] for column in header[:3]),
                "" if rung["acceptance"] is None else f"{rung['acceptance']:.0%}",
                *[f"{rung['weights_ess']:.0f}"] * bool(shown),
                *(with_error(rung["correction"][n], rung["stderr"][n], i > 0) for n in shown),
            ]
            for i, rung in enumerate(self.levels)
        ]
        return "\n".join([*lines, "", table([*header, *shown], body)])


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """The posterior on the finest level, or beyond it if the rungs have weights that extrapolate.

    Its dictionaries have an entry for each parameter with a prior and each functional result.
    Its tensors are float64, on the CPU.

    Attributes:
        mean, sd: the posterior mean and standard deviation.
        stderr: the Monte Carlo error of `mean`, which allows for autocorrelation.
        bias: the estimated discretisation bias of `mean`; `None` with fewer than three levels.
        ess: the number of independent draws that would give the same `stderr`.
        r_hat: the rank-normalised split R-hat, at its worst over the rungs that have chains.
        draws: `(chains, samples, ...)`. With several levels they are the finest rung's, resampled
            by their weights; `mean` uses all rungs, and so do `sd` and `quantile` where it helps.
        levels: a `PosteriorLevel` for each rung, lowest first.
        cost: the number of particle-steps, warm-up included.
        proposal: `"guided"` or `"bootstrap"`.
        interrupted: whether Ctrl-C cut the run short.
    """

    mean: dict[str, Tensor]
    stderr: dict[str, Tensor]
    bias: dict[str, Tensor] | None
    sd: dict[str, Tensor]
    ess: dict[str, Tensor]
    r_hat: dict[str, Tensor]
    draws: dict[str, Tensor]
    levels: tuple[PosteriorLevel, ...]
    cost: float
    engine: str
    engine_reason: str | None
    proposal: str
    interrupted: bool
    _measure: tuple[np.ndarray, np.ndarray]
    _declined: str | None = None

    @property
    def _shapes(self) -> dict[str, torch.Size]:
        return {name: value.shape for name, value in self.mean.items()}

    def quantile(self, q: float | Sequence[float]) -> dict[str, Tensor]:
        """Return posterior quantiles, with a leading axis if `q` is a list."""
        probabilities = np.array([fraction("q", p) for p in np.ravel(q).tolist()])
        found = quantiles(*self._measure, probabilities)
        return by_name(self._shapes, found if np.ndim(q) else found[0])

    def summary(self) -> Summary:
        """Return tables with a row for each quantity and a row for each rung."""
        names, points = labels(self._shapes), _flat(self.quantile(_PROBABILITIES), 1)
        columns = {"mean": _flat(self.mean), "stderr": _flat(self.stderr)}
        columns |= {} if self.bias is None else {"bias": _flat(self.bias)}
        columns |= {"sd": _flat(self.sd)}
        columns |= {f"{p:.0%}": row for p, row in zip(_PROBABILITIES, points, strict=True)}
        columns |= {"ess": _flat(self.ess), "r_hat": _flat(self.r_hat)}
        levels = [
            {
                "level": rung.level,
                "particles": rung.particles,
                "samples": rung.samples,
                "acceptance": None if rung.acceptance is None else float(rung.acceptance.mean()),
                "weights_ess": rung.weights_ess,
                "correction": dict(zip(names, _flat(rung.correction).tolist(), strict=True)),
                "stderr": dict(zip(names, _flat(rung.stderr).tolist(), strict=True)),
            }
            for rung in self.levels
        ]
        chains = len(self.levels[0].log_weights)
        title = f"Posterior on level {self.levels[-1].level}{' (interrupted)' * self.interrupted}"
        title += ", extrapolated: " if any(rung.weight != 1 for rung in self.levels) else ": "
        title += f"{chains} chain{'s' * (chains > 1)}, {self.cost:.3g} particle-steps, "
        title += f"{self.proposal} proposal"
        if self._declined and self.proposal != "guided":
            title += f" (no guide, as {self._declined})"
        title += f", {self.engine} engine" + f" ({self.engine_reason})" * bool(self.engine_reason)
        rows = {n: {c: float(v[k]) for c, v in columns.items()} for k, n in enumerate(names)}
        return Summary(title, rows, levels)

    def __repr__(self) -> str:
        return repr(self.summary())

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """Return a matplotlib figure of the first few quantities, or of `names`.

        It shows the lowest rung's chains, the density, and with several levels the mean on each.
        """
        every, chosen = labels(self._shapes), among(self._shapes, names)[: figures.MOST_ROWS]
        return figures.posterior_figure(
            [every[k] for k in chosen],
            [rung.level for rung in self.levels],
            _flat(self.levels[0].draws, 2)[..., chosen],
            (self._measure[0][:, chosen], self._measure[1][:, chosen]),
            np.stack([_flat(rung.correction)[chosen] for rung in self.levels]),
            np.stack([_flat(rung.stderr)[chosen] for rung in self.levels]),
        )

    def to_arviz(self) -> Any:
        """Return `draws` as ArviZ's `posterior` group.

        They are draws on the finest level, also when there are several, as its attributes record.
        They are then few, so ArviZ's means differ from `mean`. This needs the extra `arviz`.
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ, which comes with the extra `arviz`.") from None
        group = {name: value.numpy() for name, value in self.draws.items()}
        # ArviZ 1 takes all groups in one dictionary, and earlier versions each by its keyword.
        if "posterior" in inspect.signature(arviz.from_dict).parameters:
            data = arviz.from_dict(posterior=group)
        else:
            data = arviz.from_dict({"posterior": group})
        data.posterior.attrs.update(inference_library="torchmlpf", level=self.levels[-1].level)
        if len(self.levels) > 1:
            data.posterior.attrs.update(
                draws="the finest rung's, resampled by their importance weights",
                weights_ess=self.levels[-1].weights_ess,
            )
        return data
