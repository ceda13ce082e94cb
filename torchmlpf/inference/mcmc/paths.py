"""Evaluation of the user's functional on the parameters and on a filter's ancestral paths."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...checks import unchecked
from ...clouds.ancestry import trace_back
from ...dynamics.probing import ignores
from ...engines.run import History, Run
from ...errors import Attempt

Functional = Callable[[dict[str, Tensor], Tensor], Any]


class PathFunction:
    """A wrapper that maps `functional(params, path)`, a function of one draw, over a batch.

    Args:
        params, path: one example of each, without batch axes.

    Attributes:
        shapes: the shape of each of the functional's results, by name.
        reads_path: whether the functional uses the path, so that filters must keep their history.
    """

    def __init__(self, functional: Any, params: dict[str, Tensor], path: Tensor) -> None:
        if not callable(functional):
            raise TypeError(
                f"functional must be a function of (params, path), but is {functional!r}."
            )
        self._functional = functional
        self.reads_path = not ignores(lambda nothing: functional(dict(params), nothing))
        with Attempt(AttributeError) as attempt, unchecked():
            self.shapes = {n: v.shape for n, v in self._named(params, path).items()}
            rows = {name: value[None] for name, value in params.items()}
            self.example = torch.vmap(self._flat)(rows, path[None])[0]
        if error := attempt.error:
            raise ValueError(
                f"functional(params, path) failed with {type(error).__name__}: {error}\nIt gets a "
                f"dict of {', '.join(params)} and a path of shape {tuple(path.shape)}, and must "
                "return a tensor or a dict of tensors, made by torch operations with no `if` or "
                "`.item()` on their values."
            ) from error
        taken = self.shapes.keys() & params.keys()
        if taken:
            raise ValueError(
                f"functional returned {taken.pop()!r}, which names a parameter. Use another name."
            )

    def _named(self, params: dict[str, Tensor], path: Tensor) -> dict[str, Tensor]:
        out = self._functional(dict(params), path)
        named = out if isinstance(out, Mapping) else {"functional": out}
        return {str(name): torch.as_tensor(v, device=path.device) for name, v in named.items()}

    def _flat(self, params: dict[str, Tensor], path: Tensor) -> Tensor:
        return torch.cat([v.reshape(-1).double() for v in self._named(params, path).values()])

    def of_parameters(self, params: dict[str, Tensor]) -> Tensor:
        """Return the `(B, k)` values of a functional that does not read the path."""
        unread = next(iter(params.values())).new_empty(0)
        with unchecked():
            return torch.vmap(self._flat, (0, None))(params, unread)

    def of_paths(
        self, params: dict[str, Tensor], run: Run, histories: Sequence[History], u: Tensor
    ) -> Tensor:
        """Return each side's weighted mean over paths and value on one path, `(B, sides, 2, k)`.

        The mean has the smaller error, but only the single path is a draw from the posterior.
        The uniform numbers `u`, of shape `(B,)`, choose that path.
        """
        clouds = [pair for h in histories for pair in zip(h.states, h.ancestors, strict=True)]
        paths = trace_back(clouds)[0][:, :, 0].movedim(0, -2)
        with unchecked():
            values = torch.vmap(torch.vmap(self._flat, (None, 0)))(params, paths.flatten(1, 2))
        weights = run.log_weights[:, 0, : run.rung.sides].double().softmax(-1).nan_to_num(0.0)
        values = values.unflatten(1, paths.shape[1:3]).where(weights[..., None] > 0, 0.0)
        cdf = weights.cumsum(-1)
        chosen = (cdf < u.to(cdf)[:, None, None] * cdf[..., -1:]).sum(-1)
        one = values.take_along_dim(chosen[..., None, None], 2)
        return torch.cat([weights[:, :, None] @ values, one], 2)
