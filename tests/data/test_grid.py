import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmlpf as ml
from torchmlpf.data.series import Series

GAPS = st.lists(st.sampled_from([0.0, 0.1, 0.5, 1.7]), min_size=1, max_size=5)


def grid_of(*gap_lists):
    parts = [ml.Observations(np.zeros(len(g)), np.cumsum(g), t0=0.0, step=0.5) for g in gap_lists]
    series = Series.of(parts)
    return series, series.grid


@settings(derandomize=True, max_examples=60, deadline=None)
@given(GAPS, GAPS, st.lists(st.integers(-5, 500), max_size=6, unique=True))
def test_a_split_grid_stops_at_every_cut_and_row_with_no_longer_steps(first, second, hundredths):
    (series, grid), cuts = grid_of(first, second), np.sort(hundredths) / 100
    split = grid.split_at(cuts)
    assert np.array_equal(split.knots[:, split.first_segment], series.times)
    lengths = np.diff(split.knots)
    assert ((lengths > 1e-6) == (split.steps > 0)).all() and (lengths >= 0).all()
    assert (lengths <= 0.5 * split.steps + 1e-9).all()
    for times, starts in zip(series.times, split.step_times(2), strict=True):
        assert (np.diff(starts) >= 0).all()
        for cut in cuts[(cuts > 0) & (cuts < times[-1] - 1e-6)]:
            assert np.abs(starts - cut).min() < 1e-9
    assert np.array_equal(split.step_times(2)[:, ::2], split.step_times(1))


def test_a_cut_within_rounding_of_a_row_adds_no_step():
    _, grid = grid_of([0.1] * 5)
    assert grid.split_at(np.array([0.3, 0.4 + 1e-13, 7.0])) is grid
