"""A scheme and proposals that exist in this file alone, registered and run through public calls."""

import dataclasses
import math

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.engines.agreement import observations, sides
from tests.engines.parts import make_rung, runner_for
from tests.filters.paths.cases import Sensed
from torchmlpf.filters.pooling import log_likelihood
from torchmlpf.problem.validation import validate
from torchmlpf.steps.proposals import PROPOSALS
from torchmlpf.steps.schemes import SCHEMES
from torchmlpf.steps.step import LATTICE, Proposal, Scheme

OU = ml.models.OrnsteinUhlenbeck
VALUES = oracles.simulate("ou", 12)


class Heun(Scheme):
    """The drift is averaged over the two ends of an Euler step."""

    name = "heun"
    cost = 1.4
    weak_order = 2.0
    strong_order = additive_strong_order = 1.0

    def advance(self, dynamics, t, x, dt, dw):
        drift, noise = dynamics.drift(t, x), dynamics.diffusion(t, x) * dw
        ahead = dynamics.drift(t, x + drift * dt + noise)
        return x + ((drift + ahead) / 2 * dt + noise)

    def obstacle(self, dynamics, series):
        return "needs a model without jumps" if dynamics.jump_dim else None


class HeunOU(oracles.LinearSDE):
    """What Heun's scheme makes of `dX = -X dt + 0.5 dW`, for Kalman's filter."""

    def __init__(self):
        super().__init__(-1.0, 0.5, R=0.2)

    def transition(self, t, gap, steps):
        h = gap / steps
        decay, variance = 1 - h + h * h / 2, (0.5 * (1 - h / 2)) ** 2 * h
        total = variance * sum(decay ** (2 * k) for k in range(steps))
        return np.array([[decay**steps]]), np.zeros(1), np.array([[total]])


def shifted(dt, dw, shift):
    """Girsanov's change of measure, for a drift of `shift` in the Brownian motion."""
    return dw + shift * dt, -(shift * dw + shift * shift * dt / 2).sum(-1)


class Shift(Proposal):
    name = "shift"

    def steer(self, dynamics, t, x, dt, dw, row, previous):
        return shifted(dt, dw, 0.4)


class Unweighted(Shift):
    name = "unweighted"

    def steer(self, dynamics, t, x, dt, dw, row, previous):
        return super().steer(dynamics, t, x, dt, dw, row, previous)[0], None


class Timetabled(Proposal):
    """Its table holds the time and the length of each step, and any other row is fatal."""

    name = "timetabled"

    def table_width(self, dynamics):
        return 2

    def table(self, dynamics, series, level):
        times = series.grid.step_times(level)
        lengths = np.diff(times, append=series.times[:, -1:])
        return torch.from_numpy(np.stack([times, lengths], -1))

    def steer(self, dynamics, t, x, dt, dw, row, previous):
        dw, log_weight = shifted(dt, dw, 0.5 * torch.sin(3 * row[..., :1]))
        miss = (row[..., 0] - t[:, None, None]).abs() + (row[..., 1] - dt[..., 0]).abs()
        return dw, torch.where(miss < 1e-4, log_weight, -torch.inf)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(SCHEMES, "heun", Heun())
    for proposal in (Shift(), Unweighted(), Timetabled()):
        monkeypatch.setitem(PROPOSALS, proposal.name, proposal)


def pooled(each):
    """The log of the replicates' mean likelihood, and its standard error."""
    value = each.logsumexp(0) - math.log(len(each))
    return value, (each - value).exp().std(0) / len(each) ** 0.5


@pytest.mark.parametrize("proposal", ["bootstrap", "shift", "timetabled"])
def test_every_side_has_kalmans_value_for_the_new_scheme(proposal, engine, device):
    data = observations(VALUES, device, dt=0.5)
    options = {"scheme": "heun", "proposal": proposal, "engine": engine, "seed": 0}
    result = ml.multilevel_filter(OU(), data, 2, [1000] * 3, replicates=64, **options)
    assert (result.engine, result.scheme) == (engine, "heun")
    for level, _, each in sides(result):
        value, stderr = pooled(each.log_likelihood)
        exact = oracles.kalman_filter(HeunOU(), VALUES, level, dt=0.5)
        assert_within(value, exact.log_likelihood, stderr)
        assert_within(each.mean.mean(0), exact.mean, each.mean.std(0) / 8, sigmas=4.5, slack=1e-3)
        if level == 0:
            assert_rejects(value, oracles.ou_filter(VALUES, 0).log_likelihood, stderr)


def test_a_shift_without_its_weight_is_told_from_kalman(engine, device):
    data = observations(VALUES, device, dt=0.5)
    options = {"proposal": "unweighted", "replicates": 32, "engine": engine, "seed": 0}
    result = ml.particle_filter(OU(), data, 1, 1000, **options)
    assert_rejects(result.mean, oracles.ou_filter(VALUES, 1).mean, result.stderr.mean, sigmas=10)


