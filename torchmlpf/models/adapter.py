"""This adapter runs an SDE that was written for torchsde, without importing that package."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..checks import as_tensor, one_of, whole_number
from ..model import Diffusion

_ROLES = {
    "drift": "f",
    "diffusion": "g",
    "drift_and_diffusion": "f_and_g",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion_prod": "f_and_g_prod",
}


def from_torchsde(
    sde: Any,
    initial: Any,
    observation: Callable[[Tensor, Tensor], Distribution] | None = None,
    *,
    names: Mapping[str, str] | None = None,
    batch_size: int | None = None,
) -> Diffusion:
    """Return a `Diffusion` with the law that `torchsde.sdeint` gives `sde`.

    Args:
        sde: an object with `noise_type`, `sde_type`, and the methods `f(t, y)` and `g(t, y)` for
            states `(batch, dim)`. It becomes the model's submodule `sde`, so `params` names its
            tensors as in `"sde.layer.weight"`.
        initial: a state `(dim,)` or an `nn.Parameter`, which becomes the parameter `x0`; a
            `Distribution`; or a function of no arguments that returns either.
        observation: a function `(t, x) -> Distribution` for states `(..., dim)`. If it is a
            module, its parameters are the model's too. Only calls that weigh data need it.
        names: other names for the methods, as in `{"drift": "h"}`.
        batch_size: the size of batch that `sde` needs, if it works with only one size.
    """
    if isinstance(sde, type):
        raise TypeError(f"sde must be an instance, but is the class {sde.__name__}. Call it first.")
    if observation is None:
        return _Adapted(sde, initial, names or {}, batch_size)
    if not callable(observation):
        raise TypeError(
            f"observation must be a function (t, x) -> Distribution, but is {observation!r}. "
            "Write, for example, lambda t, x: Normal(x, 0.1)."
        )
    model = _Observed(sde, initial, names or {}, batch_size)
    model.observe = _by_name(sde, observation)
    return model


def _by_name(sde: Any, function: Any) -> Any:
    """Replace a method of `sde` by its name, so that each call sees a run's own parameters."""
    return function.__name__ if getattr(function, "__self__", None) is sde else function


