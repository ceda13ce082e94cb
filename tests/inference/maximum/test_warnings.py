"""Fits that have something to warn of."""

import dataclasses
import math
import operator
import types

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.inference.maximum.common import DATA, FREE, OU, POSITIVE, REAL, VALUES, kalman, maximum
from torchmlpf.calls.call import open_call
from torchmlpf.inference.batches import Batches
from torchmlpf.inference.maximum import procedure, ridges
from torchmlpf.inference.maximum.flats import _scan
from torchmlpf.inference.maximum.levels import Choice
from torchmlpf.inference.maximum.newton import Ascent, Peak
from torchmlpf.inference.maximum.proposal import keep_up
from torchmlpf.inference.maximum.space import Space
from torchmlpf.inference.maximum.surface import Estimator, Surface
from torchmlpf.inference.maximum.walk import Station, Summit

QUICK = {"level": 0, "seed": 0}


def test_an_estimate_on_a_bound():
    with pytest.warns(ml.FilterWarning, match="on a bound of the range of theta, where"):
        fit = ml.fit(OU(theta=2.5, noise=0.3), DATA, {"theta": (2, 3), "sigma": POSITIVE}, **QUICK)
    (sigma,), top = maximum(lambda x: kalman(0)([2.0, *x]), [1])
    assert fit.converged and float(fit.estimate["theta"]) == pytest.approx(2, abs=1e-4)
    assert_within(fit.estimate["sigma"], sigma, fit.stderr["sigma"])
    assert_within(fit.log_likelihood, top, fit.log_likelihood_stderr, 5, slack=0.1)
    assert fit.sd["theta"].isnan() and "On a bound: theta." in repr(fit)
    low, high = fit.profile("theta").interval
    assert low == 2
    assert_within(maximum(lambda x: kalman(0)([high, *x]), [1])[1], top - 1.92, 0.12)


@pytest.mark.parametrize("join", [operator.mul, operator.add], ids=["straight", "bent"])
def test_a_flat_direction(join):
    class Redundant(OU):
        gain = 0.7

        def diffusion(self, t, x):
            return join(self.gain, self.sigma)

    free = FREE | {"gain": POSITIVE}
    with pytest.warns(ml.FilterWarning, match="flat along a direction in sigma, gain, so"):
        fit = ml.fit(Redundant(noise=0.3), DATA, free, starts=1, **QUICK)
    theta, sigma, gain = map(float, fit.estimate.values())
    assert kalman(0)([theta, join(sigma, gain)]) > maximum(kalman(0), [1, 1])[1] - 0.1
    assert not fit.converged and fit.sd["gain"] == math.inf and fit.sd["theta"] < 1


def test_a_profile_that_stays_level_beyond_the_standard_error(monkeypatch):
    """The quadratic is made to seem five times too narrow, as one is beside a short ridge."""
    summit = procedure.Procedure.summit

    def narrowed(*arguments):
        found = summit(*arguments)
        return dataclasses.replace(found, axes=found.axes / 5)

    monkeypatch.setattr(procedure.Procedure, "summit", narrowed)
    with pytest.warns(ml.FilterWarning, match="is still level at .* So sd is too small"):
        fit = ml.fit(OU(noise=0.3), DATA, FREE, starts=1, **QUICK)
    assert fit.converged and "sd is too small: the profile of" in repr(fit)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_ridge_is_also_sought_where_a_partner_shrinks(sign, monkeypatch):
    """The profile of theta falls, if slowly. Sigma's is level, but is tried only as its partner."""

    def walk(surface, summit, index, *_):
        z = summit.centre - np.eye(2)[index]
        yield Station(z, [-0.3, 0.0][index], 0.01, 1.0, 1.0)

    monkeypatch.setattr(ridges, "walk", walk)
    surface = types.SimpleNamespace(space=Space(OU(), FREE))
    axes = np.array([[0.5, 0.02], [0.3 * sign, -0.02 * sign]])
    summit = Summit(surface.space.start, axes, np.ones(2), Estimator(()), 0.1)
    found = ridges.find_ridge(surface, summit, np.zeros(2), np.zeros(2, bool))
    if sign < 0:
        assert found.index == 1 and found.is_short
    else:
        assert found is None


@pytest.mark.parametrize("may_refine", [False, True])
def test_a_scan_leaves_a_peak_alone_that_only_the_time_step_makes(may_refine):
    """Signs that alternate suit a rate at which Euler's steps overshoot, but no true process."""
    model, data = OU(theta=2.0, noise=0.3), ml.Observations(0.6 * (-1.0) ** np.arange(12), dt=0.5)
    with open_call({"seed": 0, "progress": False}) as call:
        surface = Surface(call, model, data, Space(model, {"theta": POSITIVE}))
        rung = call.options.rung(surface.problem).replace(level=0, particles=256, replicates=8)
        z, one, none = surface.space.start, np.eye(1), np.zeros(1)
        ascent = Ascent(surface, Estimator((rung,), may_refine=may_refine), z, one, keep_up)
        _scan(ascent, Peak(z, 0.0, one, none, none, one, none, 0.0), 0.1)
    assert (ascent.centre == z).all() == may_refine


def test_a_fit_says_why_it_declined_a_guide(monkeypatch):
    def refuse(*_):
        raise FloatingPointError

    monkeypatch.setattr(Batches, "doubt", refuse)
    with pytest.warns(ml.FilterWarning):
        fit = ml.fit(OU(noise=1e-4), DATA, {"sigma": POSITIVE}, budget=2e7, starts=1, **QUICK)
    assert "bootstrap proposal (no guide, as a FloatingPointError stopped its trial)" in repr(fit)


