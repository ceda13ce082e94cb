"""Finds out which tensors some code reads, and what a model's constructor derives from them.

A call gives new values to a model's parameters by copying the model. Whatever the constructor
computed from the old values stays as it was, so the call has to know of it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from .checks import tensors_in

# These functions turn a tensor into plain numbers, which cannot be followed any further.
_CONVERSIONS = frozenset({"item", "tolist", "numpy", "__array__", "__float__", "__int__"})
# These depend on the shape, dtype or device of a tensor, and not on its values.
_LAYOUT_ONLY = frozenset(
    "zeros_like ones_like full_like empty_like rand_like randn_like new_zeros new_ones new_full "
    "new_empty new_tensor".split()
)
# These take values from their first argument, and only the layout from the second.
_FIRST_ONLY = frozenset({"to", "type_as", "expand_as", "view_as", "reshape_as"})
_MARK = "_torchmlpf_derived_from"


class Lineage(TorchFunctionMode):
    """While this mode is on, it follows the values of the *sources* through torch's functions.

    Attributes:
        read: the sources whose values were used, by `id`.
        converted: the `id` of each source from which a plain number or an array was made.
        derived: for each living tensor that was computed from sources, their `id`s.
    """

    def __init__(self, is_source: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self.is_source = is_source
        self.read: dict[int, Tensor] = {}
        self.converted: set[int] = set()
        self.derived: Any = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        outputs = tensors_in(args[0] if name == "__setitem__" else result)
        if name in _LAYOUT_ONLY or not (outputs or name in _CONVERSIONS or name == "__bool__"):
            return result
        sources: set[int] = set()
        for tensor in tensors_in(args[0] if name in _FIRST_ONLY else (args, kwargs)):
            if self.is_source(tensor):
                self.read[id(tensor)] = tensor
                sources.add(id(tensor))
            sources |= self.derived.get(tensor, set())
        if name in _CONVERSIONS:
            self.converted |= sources
        for tensor in outputs if sources else ():
            self.derived[tensor] = sources
        return result

    def mark_derived(self, tensors: Mapping[str, Tensor]) -> dict[str, tuple[Tensor, bool]]:
        """Mark each living tensor with the names of the `tensors` that it was computed from.

        The marks are attributes, so they go with every copy and pickle. For each name that was
        used, this returns its present value and whether a plain number or array was made from it.
        """
        found = {}
        for name, source in tensors.items():
            results = [
                t for t, ids in self.derived.items() if id(source) in ids and t is not source
            ]
            for result in results:
                vars(result)[_MARK] = (*vars(result).get(_MARK, ()), name)
            if (results or id(source) in self.converted) and not source.is_meta:
                found[name] = source.detach().clone(), id(source) in self.converted
        return found


def is_derived(tensor: Tensor, name: str) -> bool:
    """Tell whether a model's constructor computed this tensor from its parameter `name`."""
    return name in vars(tensor).get(_MARK, ())
