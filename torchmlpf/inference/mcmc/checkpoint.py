"""Checkpoints, which are written atomically, and refused if damaged or from another run.

The file format is frozen, so some keys differ from the names here. `docs/formats.md` lists them.
"""

from __future__ import annotations

import contextlib
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ...checks import unchecked
from ...engines.problem import Problem
from ...errors import warn
from ...model import named_tensors
from ...sde import seeds
from ...sde.dynamics import start_of
from ...sde.levy import jumps as levy
from ...sde.starts import JointStart
from ..anchors import Anchors
from .chains import Chains, DefensiveComponent
from .proposal import Proposal, Student
from .target import Target

KIND, FORMAT = "torchmlpf.pmmh", 1
_SECONDS = 1.0  # The time between writes, unless writing would then take over 5% of the run.
_EVENTS = 256  # The model's `event` is tried on this many of the data's events at most.


class Checkpoint:
    """The checkpoint file of a run of `target` with given `settings`, which are plain values."""

    def __init__(self, path: Any, target: Target, settings: dict[str, Any]) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"checkpoint must be the path of a file, but is {path!r}.")
        self.path = Path(path).expanduser().resolve()
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The checkpoint's folder {self.path.parent} does not exist. Create it first."
            )
        self._series, self._accumulators = (
            target.problem.series,
            target.problem.dynamics.accumulators,
        )
        self._settings = settings | {"data": self._series.digest()}
        self._probes = _probes(target)
        self._next = 0.0
        # Whether all the draws so far were made with steps that stop at a covariate's jumps.
        self._stops = target.problem.series.grid.unsplit is not None

    def load(self, seed: int | None) -> dict[str, Any] | None:
        """Return the saved `seed`, `cost`, `chains` and `corrections`, or `None` without a file."""
        if not self.path.exists():
            return None
        try:
            # torch.load does not look at the archive's checksums.
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum does not match")
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
            if not isinstance(saved, dict) or saved.get("kind") != KIND:
                raise ValueError("it holds something else")
            obstacle = self._obstacle(saved, seed)
            if obstacle is None:
                lacks_stops = self._stops and not saved.get("stops", False)
                found = {
                    "seed": saved["seed"],
                    "cost": saved["cost"],
                    "chains": {name: _decode(part) for name, part in saved["chains"].items()},
                    "corrections": {name: t.numpy() for name, t in saved["corrections"].items()},
                }
        except Exception as error:  # a damaged archive fails in many ways
            obstacle = f"it is truncated, damaged or no checkpoint ({str(error)[:100]})"
        if obstacle is not None:
            raise ValueError(
                f"The run cannot resume from {self.path}: {obstacle}. The file was left as it is. "
                "Give another path, or delete it to start again."
            )
        if lacks_stops:
            self._stops = False
            warn(
                f"The draws in {self.path} were made with steps that did not stop at the jumps of "
                "the model's held covariate, so they may have missed a short dose. They are kept: "
                "give another path for a posterior without them."
            )
        return found

    def _obstacle(self, saved: dict[str, Any], seed: int | None) -> str | None:
        """Return the reason why this run cannot resume from `saved`, or `None` if it can."""
        if saved["format"] != FORMAT:
            return f"it has format {saved['format']}, and this version reads format {FORMAT}"
        if saved["settings"]["data"] != self._settings["data"]:
            series = self._series
            if series.events is None and not series.params:
                return "it was written for other data"
            return "it was written for other data, or other events, params or covariates of theirs"
        theirs = saved["settings"] | {"seed": saved["seed"]}
        for name, value in (self._settings | ({} if seed is None else {"seed": seed})).items():
            if theirs.get(name) != value:
                return f"it was written with {name}={theirs.get(name)!r}, not {value!r}"
        if (before := tuple(saved.get("accumulators", ()))) != self._accumulators:
            return f"it was written with the accumulators {before}, not {self._accumulators}"
        for name, mine in self._probes.items():
            other = saved["probes"][name]
            if mine.shape != other.shape or not mine.allclose(other, 1e-5, 1e-7, equal_nan=True):
                return f"it was written for another {name}"
        return None

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def save(
        self, seed: int, cost: float, chains: dict[str, Chains], corrections: dict[str, np.ndarray]
    ) -> None:
        began = time.monotonic()
        content = {
            "kind": KIND,
            "format": FORMAT,
            "settings": self._settings,
            "probes": self._probes,
            "stops": self._stops,
            "accumulators": list(self._accumulators),
            "seed": seed,
            "cost": float(cost),
            "chains": {name: _encode(state) for name, state in chains.items()},
            "corrections": {name: _stored(rows) for name, rows in corrections.items()},
        }
        partial = self.path.with_name(f"{self.path.name}.{os.getpid()}.partial")
        try:
            with open(partial, "wb") as file:
                torch.save(content, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path)
        finally:
            partial.unlink(missing_ok=True)
        self._next = time.monotonic() + max(_SECONDS, 20 * (time.monotonic() - began))


def _stored(array: np.ndarray) -> Tensor:
    return torch.tensor(array, device="cpu")


