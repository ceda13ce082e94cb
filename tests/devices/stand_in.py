"""A device that computes on the CPU but keeps CUDA's rules, and records each wait for the host.

Importing this module registers the device with torch for good, so only a subprocess may do it.
An exception in a backward pass on such a device makes torch abort that process.

The rules are these. An operation takes tensors of one device, apart from single numbers and indices
on the host. A generator serves only its own device. NumPy cannot see the device's memory. Running
sums of floats are off by a rounding error that differs from call to call.
"""

import contextlib
import sys

import numpy as np
import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

backend_registration._setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
aten = torch.ops.aten
_META = torch._C.DispatchKey.Meta

# The host needs a value from the device to finish these, or to learn the shape of their result.
READS = {
    "_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select",
    "bincount", "_unique2", "unique_dim", "unique_consecutive", "repeat_interleave",
    "_linalg_check_errors", "_linalg_eigh", "_linalg_svd",
}  # fmt: skip
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}

_listeners = []
_generators = {}
_rounding = np.random.default_rng(0)


def _transfer(kind):
    for listener in _listeners:
        listener(kind, sys._getframe(1))


class Resident(torch.Tensor):
    """A tensor on the device, whose values are those of the CPU tensor `memory`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, memory):
        layout = {"strides": memory.stride(), "storage_offset": memory.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, memory.shape, dtype=memory.dtype, device=DEVICE, **layout
        )
        tensor.memory = memory
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"A tensor on {DEVICE} must be copied to the host for NumPy to see it.")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"{self.cpu()} on {DEVICE}"

    def __format__(self, spec):
        return format(self.cpu(), spec)


def _each(change, value):
    if isinstance(value, (list, tuple)):
        return type(value)([_each(change, part) for part in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _execute(operation, args, kwargs):
    resident, host = {}, []

    def opened(tensor):
        if isinstance(tensor, Resident):
            resident[id(tensor.memory)] = tensor
            return tensor.memory
        host.append(tensor)
        return tensor

    plain, options = _each(opened, args), {k: _each(opened, v) for k, v in kwargs.items()}
    target = kwargs.get("device")
    stays = bool(resident) if target is None else target.type == DEVICE.type
    generator = kwargs.get("generator")
    if generator is not None and stays != (generator._cdata in _generators):
        raise RuntimeError(f"{operation} was given the generator of another device.")
    if not resident and not stays:
        return operation(*args, **kwargs)

    name = operation.overloadpacket.__name__
    _apply_rules(name, args, host, stays)
    if target is not None:
        options["device"] = torch.device("cpu")
    if torch.Tag.inplace_view in operation.tags:  # The wrapper's own shape must change too.
        with torch._C._DisableTorchDispatch(), torch._C._IncludeDispatchKeyGuard(_META):
            operation(*args, **kwargs)
    out = operation(*plain, **options)
    if name in ("cumsum", "cumsum_") and out.dtype == torch.float64:
        out.mul_(torch.from_numpy(1 + 2.0**-52 * _rounding.integers(-2, 3, (1, *out.shape)))[0])
    if not stays or (name == "copy_" and not isinstance(args[0], Resident)):
        return out
    written = resident if operation._schema.is_mutable else {}
    return _each(lambda part: written[id(part)] if id(part) in written else Resident(part), out)


def _apply_rules(name, args, host, stays):
    """Refuse what CUDA refuses, and record what would make the host wait for it."""
    if name in ("_to_copy", "copy_"):
        if host or not stays:
            source = args[name == "copy_"]
            _transfer("read" if isinstance(source, Resident) else "send")
        return
    if name in READS:
        _transfer("read")
    if name in INDEXING and isinstance(args[0], Resident):
        for index in (index for index in args[1] if index is not None):
            if not isinstance(index, Resident):
                host = [tensor for tensor in host if tensor is not index]
                _transfer("send")
            elif index.dtype == torch.bool:
                _transfer("read")
    if name.startswith("new_") or name.endswith("_like"):
        return
    writes_to_host = name.endswith("_") and not isinstance(args[0], Resident)
    if writes_to_host or any(tensor.ndim for tensor in host):
        raise RuntimeError(f"{name} was given tensors on both {DEVICE} and the CPU.")


class _Factories(TorchDispatchMode):
    """Catches the operations that name the device but take no tensor that is on it."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {})


def _allocate(size, stride, dtype=None, **_):
    return Resident(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))


def _fill(source, target, non_blocking=False):
    _execute(aten.copy_.default, (target, source), {})
    return target


def _read(tensor):
    return _execute(aten._local_scalar_dense.default, (tensor,), {})


# torch.tensor and lists of indices go past Python's dispatch, and reach these kernels.
_kernels = torch.library.Library("aten", "IMPL")
_kernels.impl("empty_strided", _allocate, "PrivateUse1")
_kernels.impl("_copy_from", _fill, "PrivateUse1")
_kernels.impl("_local_scalar_dense", _read, "PrivateUse1")


class _Generator(torch.Generator):
    """A CPU generator that may be made for the device, so that both draw the same numbers."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls, "cpu")
        if torch.device(device).type == DEVICE.type:
            _generators[generator._cdata] = generator
        return generator


torch.Generator = _Generator


@contextlib.contextmanager
def running(listener=lambda kind, frame: None):
    """Switch the device on. `listener` gets `"read"` or `"send"`, and a frame, at each transfer."""
    _listeners.append(listener)
    try:
        # One thread keeps the caller of a backward pass on the stack.
        with _Factories(), torch.autograd.set_multithreading_enabled(False):
            yield
    finally:
        _listeners.pop()
