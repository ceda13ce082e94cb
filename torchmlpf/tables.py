"""These functions format the numbers and short tables that results print."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

_SHOWN = 3


def number(
    value: Tensor | float, stderr: Tensor | float | None = None, signed: bool = False
) -> str:
    """Format `value` to the second digit of its standard error, or else to six digits."""
    if isinstance(value, Tensor) and value.numel() != 1:
        first = [number(v, signed=signed) for v in value.flatten()[:_SHOWN]]
        more = f", ... of shape {tuple(value.shape)}" if value.numel() > _SHOWN else ""
        return f"[{', '.join(first)}{more}]"
    value, error, sign = _plain(value), 0.0 if stderr is None else _plain(stderr), "+" * signed
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:{sign}.6g}"
    last = math.floor(math.log10(error)) - 1
    if -7 <= last <= 4:
        return f"{value:{sign}.{max(-last, 0)}f}"
    return f"{value:{sign}.{min(max(math.floor(math.log10(abs(value) or error)) - last, 1), 9)}e}"


def with_error(value: Tensor | float, stderr: Tensor | float | None, signed: bool = False) -> str:
    text = number(value, stderr, signed)
    if stderr is None or text.endswith(("inf", "nan")):
        return text
    return f"{text} ± {number(stderr, stderr)}"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Format `rows` as right-aligned columns under the names in `header`."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def _plain(value: Tensor | float) -> float:
    return float(value.detach() if isinstance(value, Tensor) else value)