def test_a_requested_error_is_met_on_fewer_levels_than_eulers(engine, device):
    data, limit = observations(VALUES, device, dt=0.5), oracles.ou_filter(VALUES, None)
    options = {"rmse": 0.01, "proposal": "shift", "ess_threshold": 0.5, "engine": engine, "seed": 0}
    heun, euler = (ml.multilevel_filter(OU(), data, scheme=s, **options) for s in ("heun", "euler"))
    assert heun.engine == engine and "heun" in str(heun) and heun.proposal == "shift"
    assert heun.stderr.log_likelihood.hypot(heun.bias.log_likelihood) <= 0.0105
    assert_within(heun.log_likelihood, limit.log_likelihood, 0.01, sigmas=3.5)
    assert heun.levels[-1].level < euler.levels[-1].level


def test_an_open_choice_tries_the_scheme_of_the_higher_order():
    result = ml.multilevel_filter(OU(), ml.Observations(VALUES, dt=0.5), rmse=0.003, seed=0)
    assert result.scheme == "heun"


def test_a_proposal_and_a_path_share_the_table(engine, device):
    path = oracles.simulate_path(4)
    data = ml.ObservedPath(torch.tensor(path, device=device), 1 / 256)
    model = type("Shifted", (OU,), {"sensor": Sensed.sensor})(sigma=1.5, x0=1.0)
    options = {"proposal": "timetabled", "replicates": 64, "engine": engine, "seed": 0}
    for level, _, each in sides(ml.multilevel_filter(model, data, [1, 2], [500, 500], **options)):
        exact = oracles.path_filter(
            oracles.LinearSDE(-1.0, 1.5, start=1.0), path, level, dt=1 / 256
        )
        value, stderr = pooled(each.log_likelihood)
        assert_within(value, exact.log_likelihood, stderr)


def test_the_gradient_passes_through_a_proposal(device):
    sigma = torch.full((200,), 0.5, device=device, requires_grad=True)
    data = observations(VALUES, device, dt=0.5)
    result = ml.particle_filter(
        OU(), data, 1, 500, params={"sigma": sigma}, proposal="shift", seed=0
    )
    (scores,) = torch.autograd.grad(result.log_likelihood.sum(), sigma)
    assert_within(scores.mean(), oracles.ou_score(VALUES, 1)[1], scores.std() / 200**0.5)


def test_a_part_that_does_not_hold_is_refused():
    data = ml.Observations([1.0, 1.1], dt=0.5)
    with pytest.raises(ValueError, match="scheme='heun' needs a model without jumps"):
        ml.particle_filter(ml.models.Merton(), data, scheme="heun")
    with pytest.raises(ValueError, match="proposal='shift' needs a diffusion"):
        ml.particle_filter(ml.models.Merton(), data, proposal="shift")


CUTS = np.array([0.1, 0.45, 1.0, 2.07])


@pytest.mark.parametrize("variant", ["bootstrap", "timetabled", "lattice", "jumps"])
def test_uneven_steps_are_those_of_a_series_with_missing_rows_at_the_cuts(variant, engine, device):
    """Two series with different times, so that their segments differ too."""
    clocks = [0.5 * np.arange(1, 7), 0.4 * np.arange(1, 5)]
    data = [observations(3 * VALUES[: len(t)], device, times=t, t0=0.0, step=0.5) for t in clocks]
    model = OU(theta=3.6, sigma=1.5)
    if variant == "jumps":  # of size 0, so that Kalman's filter holds but for the extra steps
        members = {name: getattr(OU, name) for name in ("drift", "diffusion", "observation")}
        members |= {"theta": 3.6, "sigma": 1.5, "mu": 0.0, "noise": 0.2**0.5}
        members |= {"initial": lambda _: torch.zeros(1), "jump": lambda _, t, x: 0.0}
        measure = ml.CompoundPoisson(1e-9, torch.distributions.Normal(0.0, 1.0))
        model = type("Still", (ml.LevySDE,), members)(measure=measure)
    problem = validate(model, data)
    series = dataclasses.replace(problem.series, grid=problem.series.grid.split_at(CUTS))
    rung = make_rung(1, 600, 100, coupled=True, coupling="sorted", ess_threshold=1.0)
    if variant == "timetabled":
        rung = rung.replace(step=dataclasses.replace(rung.step, proposal=PROPOSALS[variant]))
    if variant == "lattice":
        rung = rung.replace(step=dataclasses.replace(rung.step, noise=LATTICE))
    run = runner_for(dataclasses.replace(problem, series=series), engine).run(rung, seed=0)

    settings = {"theta": 3.6, "sigma": 1.5, "dt": None, "t0": 0.0, "step": 0.5}
    for clock, each in zip(clocks, log_likelihood(run).each, strict=True):
        times = np.union1d(clock, CUTS[clock[-1] > CUTS])
        values = np.full(len(times), np.nan)
        values[np.isin(times, clock)] = 3 * VALUES[: len(clock)]
        value, stderr = pooled(each)
        exact = [
            oracles.ou_filter(values, k, times=times, **settings).log_likelihood for k in (1, 0)
        ]
        assert_within(value, exact, stderr)
        even = oracles.ou_filter(3 * VALUES[: len(clock)], 0, times=clock, **settings)
        assert_rejects(value[1], even.log_likelihood, stderr[1])
