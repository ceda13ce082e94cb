"""The schemes that the `scheme` option can name. Each has a file of its own."""

from ..step import Scheme
from .euler import Euler
from .milstein import Milstein
from .platen import Platen

SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (Euler(), Milstein(), Platen())}
