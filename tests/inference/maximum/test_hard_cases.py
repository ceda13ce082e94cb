"""Awkward data, models and settings of torch, in a fit and in a fused gradient."""

import contextlib
import functools
import io
import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import Poisson, Uniform

import torchmlpf as ml
from tests import oracles
from tests.inference.maximum.common import OU, POSITIVE, VALUES, assert_at_maximum, kalman
from torchmlpf.calls import progress

ROWS = VALUES[:20]
DATA = ml.Observations(ROWS, dt=0.5)
GAPPY = np.where(np.isin(np.arange(20), [0, 5, 6, 7, 19]), math.nan, ROWS)


def fitted(model=None, data=DATA, **options):
    options = {"level": 0, "starts": 1, "seed": 0, **options}
    return ml.fit(model or OU(noise=0.3), data, {"sigma": POSITIVE}, **options)


def gradient(model=None, data=DATA):
    model = model or OU(noise=0.3)
    model.sigma = nn.Parameter(model.sigma.detach().clone())
    total = ml.Likelihood(model, 0, 500, engine="fused", seed=0)(data).sum()
    return float(torch.autograd.grad(total, model.sigma)[0])


def test_missing_rows_and_series_of_unequal_length():
    parts = [GAPPY, VALUES[20:21], np.full(3, math.nan)]
    fit = fitted(data=[ml.Observations(part, dt=0.5) for part in parts])
    assert_at_maximum(fit, lambda x: sum(kalman(0, part)([1.0, *x]) for part in parts), [1])


def test_a_row_at_the_start_a_short_gap_a_long_one_and_a_repeated_time():
    times = [0, 0.1, 0.1001, 1, 1, *range(30, 45)]

    def function(x):
        model = oracles.LinearSDE(-1.0, x[0], R=0.09)
        return oracles.kalman_filter(model, ROWS, None, times=times, t0=0.0).log_likelihood

    assert_at_maximum(fitted(data=ml.Observations(ROWS, times, t0=0), level=None), function, [1])


def test_data_that_are_all_missing_determine_nothing():
    data = ml.Observations(np.full(3, math.nan), dt=0.5)
    with pytest.warns(ml.FilterWarning, match="flat along a direction in sigma"):
        fit = fitted(data=data)
    assert not fit.converged and fit.sd["sigma"] == math.inf and fit.log_likelihood == 0


def test_a_start_at_which_no_particle_reaches_a_rows_support():
    class Boxed(OU):
        def observation(self, t, x):
            return Uniform(x - 0.5, x + 0.5)

    def function(x):  # With this rate, one step of level 0 forgets the state.
        law = stats.norm(0, x[0] * math.sqrt(0.5))
        return np.log(law.cdf(ROWS + 0.5) - law.cdf(ROWS - 0.5)).sum()

    assert_at_maximum(fitted(Boxed(theta=2.0, sigma=0.05)), function, [1])


def test_counts_with_gaps_and_the_root_of_a_negative_state_leave_a_gradient_finite():
    class Counted(OU):
        def diffusion(self, t, x):
            return self.sigma * (x + 0.6).sqrt()

        def observation(self, t, x):
            return Poisson(x + 0.6)

    data = ml.Observations([math.nan, 1, 0, math.nan, 3, math.nan], dt=0.5)
    with pytest.warns(ml.FilterWarning, match="NaN"):
        found = gradient(Counted(sigma=0.7), data)
    assert math.isfinite(found) and found != 0


def test_a_parameter_that_the_model_never_reads_is_refused():
    class Stale(OU):
        def __init__(self):
            super().__init__()
            self.width = 2 * self.sigma

        def diffusion(self, t, x):
            return self.width

    with pytest.raises(ValueError, match="varies 'sigma', but Stale never reads"):
        fitted(Stale())


@pytest.mark.parametrize("call", [fitted, gradient])
def test_late_times_torchs_settings_and_threads_change_nothing(call):
    usual, model = repr(call()), OU(noise=0.3)
    late = ml.Observations(ROWS, 1.7e9 + np.arange(1, 21) / 2, t0=1.7e9)
    assert repr(call(data=late)) == usual
    settings = [torch.autocast("cpu"), torch.device("meta"), nn.utils.parametrize.cached()]
    for setting in settings + [torch.inference_mode()] * (call is fitted):
        with setting:
            assert repr(call(model)) == usual
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda _: repr(call()), range(2))) == [usual, usual]


@pytest.mark.parametrize("terminal", [False, True])
def test_a_terminal_alone_is_shown_the_present_point(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    eager = functools.partial(progress.tqdm, mininterval=0, miniters=0, ncols=100)
    monkeypatch.setattr(progress, "tqdm", lambda **options: eager(**{**options, "delay": 0}))
    with contextlib.redirect_stderr(stream):
        fitted().profile("sigma")
    shown = stream.getvalue()
    assert bool(shown) == terminal
    for stage in ("refining .* log-likelihood", "profile of sigma .* gain"):
        assert bool(re.search(rf"{stage} -?[\d.]+ at sigma=[\d.]+", shown)) == terminal