def test_a_lower_mode_is_named_and_the_higher_one_returned():
    class Tilted(OU):
        def drift(self, t, x):
            return (self.mu - 0.3) ** 2 - x

        def initial(self):
            return 0.8 * self.mu.reshape(1)

    def function(x):
        model = oracles.LinearSDE(-1.0, 1.0, b=(x[0] - 0.3) ** 2, R=0.09, start=0.8 * x[0])
        return oracles.kalman_filter(model, VALUES + 1.2, 0, dt=0.5).log_likelihood

    (right, high), (left, low) = maximum(function, [1.5]), maximum(function, [-1])
    assert 0.5 < high - low < 2.5
    model, data = Tilted(mu=-1.0, sigma=1.0, noise=0.3), ml.Observations(VALUES + 1.2, dt=0.5)
    with pytest.warns(ml.FilterWarning, match=r"several modes. Another, at mu=-0\.[789]"):
        fit = ml.fit(model, data, {"mu": REAL}, **QUICK)
    assert -0.95 < left[0] < -0.75
    assert_within(fit.estimate["mu"], right[0], fit.stderr["mu"])


def test_a_profile_that_never_falls_far_enough_has_an_open_end():
    values = np.random.default_rng(1).normal(0, 0.38, 40)
    data, function = ml.Observations(values, dt=0.5), kalman(0, values)
    (sigma,), top = maximum(lambda x: function([1.0, *x]), [0.3])
    assert 0.1 < top - function([1.0, 0.0]) < 1.5
    fit = ml.fit(OU(noise=0.3), data, {"sigma": POSITIVE}, **QUICK)
    low, high = fit.profile("sigma").interval
    assert low == 0 and high > sigma
    assert_within(function([1.0, high]), top - 1.92, 0.1)


def test_a_profile_that_cannot_take_a_step_warns_and_gives_the_whole_range(monkeypatch):
    fit = ml.fit(OU(noise=0.3), DATA, {"sigma": POSITIVE}, starts=1, **QUICK)
    monkeypatch.setattr(Surface, "room", lambda *_: 0.0)
    with pytest.warns(ml.FilterWarning, match="could not be followed beyond"):
        assert fit.profile("sigma").interval == (0, math.inf)
    assert "It was cut short" in repr(fit.profile("sigma"))


def test_a_budget_ends_the_fit_without_success():
    with pytest.warns(ml.FilterWarning, match="did not converge within its limit.*budget="):
        fit = ml.fit(OU(noise=0.3), DATA, FREE, tolerance=1e-5, budget=3e7, **QUICK)
    assert not fit.converged and fit.cost <= 3e7 and "not converged" in repr(fit)
    assert kalman(0)(list(map(float, fit.estimate.values()))) > kalman(0)([1.0, 0.5]) + 10


def test_noise_that_no_particles_cure_is_no_success():
    data = ml.Observations(VALUES, dt=0.5)
    with pytest.warns(ml.FilterWarning) as caught:
        fit = ml.fit(
            OU(noise=1e-5), data, FREE, proposal="bootstrap", budget=3e7, starts=1, **QUICK
        )
    assert not fit.converged and any("did not converge" in str(w.message) for w in caught)


@pytest.mark.parametrize(("blur", "remark"), [(0.01, "Flat along"), (1.0, "Not measured")])
def test_a_small_curvature_is_flat_only_if_its_error_is_small_too(blur, remark, monkeypatch):
    def give_up(self):
        ascent, one = self.progress.ascent, np.ones(1)
        ascent.peak = dataclasses.replace(ascent.peak, curvatures=0.01 * one, blurs=blur * one)

    monkeypatch.setattr(procedure.Procedure, "_finish", give_up)
    with pytest.warns(ml.FilterWarning):
        fit = ml.fit(OU(noise=0.3), DATA, {"sigma": POSITIVE}, starts=1, **QUICK)
    assert f"{remark}: sigma." in repr(fit) and not fit.converged
    assert fit.sd["sigma"].isnan() if blur == 1 else fit.sd["sigma"].isinf()


def test_levels_beyond_reach_leave_a_fit_on_its_own_level_with_a_warning(monkeypatch):
    def finest(surface, rung, *_):
        return Choice(Estimator((rung.replace(level=30),)), np.zeros(2))

    monkeypatch.setattr(procedure, "choose_levels", finest)
    with pytest.warns(ml.FilterWarning, match="bias in the estimate could not be bounded"):
        fit = ml.fit(OU(noise=0.3), DATA, {"sigma": POSITIVE}, proposal="bootstrap", seed=0)
    assert not fit.converged and fit.levels[-1] < 5 and "continuous" not in repr(fit)


@pytest.mark.parametrize("method", ["increments", "totals"])
def test_ctrl_c_returns_the_best_point_so_far(method, monkeypatch):
    real, calls = getattr(Surface, method), iter(range(100))

    def interrupted(self, *arguments):
        if next(calls) == {"increments": 6, "totals": 1}[method]:
            raise KeyboardInterrupt
        return real(self, *arguments)

    monkeypatch.setattr(Surface, method, interrupted)
    with pytest.warns(ml.FilterWarning, match="interrupted, and returns its best point"):
        fit = ml.fit(OU(sigma=0.2, noise=0.3), DATA, FREE, **QUICK)
    assert not fit.converged and "Interrupted" in repr(fit)
    assert kalman(0)(list(map(float, fit.estimate.values()))) > kalman(0)([1.0, 0.2]) + 50
    assert torch.isnan(fit.sd["sigma"]) == (method == "increments")
