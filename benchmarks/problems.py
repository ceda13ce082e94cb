"""The standard filtering problems, with their exact answers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchmlpf as ml
from tests import oracles

# name: the model, the spacing of its data, and its exact filter `(values, level)`.
_SETTINGS = {
    "ou": (ml.models.OrnsteinUhlenbeck, 0.5, oracles.ou_filter),
    "gbm": (ml.models.GeometricBrownianMotion, 0.001, oracles.gbm_filter),
    "langevin": (
        ml.models.Langevin,
        1.0,
        functools.partial(oracles.langevin_filter, functional=np.exp),
    ),
    "nlm": (ml.models.NLM, 0.5, oracles.nlm_filter),
    "tbill": (ml.models.CIR, 0.25, oracles.cir_filter),
    "stiff": (
        functools.partial(ml.models.OrnsteinUhlenbeck, theta=40.0, sigma=4.0),
        0.5,
        functools.partial(oracles.ou_filter, theta=40.0, sigma=4.0),
    ),
}


@dataclass(frozen=True)
class Problem:
    """`exact(level)` is the Euler scheme's filter at that level, or the limit for `None`."""

    name: str
    model: ml.Diffusion
    values: np.ndarray
    data: ml.Observations
    functional: Callable[[torch.Tensor], torch.Tensor] | None
    exact: Callable[..., Any]

    @property
    def limit(self) -> Any:
        return self.exact(None)


def load(name: str, folder: Path | None = None, seed: int = 0) -> Problem:
    """100 simulated observations, or the T-bill series; or the values in `folder/<name>.txt`.

    The stiff model is shown the data of the plain Ornstein–Uhlenbeck one.
    """
    model, dt, oracle = _SETTINGS[name]
    source = "ou" if name == "stiff" else name
    if folder is not None:
        values = np.loadtxt(folder / f"{source}.txt")
    elif name == "tbill":
        values = ml.models.treasury_bill_rates().double().numpy()
    else:
        values = oracles.simulate(source, seed=seed)
    data = ml.Observations(torch.tensor(values, dtype=torch.float32), dt=dt)
    exact = functools.cache(functools.partial(oracle, values))
    return Problem(name, model(), values, data, torch.exp if name == "langevin" else None, exact)
