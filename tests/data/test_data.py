import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchmlpf as ml
from torchmlpf.data.series import Series

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
NAN = math.nan


def steps(data):
    return Series.of(data).grid.steps[0]


@seeded
@given(
    counts=st.lists(st.integers(0, 50), min_size=1, max_size=30),
    step=st.floats(1e-3, 1e3),
    origin=st.sampled_from([0.0, -17.3, 1e6, 1.7e9]),
)
def test_whole_multiples_of_the_step_gain_no_stray_step(counts, step, origin):
    times = np.cumsum([origin, *(n * step for n in counts)])[1:]
    data = ml.Observations(np.zeros(len(counts)), times, t0=origin, step=step)
    assert steps(data).tolist() == counts


@seeded
@given(gaps=st.lists(st.floats(1e-6, 1e3), min_size=1, max_size=30), step=st.floats(1e-2, 1e2))
def test_each_gap_gets_the_fewest_steps_that_are_short_enough(gaps, step):
    data = ml.Observations(np.zeros(len(gaps)), np.cumsum(gaps), t0=0, step=step)
    gaps, counts = np.diff(data.times, prepend=0), steps(data)
    assert (counts >= 1).all()
    assert (gaps / counts <= step * (1 + 2e-6)).all()
    assert ((counts - 1) * step < gaps).all()


@seeded
@given(dt=st.floats(1e-3, 1e2), rows=st.integers(2, 2000), single=st.booleans())
@example(dt=26.29603656254369, rows=339, single=True)
def test_even_times_take_one_step_each_in_either_precision(dt, rows, single):
    times = (dt * np.arange(1, rows + 1)).astype(np.float32 if single else np.float64)
    assert (steps(ml.Observations(np.zeros(rows), times)) == 1).all()
    assert (steps(ml.Observations(np.zeros(rows), dt=dt, t0=1.7e9)) == 1).all()


def test_defaults_for_the_start_and_the_step():
    even = ml.Observations([1, 2, 3], dt=0.5, t0=1)
    assert (even.times.tolist(), even.t0, even.step) == ([1.5, 2, 2.5], 1, 0.5)
    uneven = ml.Observations([1] * 5, [10, 12, 12, 14, 19])
    assert (uneven.t0, uneven.step, steps(uneven).tolist()) == (8, 2, [1, 1, 0, 1, 3])
    assert repr(uneven) == "Observations(5 rows of 1, from t0=8 to 19, step=2)"


def test_values_keep_their_precision_and_are_copied():
    values = np.array([0.1, 0.2])
    data = ml.Observations(values, dt=1)
    values[0] = 9
    assert data.values.tolist() == [[0.1], [0.2]]
    assert ml.Observations(values.astype(np.float32), dt=1).values.dtype == torch.float32
    assert ml.Observations([2**24 + 1], dt=1).values.item() == 2**24 + 1


@pytest.mark.parametrize(
    ("values", "timing", "message"),
    [
        ([1, 2, 3, 4], {"times": [1, 3, 2, 0]}, r"not fall, but row 2 is 2.0, after 3.0"),
        ([1, 2, 3], {"times": [1, NAN, NAN]}, "finite, but row 1"),
        ([1, 2, 3], {"times": [1, 2, math.inf]}, "finite, but row 2"),
        ([1, 2, 3], {"times": [1, None, 3]}, "finite, but row 1"),
        ([1, 2], {"times": np.ma.masked_equal([1, 2], 2)}, "finite, but row 1"),
        ([1, 2, 3], {"times": [1, 2]}, "2 times for 3 rows.*row 2"),
        ([1, 2], {"times": ["1", "noon"]}, "row 1 holds the text 'noon'"),
        ([1, 2], {"times": np.ones((2, 2))}, r"shape \(T,\)"),
        ([1, 2], {"times": 0.5}, "Did you mean dt"),
        ([1, 2], {"times": np.float32([1.7e9, 1.7e9 + 128])}, "float64"),
        ([1, 2], {"times": [1, 2], "dt": 1}, "either dt or times"),
        ([1, 2], {"times": [1, 2], "t0": 1.5}, "t0 must not be after"),
        ([1, 2], {"times": [1, 2], "unit": "1D"}, "is for dates"),
        ([1], {"times": [1]}, "Give t0"),
        ([1, 2], {}, "Give dt"),
        (pd.Series([1, 2]), {}, "Give dt"),
        ([1, 2], {"dt": np.timedelta64(5, "ns")}, "dt must be a finite number"),
        ([1, 2], {"dt": 0}, "dt must be greater than 0"),
        ([1, 2], {"dt": 1e308}, "last time must be a finite"),
        ([1, 2], {"dt": 1e-9, "t0": 1.7e9}, "cannot resolve"),
        ([1, 2], {"dt": 1, "step": NAN}, "step must be a finite"),
        ([1, 2], {"dt": 1, "step": 1e-300}, "too many to count"),
        ([], {"dt": 1}, "no rows"),
        (pd.Series([], dtype=float), {"dt": 1}, "no rows"),
        ([[1, 2], [3, -math.inf]], {"dt": 1}, "finite, but row 1"),
        ([[1, 2], [3]], {"dt": 1}, "row 1 has 1 entries"),
        (np.ones((2, 2, 2)), {"dt": 1}, "several series"),
        (3.0, {"dt": 1}, r"shape \(T,\)"),
        ("rates.csv", {"dt": 1}, "holds 'rates.csv'"),
        (torch.ones(2) * 1j, {"dt": 1}, "complex"),
        (np.array([1, 2], dtype="m8[ns]"), {"dt": 1}, "Expected numbers"),
        (pd.DataFrame({"rate": ["1.5", "2,5"]}), {"dt": 1}, "column 'rate'.*row 1 holds '2,5'"),
        (pd.Series([1.5, "n/a"], name="rate"), {"dt": 1}, "column 'rate'.*row 1 holds 'n/a'"),
    ],
)
def test_bad_observations_are_refused(values, timing, message):
    with pytest.raises(ValueError, match=message):
        ml.Observations(values, **timing)


def test_a_digest_tells_data_apart():
    def digest(values, dt=1.0):
        return Series.of(ml.Observations(np.array(values), dt=dt)).digest()

    assert digest([1.0, NAN]) == digest([1.0, -NAN])
    assert len({digest([1.0, NAN]), digest([1.0, 0.0]), digest([1.0, NAN], dt=2.0)}) == 3


def test_bare_values_are_not_taken_for_data():
    with pytest.raises(TypeError, match=r"holds Tensor.*Observations\(values, dt="):
        ml.particle_filter(ml.models.NLM(), torch.zeros(3))


def test_a_path_has_the_levels_of_its_grid():
    path = ml.ObservedPath(np.zeros(25), dt=1 / 12)
    assert (path.times.tolist(), path.max_level) == ([1, 2], 2)
    with pytest.warns(ml.FilterWarning, match="last 11 rows"):
        assert len(ml.ObservedPath(np.zeros(24), dt=1 / 12)) == 1


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([0, NAN, 1], {"dt": 0.5}, "row 1 holds NaN"),
        ([0, 1, 2], {"dt": 0.3}, "whole multiple"),
        ([0, 1], {"dt": 0.5}, "at least 3 rows"),
        ([0, 1, 2], {"dt": 0.5, "scale": [1, 2]}, "scale must be"),
        (pd.Series([0, 1, 2], [1.0, 0.5, 0.0]), {"dt": 0.5}, "must not fall"),
    ],
)
def test_bad_paths_are_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        ml.ObservedPath(values, **options)
