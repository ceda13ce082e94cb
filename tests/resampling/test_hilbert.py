import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.resampling.strategies import quick
from torchmlpf.resampling.hilbert import curve_shape, hilbert_index


@pytest.mark.parametrize(("dim", "bits"), [(1, 5), (2, 1), (2, 6), (3, 4), (4, 3), (6, 2), (10, 1)])
def test_the_curve_visits_every_cell_once_by_single_steps(dim, bits):
    cells = torch.from_numpy(np.indices([2**bits] * dim).reshape(dim, -1))
    places, order = hilbert_index(cells, bits).sort()
    assert torch.equal(places, torch.arange(2 ** (dim * bits)))
    assert (cells[:, order].diff().abs().sum(0) == 1).all()


@st.composite
def cells_at_full_size(draw):
    axes, bits = curve_shape(draw(st.integers(2, 30)))
    return draw(st.lists(st.integers(0, 2**bits - 1), min_size=axes, max_size=axes)), bits


@quick
@given(cells_at_full_size())
def test_the_next_and_the_last_cell_are_neighbours(drawn):
    cell, bits = drawn
    steps = np.concatenate([np.eye(len(cell), dtype=int), -np.eye(len(cell), dtype=int)])
    around = [near for near in cell + steps if near.min() >= 0 and near.max() < 2**bits]
    place, length = hilbert_index(cell, bits), 2 ** (len(cell) * bits)
    assert 0 <= place < length <= 2**24
    wanted = {place - 1, place + 1} - {-1, length}
    assert wanted <= set(hilbert_index(np.transpose(around), bits).tolist())


@quick
@given(cells_at_full_size())
def test_a_finer_curve_refines_a_coarser_one(drawn):
    cell, bits = drawn
    coarser = hilbert_index([c >> 1 for c in cell], bits - 1)
    assert hilbert_index(cell, bits) >> len(cell) == coarser
