"""These tools answer the settings of torch that a caller may have switched on around a call.

`checks.ordinary_mode` applies each of them only if its setting is on.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

_bypassed = ContextVar("bypassed", default=False)


class _BypassedCache(dict):
    """This cache of parametrised tensors is empty to a thread that is within `uncached`."""

    def get(self, key: Any, default: Any = None) -> Any:
        return default if _bypassed.get() else super().get(key, default)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not _bypassed.get():
            super().__setitem__(key, value)


@contextmanager
def uncached() -> Iterator[None]:
    """Compute parametrised tensors anew at every use, although `parametrize.cached()` is on.

    torch keeps one value for a module and all its copies, whatever their parameters are and
    whether or not they have a gradient. It drops this cache when the caller leaves `cached()`.
    """
    if not isinstance(parametrize._cache, _BypassedCache):
        parametrize._cache = _BypassedCache(parametrize._cache)
    token = _bypassed.set(True)
    try:
        yield
    finally:
        _bypassed.reset(token)


class NoTangents(TorchFunctionMode):
    """This mode refuses any operation on a tensor that has a forward-mode tangent.

    Such a derivative would leave out resampling, and the fused engine would drop it.
    """

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Mapping | None = None
    ) -> Any:
        if any(map(_has_tangent, tree_leaves((args, kwargs)))):
            raise RuntimeError(
                "A filter has no forward-mode derivative, but the model, the data or an option "
                "holds a tensor with a tangent. Use backward() or torch.autograd.grad."
            )
        return func(*args, **(kwargs or {}))


def _has_tangent(value: Any) -> bool:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        return False
    # What `vmap` has wrapped cannot be unpacked, and was seen before it was wrapped.
    if torch._C._functorch.is_functorch_wrapped_tensor(value):
        return False
    # Nor can what a dispatch mode passes on below autograd, which was seen on its way there.
    if torch._C._dispatch_tls_is_dispatch_key_excluded(torch._C.DispatchKey.ADInplaceOrView):
        return False
    return forward_ad.unpack_dual(value).tangent is not None
