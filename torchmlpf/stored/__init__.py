"""Keeps pickles readable from one release to the next, as `docs/formats.md` describes.

A pickle names a public class by the module that exports it, and any other of ours by this module.
"""

from __future__ import annotations

import functools
import inspect
import sys
from types import ModuleType
from typing import Any

from ..laws.measures import LevyMeasure
from .names import OLD_MODULES, PRIVATE, RENAMED
from .states import versioned


class _Dropped:
    """Stands for an object in an old pickle that its holder does not keep, such as a cache."""


def register(*exporters: ModuleType) -> None:
    """Give each stored class its lasting name and its format, and make its old names lead to it."""
    found = {
        name: value
        for path, module in list(sys.modules.items())
        if path.startswith("torchmlpf.")
        for name, value in vars(module).items()
        if name in PRIVATE and getattr(value, "__module__", None) == path
    }
    homes = dict.fromkeys(found.values(), __name__)
    for module in exporters:
        public = [getattr(module, name) for name in module.__all__]
        homes |= dict.fromkeys(filter(inspect.isclass, public), module.__name__)
    # Bases come first, so that a subclass builds on their handling of the state.
    for kind in sorted(filter(inspect.isclass, homes), key=lambda kind: len(kind.__mro__)):
        # `typing.get_type_hints` would look for the annotations' names in the new module.
        kind.__annotations__ = inspect.get_annotations(kind, eval_str=True)
        if kind is not LevyMeasure:  # It has no state, and a user's subclass may have any.
            versioned(kind)
    for value, home in homes.items():
        value.__module__ = home

    known = {value.__name__: value for value in (*homes, _Dropped)}
    for old in OLD_MODULES:
        module = sys.modules.setdefault(f"torchmlpf.{old}", ModuleType(f"torchmlpf.{old}"))
        vars(module)["__getattr__"] = functools.partial(_find, known, old)


def _find(known: dict[str, Any], module: str, name: str) -> Any:
    """Return what an old pickle means by a name that its module no longer has."""
    if (present := RENAMED.get(f"{module}.{name}", name)) not in known:
        raise AttributeError(f"module 'torchmlpf.{module}' has no attribute {name!r}")
    return known[present]