def _encode(chains: Chains) -> dict[str, Any]:
    proposal, defensive, anchors = chains.proposal, chains.defensive, chains.anchors

    def law(student: Student) -> list[Tensor]:
        return [_stored(student.centre), _stored(student.root)]

    return {
        "current": _stored(chains.current),
        "table": _stored(chains.table[:, : chains.count]),
        "spread": _stored(proposal.spread),
        "leap": law(proposal.independence),
        "leaps": int(proposal.independence_steps),
        "particles": int(chains.particles),
        "search": chains.search,
        "reviews": chains.tunings,
        "noise": chains.noise,
        "power": chains.power,
        "freedom": proposal.independence.df,
        "anchors": anchors
        and [_stored(anchors.points), _stored(anchors.root), anchors.seed, anchors.is_checked],
        "cushion": defensive and [*law(defensive.law), defensive.log_height],
    }


def _decode(saved: dict[str, Any]) -> Chains:
    def law(parts: list[Tensor], df: float = Student.df) -> Student:
        return Student(parts[0].numpy(), parts[1].numpy(), df)

    def guide(points: Tensor, root: Tensor, seed: int, is_checked: bool) -> Anchors:
        return Anchors(points=points.numpy(), root=root.numpy(), seed=seed, is_checked=is_checked)

    table, defensive, anchors = saved["table"].numpy(), saved["cushion"], saved.get("anchors")
    return Chains(
        current=saved["current"].numpy(),
        table=table,
        count=table.shape[1],
        proposal=Proposal(
            saved["spread"].numpy(),
            law(saved["leap"], saved.get("freedom", Student.df)),
            saved["leaps"],
        ),
        defensive=defensive and DefensiveComponent(law(defensive), defensive[2]),
        particles=saved["particles"],
        search=saved["search"],
        tunings=saved["reviews"],
        noise=saved["noise"],
        power=saved.get("power", 1.0),
        anchors=anchors and guide(*anchors),
    )


def _probe_start(law: Distribution, x: Tensor) -> Tensor:
    """Return a starting law's log-density at the states `x`, or else a few of its draws."""
    if isinstance(law, JointStart):
        parts = [
            _probe_start(part, x[:, columns]) if isinstance(part, Distribution) else part
            for part, columns in zip(law.parts, law.columns, strict=True)
        ]
        return torch.cat([part.detach().cpu().double().flatten() for part in parts])
    with seeds.borrowed(0, x.device):
        draws = law.sample(x.shape[:1])
    try:
        # The law may have been built on another device than the run's.
        return law.log_prob(x.reshape(draws.shape).to(draws.device))
    except (NotImplementedError, RuntimeError, IndexError, ValueError):
        return draws  # The law has no density, or refuses these states.


def _probe_events(problem: Problem, x: Tensor) -> list[Tensor]:
    """Apply the data's events to the states `x`, `(1, 1, N, dim)`; if there are many, only some."""
    dynamics, series = problem.dynamics, problem.series
    assert series.events is not None
    entries, t_dtype = range(problem.batch_size), series.time_dtype(dynamics.dtype)
    events = [(i, *event) for i in entries for event in zip(*series.events_of(i), strict=True)]
    found = [x]
    with unchecked():
        for entry, when, number in events[:: 1 + len(events) // _EVENTS]:
            t, value = x.new_full((1,), when, dtype=t_dtype), series.events[entry, number][None]
            found.append(dynamics.of_entry(entry).event(t, x, value.to(x.dtype)))
    return found


def _probes(target: Target) -> dict[str, Tensor]:
    """Evaluate the model, prior and functional at fixed arguments, to detect most changes."""
    problem, prior = target.problem, target.prior
    dynamics, series = problem.dynamics, problem.series
    z = np.linspace(-1.3, 1.1, 3 * prior.dim).reshape(3, -1)
    params, log_prior = prior.constrain(z)

    first = dynamics.model_of(0)
    x = torch.tensor([-2.3, -0.6, 0.3, 0.9, 4.7])[:, None] + 0.1 * torch.arange(dynamics.dim)
    x = x.to(dynamics.device, dynamics.dtype).expand(problem.batch_size, 1, -1, -1)
    model = list(named_tensors(first).values())
    with unchecked():
        start = start_of(first)
        if isinstance(start, Distribution):
            start = _probe_start(start, x[0, 0])
        model.append(torch.as_tensor(start))
        y = series.values[:, 0].nan_to_num(1.0).to(x.dtype)
        for t in series.sample_times(dynamics.dtype):
            model += dynamics.coefficients(t, x).values()
            model += [
                dynamics.sensor(t, x) if series.is_path else dynamics.log_weight(t, x / 2, x, y)
            ]
    if dynamics.jump_dim:
        jumps = levy.truncate(dynamics, series.step, 2, 2)
        u = torch.linspace(0.1, 0.9, 5 * levy.uniforms_needed(dynamics)).to(x).reshape(5, -1)
        model += [jumps.rate, jumps.threshold, jumps.mean]
        with contextlib.suppress(NotImplementedError), unchecked():
            threshold = jumps.threshold[:, 0].to(x.device)
            model.append(levy.draw_sizes(dynamics, threshold, u.expand(*x.shape[:2], -1, -1)))
    found = {
        "prior": [*params.values(), torch.from_numpy(log_prior)],
        "model": model,
        "functional": [target.function.example if target.function else torch.zeros(0)],
    }
    if series.events is not None:
        found["event method"] = _probe_events(problem, x[:1])
    return {
        name: torch.cat([part.detach().cpu().double().flatten() for part in parts])
        for name, parts in found.items()
    }
