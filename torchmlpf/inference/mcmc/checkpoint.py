"""Checkpoints, which are written atomically, and refused if damaged or from another run.

The file format is frozen, so some keys differ from the names here. `docs/formats.md` lists them.
"""

from __future__ import annotations

import dataclasses
import io
import os
import re
import time
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.observations import Observations
from ...data.series import parts_of
from ...errors import DAMAGED_FILE, warn
from ...problem.identity import first_difference, flattened
from ...problem.restarts import as_totals
from ..anchors import Anchors
from .chains import Chains, DefensiveComponent
from .proposal import ChainProposal, Student
from .target import Target

KIND, FORMAT, LAYOUT = "torchmlpf.pmmh", 1, 2
_SECONDS = 1.0  # The time between writes, unless writing would then take over 5% of the run.


def layout_of(path: Any) -> tuple[int, str | None]:
    """Return how the run in a file laid out its data, and its dtype if there is such a file."""
    with suppress(*DAMAGED_FILE):  # `Checkpoint` says what is wrong with it.
        saved = torch.load(Path(path).expanduser(), map_location="cpu", weights_only=True)
        return saved.get("layout", 1), saved["settings"]["dtype"]
    return LAYOUT, None


def in_first_layout(model: Any, data: Any, is_single: bool) -> Any:
    """Lay out the data as the draws of a file in layout 1 had them, and warn if that matters.

    Args:
        is_single: whether that run took float32 by default, as it did for arrays besides NumPy's.
    """
    parts = parts_of(data)
    if not all(isinstance(part, Observations) for part in parts):
        return data
    twins = [part._in_first_layout() for part in parts]
    for twin in twins if is_single else ():
        twin.values = twin.values.float()
    for now, then in zip(as_totals(model, parts)[0], twins, strict=True):
        if (now.t0, now.step) != (then.t0, then.step) or not now.times.equal(then.times):
            warn(
                f"The checkpoint's run took t0={then.t0:.12g} and step={then.step:.12g}, and any "
                "periods at their starts, so it goes on with those. A new run takes "
                f"t0={now.t0:.12g} and step={now.step:.12g}, and totals at the ends of their "
                "periods. Give another path for that."
            )
            break
    return twins if isinstance(data, (list, tuple)) else twins[0]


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
        for other in self.path.parent.glob("*.partial"):  # A process that was killed leaves one.
            if re.fullmatch(rf"{re.escape(self.path.name)}\.\d+\.partial", other.name):
                other.unlink(missing_ok=True)
        self._series, dynamics = target.problem.series, target.problem.dynamics
        self._accumulators = [
            component if column is None else [component, column]
            for component, column in zip(dynamics.accumulators, dynamics.columns, strict=True)
        ]
        self._settings = settings | {"data": self._series.digest()}
        self._probes = _probes(target)
        self._next, self._layout = 0.0, LAYOUT
        # Whether all the draws so far were made with steps that stop between the rows.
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
                self._layout = saved.get("layout", 1)
                found = {
                    "seed": saved["seed"],
                    "cost": saved["cost"],
                    "chains": {name: _decode(part) for name, part in saved["chains"].items()},
                    "corrections": {name: t.numpy() for name, t in saved["corrections"].items()},
                }
        except DAMAGED_FILE as error:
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
        series, digest = self._series, saved["settings"]["data"]
        # Earlier releases rounded a path or a foreign array to float32, even for a run in float64.
        rounded = dataclasses.replace(series, values=series.values.float())
        if digest not in (self._settings["data"], rounded.digest()):
            if series.events is None and not series.params:
                return "it was written for other data, or another t0 or step of theirs"
            return "it was written for other data, or other events, params or covariates of theirs"
        theirs = saved["settings"] | {"seed": saved["seed"]}
        for name, value in (self._settings | ({} if seed is None else {"seed": seed})).items():
            if name != "data" and theirs.get(name) != value:
                return f"it was written with {name}={theirs.get(name)!r}, not {value!r}"
        if (before := saved.get("accumulators", [])) != self._accumulators:
            return (
                f"it was written with the accumulators {(*before,)}, not {(*self._accumulators,)}"
            )
        other = first_difference(self._probes, saved["probes"])
        return other and f"it was written for another {other}"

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
            "layout": self._layout,
            "accumulators": self._accumulators,
            "seed": seed,
            "cost": float(cost),
            "chains": {name: _encode(state) for name, state in chains.items()},
            "corrections": {name: _stored(rows) for name, rows in corrections.items()},
        }
        partial = self.path.with_name(f"{self.path.name}.{os.getpid()}.partial")
        buffer = io.BytesIO()
        torch.save(content, buffer)  # Writing to a file, torch would hide the system's error.
        try:
            with open(partial, "wb") as file:
                file.write(buffer.getbuffer())
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path)
        except OSError as error:
            raise OSError(
                error.errno,
                f"The checkpoint could not be written ({error.strerror}), but an earlier one is "
                "whole. Make room, and repeat the call to resume from that",
                str(self.path),
            ) from error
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
        proposal=ChainProposal(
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


def _probes(target: Target) -> dict[str, Tensor]:
    """Evaluate the prior, the model and the functional at fixed arguments."""
    z = np.linspace(-1.3, 1.1, 3 * target.prior.dim).reshape(3, -1)
    params, log_prior = target.prior.constrain(z)
    return {
        "prior": flattened([*params.values(), torch.from_numpy(log_prior)]),
        **target.problem.identity.values(),
        "functional": flattened([target.function.example if target.function else torch.zeros(0)]),
    }
