"""Awkward weights: zeros anywhere, ties, and hundreds of orders of magnitude."""

import torch
from hypothesis import settings
from hypothesis import strategies as st

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
SEEDS = st.integers(0, 2**32)
_WEIGHT = st.sampled_from([0.0, 0.0, 0.1, 1.0, 1e-17, 1e-300]) | st.floats(1e-3, 1)


@st.composite
def weight_rows(draw, rows):
    """`(rows, N)`, each row normalised."""
    count = draw(st.integers(1, 20))
    row = st.lists(_WEIGHT, min_size=count, max_size=count).filter(any)
    weights = torch.tensor([draw(row) for _ in range(rows)], dtype=torch.float64)
    return weights / weights.sum(-1, keepdim=True)


def generator(seed):
    return torch.Generator().manual_seed(seed)


def offspring(ancestors):
    """How often each particle was drawn."""
    return torch.nn.functional.one_hot(ancestors, ancestors.shape[-1]).sum(-2).double()
