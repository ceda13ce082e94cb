"""This module loads the one data set that ships with the library."""

from __future__ import annotations

from importlib import resources

import torch
from torch import Tensor


def treasury_bill_rates() -> Tensor:
    """Return the US three-month Treasury bill rate in per cent, quarterly from 1959 Q1 to 2009 Q3.

    The tensor has the shape `(203,)`. The data are in the public domain. They come from the Federal
    Reserve Bank of St. Louis, as in statsmodels' `macrodata`.
    """
    lines = resources.files(__package__).joinpath("tbill.csv").read_text("utf-8").splitlines()
    return torch.tensor([float(line) for line in lines if not line.startswith("#")])
