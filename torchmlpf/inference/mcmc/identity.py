"""Tells whether two runs are of the same model, prior and functional."""

from __future__ import annotations

import contextlib

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ...checks import unchecked
from ...model import named_tensors
from ...sde.levy import jumps as levy
from .target import Target


def probes(target: Target) -> dict[str, Tensor]:
    """What the user's code gives at a few fixed arguments, which shows most changes to it."""
    problem, prior = target.problem, target.prior
    dynamics, series = problem.dynamics, problem.series
    z = np.linspace(-1.3, 1.1, 3 * prior.dim).reshape(3, -1)
    params, log_prior = prior.constrain(z)

    first = dynamics.model_of(0)
    x = torch.tensor([-2.3, -0.6, 0.3, 0.9, 4.7])[:, None] + 0.1 * torch.arange(dynamics.dim)
    x = x.to(dynamics.device, dynamics.dtype).expand(problem.batch_size, 1, -1, -1)
    model = list(named_tensors(first).values())
    with unchecked():
        start = first.initial()
        if isinstance(start, Distribution):
            start = start.log_prob(x[0, 0].reshape(-1, *start.batch_shape, *start.event_shape))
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
    return {
        name: torch.cat([part.detach().cpu().double().flatten() for part in parts])
        for name, parts in found.items()
    }