class _Adapted(Diffusion):
    def __init__(
        self, sde: Any, initial: Any, names: Mapping[str, str], batch_size: int | None
    ) -> None:
        super().__init__()
        kinds = ("diagonal", "scalar", "additive", "general")
        self._noise = one_of("sde.noise_type", getattr(sde, "noise_type", None), kinds)
        calculus = one_of("sde.sde_type", getattr(sde, "sde_type", None), ("ito", "stratonovich"))
        self._corrected = calculus == "stratonovich" and self._noise != "additive"
        self._batch = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        self.sde, self._names = sde, _method_names(sde, names, self._noise)
        self.start: Any = None
        if isinstance(initial, nn.Parameter):
            self.x0 = initial
        elif isinstance(initial, Distribution) or callable(initial):
            self.start = _by_name(sde, initial)
        else:
            wide = None if isinstance(initial, Tensor) else torch.float64
            self.register_buffer("x0", as_tensor(initial, wide))
        # One Brownian motion on one component is diagonal noise, which Milstein's scheme takes.
        univariate = self._noise == "scalar" and self.start is None and self.x0.numel() == 1
        self.noise_type = "diagonal" if self._noise == "diagonal" or univariate else "general"

    def _resolved(self, function: Any) -> Any:
        return getattr(self.sde, function) if isinstance(function, str) else function

    def initial(self) -> Any:
        if self.start is None:
            return self.x0
        return self.start if isinstance(self.start, Distribution) else self._resolved(self.start)()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._batched(self._ito_drift if self._corrected else self._f, t, x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        g = self._batched(self._g, t, x)
        return g[..., 0] if self._noise == "scalar" and self.noise_type == "diagonal" else g

    def _batched(self, method: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        """Call `method` as torchsde does, with a scalar time and states `(batch, dim)`."""
        t, y = t.reshape(()), x.reshape(-1, x.shape[-1])
        if self._batch is None:
            out = method(t, y)
        else:
            padded = torch.cat([y, y[:1].expand(-len(y) % self._batch, -1)])
            batches = padded.unflatten(0, (-1, self._batch))
            out = torch.vmap(lambda batch: method(t, batch))(batches).flatten(0, 1)[: len(y)]
        return out.reshape(*x.shape[:-1], *out.shape[1:])

    def _call(self, name: str, t: Tensor, y: Tensor) -> Any:
        method = getattr(self.sde, self._names[name])
        # The product with increments of 1 is the diffusion itself.
        ones = [torch.ones_like(y if self._noise == "diagonal" else y[:, :1])] * ("prod" in name)
        try:
            return method(t, y, *ones)
        except RuntimeError as error:
            if t.dtype != y.dtype:  # Late times come in float64, which a float32 layer refuses.
                return self._call(name, t.to(y.dtype), y)
            if self._batch is None and "size" in str(error):
                raise ValueError(
                    f"sde.{self._names[name]} failed on states of shape {tuple(y.shape)}: {error}\n"
                    "Check the length of initial. If the SDE has a fixed size of batch, pass it "
                    "as batch_size."
                ) from error
            raise

    def _f(self, t: Tensor, y: Tensor) -> Tensor:
        name = next(name for name in self._names if name.startswith("f"))
        f = self._call(name, t, y)
        return self._checked("drift", f if name == "f" else f[0], y, tuple(y.shape))

    def _g(self, t: Tensor, y: Tensor) -> Tensor:
        name = next(name for name in self._names if name != "f")
        g = self._call(name, t, y)
        g = g[1] if name.startswith("f") else g
        if self._noise == "diagonal":
            return self._checked("diffusion", g, y, tuple(y.shape))
        g = g[..., None] if "prod" in name else g
        motions = g.shape[-1] if self._noise != "scalar" and g.ndim == 3 else 1
        return self._checked("diffusion", g, y, (*y.shape, motions))

    def _checked(self, role: str, value: Any, y: Tensor, shape: tuple[int, ...]) -> Tensor:
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        if found != shape:
            raise ValueError(
                f"With {self._noise} noise, the SDE's {role} must have shape {shape} for states of "
                f"shape {tuple(y.shape)}, but has {found}. Check noise_type and the length of "
                "initial. If the SDE has a fixed size of batch, pass it as batch_size."
            )
        return value

    def _ito_drift(self, t: Tensor, y: Tensor) -> Tensor:
        """Return the Itô drift `f_i + Σ_jl g_jl ∂g_il/∂y_j / 2` of a Stratonovich SDE.

        It takes one derivative for each Brownian motion.
        """
        g, pull = torch.func.vjp(lambda y: self._g(t, y), y)[:2]
        if self._noise == "diagonal":
            # A component's diffusion may depend on the others, so one pass would not do.
            units = torch.eye(y.shape[1], dtype=g.dtype, device=g.device)
            slopes = [pull(unit.expand_as(g))[0][:, i] for i, unit in enumerate(units)]
            return self._f(t, y) + 0.5 * g * torch.stack(slopes, 1).where(g != 0, 0.0)
        # `pull` is linear, and its transpose is the derivative along a direction.
        push = torch.func.vjp(pull, torch.zeros_like(g))[1]
        terms = [push((column,))[0][..., i] for i, column in enumerate(g.unbind(-1))]
        return self._f(t, y) + 0.5 * sum(terms)


class _Observed(_Adapted):
    observe: Any

    def observation(self, t: Tensor, x: Tensor) -> Distribution:
        return self._resolved(self.observe)(t, x)


def _method_names(sde: Any, names: Mapping[str, str], noise: str) -> dict[str, str]:
    """Map torchsde's name for each method that `sde` has to `sde`'s own name, simplest first."""
    for role, name in names.items():
        one_of("each key of names", role, _ROLES)
        if not hasattr(sde, name):
            raise ValueError(
                f"names gives {name!r} for the {role}, but the SDE has no such method."
            )
    found = {usual: names.get(role, usual) for role, usual in _ROLES.items()}
    # A product does not tell how many Brownian motions there are.
    usable = [n for n in found if "prod" not in n or noise in ("diagonal", "scalar")]
    found = {usual: found[usual] for usual in usable if hasattr(sde, found[usual])}
    for role, needed in (("drift", "f"), ("diffusion", "g")):
        if not any(needed in usual.split("_") for usual in found):
            raise TypeError(
                f"With {noise} noise, an SDE needs {needed}(t, y) or f_and_g(t, y) for its {role}, "
                f"but {type(sde).__name__} has neither. Define one, or name it in names."
            )
    return found
