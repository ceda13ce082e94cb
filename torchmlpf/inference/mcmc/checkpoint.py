"""A run's state on disk: written atomically, and refused if it is damaged or another run's."""

from __future__ import annotations

import os
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .chains import Chains, Cushion
from .identity import probes
from .proposal import Proposal, Student
from .target import Target

KIND, FORMAT = "torchmlpf.pmmh", 1
_SECONDS = 1.0  # between writes, unless writing would then take over a twentieth of the time


class Checkpoint:
    """The file at `path`, for a run of `target` with these `settings`, which are plain values."""

    def __init__(self, path: Any, target: Target, settings: dict[str, Any]) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"checkpoint must be the path of a file, but is {path!r}.")
        self.path = Path(path).expanduser().resolve()
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The checkpoint's folder {self.path.parent} does not exist. Create it first."
            )
        self._settings = settings | {"data": target.problem.series.digest()}
        self._probes = probes(target)
        self._next = 0.0

    def load(self, seed: int | None) -> dict[str, Any] | None:
        """`seed`, `cost`, `chains` and `corrections`, or `None` if there is no file yet."""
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
                return {
                    "seed": saved["seed"],
                    "cost": saved["cost"],
                    "chains": {name: _chains(part) for name, part in saved["chains"].items()},
                    "corrections": {name: t.numpy() for name, t in saved["corrections"].items()},
                }
        except Exception as error:  # a damaged archive fails in many ways
            obstacle = f"it is truncated, damaged or no checkpoint ({str(error)[:100]})"
        raise ValueError(
            f"The run cannot resume from {self.path}: {obstacle}. The file was left as it is. "
            "Give another path, or delete it to start again."
        )

    def _obstacle(self, saved: dict[str, Any], seed: int | None) -> str | None:
        if saved["format"] != FORMAT:
            return f"it has format {saved['format']}, and this version reads format {FORMAT}"
        if saved["settings"]["data"] != self._settings["data"]:
            return "it was written for other data"
        theirs = saved["settings"] | {"seed": saved["seed"]}
        for name, value in (self._settings | ({} if seed is None else {"seed": seed})).items():
            if theirs.get(name) != value:
                return f"it was written with {name}={theirs.get(name)!r}, not {value!r}"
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
            "seed": seed,
            "cost": float(cost),
            "chains": {name: _plain(state) for name, state in chains.items()},
            "corrections": {name: torch.tensor(rows) for name, rows in corrections.items()},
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


def _plain(chains: Chains) -> dict[str, Any]:
    proposal, cushion = chains.proposal, chains.cushion

    def law(student: Student) -> list[Tensor]:
        return [torch.tensor(student.centre), torch.tensor(student.root)]

    return {
        "current": torch.tensor(chains.current),
        "table": torch.tensor(chains.table[:, : chains.count]),
        "spread": torch.tensor(proposal.spread),
        "leap": law(proposal.leap),
        "leaps": int(proposal.leaps),
        "particles": int(chains.particles),
        "search": chains.search,
        "reviews": chains.reviews,
        "noise": chains.noise,
        "cushion": cushion and [*law(cushion.law), cushion.log_height],
    }


def _chains(saved: dict[str, Any]) -> Chains:
    def law(parts: list[Tensor]) -> Student:
        return Student(parts[0].numpy(), parts[1].numpy())

    table, cushion = saved["table"].numpy(), saved["cushion"]
    return Chains(
        current=saved["current"].numpy(),
        table=table,
        count=table.shape[1],
        proposal=Proposal(saved["spread"].numpy(), law(saved["leap"]), saved["leaps"]),
        cushion=cushion and Cushion(law(cushion), cushion[2]),
        **{name: saved[name] for name in ("particles", "search", "reviews", "noise")},
    )
