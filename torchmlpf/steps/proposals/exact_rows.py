"""Finds the components that an `Exact` observation fixes, and refuses any that no step can hit."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...checks import unchecked
from ...data.series import Series
from ...dynamics import probing
from ...dynamics.batched import Dynamics
from ...laws.densities import laws_and_columns
from ...laws.exact import Exact


@torch.no_grad()
def exact_components(dynamics: Dynamics, series: Series) -> tuple[tuple[int, int], ...]:
    """Return the column and the component of each exact observation of one batch entry's model."""
    x, times = probing.scattered_states(dynamics, 1, "here"), series.sample_times(dynamics.dtype)
    if x.is_meta:
        raise ValueError("An Exact observation needs data with values, but these are on 'meta'.")
    with unchecked():
        observed = dynamics.model.observation(times[-1, 0], x[0])
    pairs: list[tuple[int, int]] = []
    for law, columns in laws_and_columns(observed, x.shape[1:3], series.width):
        if isinstance(law, Exact):
            whole = law.value.numel() == x[..., 0].numel() * (columns.stop - columns.start)
            values = law.value.reshape(*x.shape[1:3], -1) if whole else x[0, ..., :1] * torch.nan
            for column, value in enumerate(values.unbind(-1), columns.start):
                matches = (value[..., None] == x[0]).flatten(0, 1).all(0).nonzero()
                if len(matches) != 1 or int(matches) in [component for _, component in pairs]:
                    raise ValueError(
                        "Exact takes different components of the state as they are, as in "
                        f"Exact(x[..., 0]), but column {column} is something else. Make that "
                        "quantity a component of the state, transform the data to match one, or "
                        "give the column some noise."
                    )
                pairs.append((column, int(matches)))
    _require_noise(dynamics, times[:, :1], x, [component for _, component in pairs])
    _require_steps(series, [column for column, _ in pairs])
    return tuple(pairs)


def _require_noise(dynamics: Dynamics, times: Tensor, x: Tensor, components: list[int]) -> None:
    """Refuse components that one step cannot move independently, at any of the states `x`."""
    if dynamics.jump_dim:  # The step refuses this.
        return
    for count in range(1, len(components) + 1):
        volumes = []
        for t in times:
            with unchecked():
                noise = dynamics.diffusion(t, x).cpu().double()
            if not dynamics.general:
                noise = noise.expand(*noise.shape[:-1], dynamics.dim).diag_embed()
            rows = torch.nn.functional.normalize(noise[..., components[:count], :], 2, -1, 1e-300)
            volumes.append((rows @ rows.mT).det().nan_to_num(0.0).max())
        if max(volumes) < 1e-6:
            own = " of its own, apart from the other exact ones," * (count > 1)
            raise ValueError(
                f"Exact observes {dynamics.name_of(components[count - 1])}, but no noise{own} "
                "reaches it within one time step, so no particle can be steered onto the data. "
                "Observe it with a little noise, as in Normal(x[..., 0], 0.01), and use "
                "proposal='guided'."
            )


def _require_steps(series: Series, columns: list[int]) -> None:
    if series.values.requires_grad:
        raise ValueError("Data that are observed exactly have no gradient. Detach them.")
    seen = ~series.values[..., columns].isnan().all(-1).cpu().numpy()
    stuck = seen & (np.diff(series.times) == 0)
    if stuck.any():
        entry, row = np.argwhere(stuck)[0]
        remedy = "Drop the repeated row" if row else "Drop it, and return its value from initial"
        raise ValueError(
            f"Row {row} is exact, but at time {series.times[entry, row]:.12g} no time has passed "
            f"since {'the row before' if row else 't0'}, so it has no density. {remedy}."
        )
