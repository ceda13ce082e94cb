"""Keeps on an accelerator the constants that a model makes on the host each time it is called.

`Normal(x, 1.0)` and `torch.tensor([0.5, 0.3])` look harmless, but a copy from the host waits for
all the work that the device has queued.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...checks import default_device

# A constant is compared at every use, which for a larger one would take longer than its copy.
_MOST_BYTES = 2**16
_MOST_KEPT = 64


class Constants(TorchFunctionMode):
    """The constants that one part of a time loop sends to `device`.

    A constant is recognised by its bytes and handed out as a clone. So a tensor that has changed on
    the host is sent again, and a model may write into what it gets.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device, self._wanted = device, device.type != "cpu"
        self._copies: dict[tuple[Any, ...], Tensor] = {}
        self._met_one = False

    def kept(self) -> AbstractContextManager[None]:
        """Return a context in which the constants stay on the device.

        Watching slows every operation a little, so it ends if its first use meets no constant.
        """
        return self._watching() if self._wanted else nullcontext()

    @contextmanager
    def _watching(self) -> Iterator[None]:
        with self:
            yield
        self._wanted = self._met_one

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, found = kwargs or {}, None
        if func in _HANDLERS and args and not torch.compiler.is_compiling():
            found = _HANDLERS[func](self, func, args, kwargs)
        return func(*args, **kwargs) if found is None else found

    def _made(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """Serve `torch.tensor`, `torch.as_tensor` and `Tensor.new_tensor`."""
        options = {name: value for name, value in kwargs.items() if value is not None}
        if func is Tensor.new_tensor:
            options = {"dtype": args[0].dtype, "device": args[0].device, **options}
            func, args = torch.tensor, args[1:]
        if len(args) != 1 or options.keys() - {"dtype", "device"}:
            return None
        if isinstance(args[0], Tensor) and not ("device" in options and _on_host(args[0])):
            return None
        if not self._is_ours(options["device"] if "device" in options else default_device()):
            return None
        return self._on_device(func(*args, **{**options, "device": "cpu"}))

    def _moved(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """Serve `Tensor.to` and `Tensor.type_as`, if they are given only a device and a dtype."""
        if not _on_host(args[0]):
            return None
        device, dtype = args[0].device, args[0].dtype
        for target in (*args[1:], *kwargs.values()):
            if isinstance(target, Tensor):
                device, dtype = target.device, target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif isinstance(target, (str, torch.device)):
                device = target
            else:
                return None
        return self._on_device(args[0].to(dtype)) if self._is_ours(device) else None

    def _indexed(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """Serve an index such as `x[..., [1, 0]]`, whose list torch would send to the device."""

        def placed(part: Any) -> Any:
            if type(part) is list and part and all(type(i) is int for i in part):
                part = torch.tensor(part, device="cpu")
            is_index = _on_host(part) and part.ndim and part.dtype == torch.int64
            return self._on_device(part) if is_index else part

        if args[0].device != self._device:
            return None
        x, index = args
        index = tuple(map(placed, index)) if type(index) is tuple else placed(index)
        return func(x, index)

    def _is_ours(self, device: Any) -> bool:
        """Tell whether `device` is the run's. One with no number means the current one."""
        named = torch.device(device)
        if named.type == self._device.type and named.index is None:
            named = torch.empty(0, device=named).device
        return named == self._device

    def _on_device(self, host: Tensor) -> Tensor:
        """Return a new tensor on the device with the present values of `host`."""
        try:
            values = host.numpy()
        except (RuntimeError, TypeError):  # It is sparse, or of a dtype that NumPy lacks.
            return host.to(self._device)
        if values.nbytes > _MOST_BYTES:
            return host.to(self._device)
        self._met_one = True
        if values.size == 1:  # The number travels as an argument of the kernel.
            return torch.full(host.shape, values.item(), dtype=host.dtype, device=self._device)
        key = host.dtype, host.shape, host.stride(), values.tobytes()
        if key not in self._copies:
            if len(self._copies) == _MOST_KEPT:
                self._copies.clear()
            self._copies[key] = host.to(self._device)
        return self._copies[key].clone()


def _on_host(value: Any) -> bool:
    """Tell whether `value` is a plain tensor on the CPU, to which no gradient must return."""
    return type(value) is Tensor and value.is_cpu and not value.requires_grad


_HANDLERS: dict[Any, Any] = {
    torch.tensor: Constants._made,
    torch.as_tensor: Constants._made,
    Tensor.new_tensor: Constants._made,
    Tensor.to: Constants._moved,
    Tensor.type_as: Constants._moved,
    Tensor.__getitem__: Constants._indexed,
}
