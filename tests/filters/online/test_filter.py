"""The online filter is the batch filter, and a refused update leaves it as it was."""

import copy
import io
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import (
    Categorical,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    Poisson,
    Uniform,
)

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within

OU = ml.models.OrnsteinUhlenbeck
Y = 0.6 * torch.sin(torch.arange(26.0) ** 2)
Y[[0, 7, 8, 25]] = torch.nan
TIMES = 0.5 * np.arange(1, 27)


class Pair(ml.Diffusion):
    def initial(self):
        return Normal(torch.zeros(2), 0.5)

    def drift(self, t, x):
        return torch.sin(t) - x

    def diffusion(self, t, x):
        return 0.5 / (1 + x * x)

    def observation(self, t, x):
        return Normal(x, 0.7)


class Jumpy(ml.LevySDE):
    measure = ml.TruncatedStable(index=0.5)

    def initial(self):
        return torch.zeros(1)

    def jump(self, t, x):
        return 0.3

    def observation(self, t, x):
        return Normal(x, 1.0)


class Moves(OU):
    def log_potential(self, t, previous, x, y):
        return -((x - previous - y) ** 2).sum(-1)


class Boxed(OU):
    def observation(self, t, x):
        return Uniform(x - self.noise, x + self.noise)


def fed(online, times=TIMES, values=Y):
    for t, y in zip(times, values, strict=True):
        online.update(t, y)
    return online


def assert_same(state, other):
    state, other = dict(state), dict(other)
    exactly = {"rtol": 0, "atol": 0, "equal_nan": True}
    torch.testing.assert_close(state.pop("rungs"), other.pop("rungs"), **exactly)
    assert state == other


def assert_is_batch(online, batch):
    assert torch.equal(online.cloud.fine, batch.cloud.fine)
    assert torch.equal(online.cloud.coarse, batch.cloud.coarse)
    torch.testing.assert_close(online.log_likelihood, batch.log_likelihood, rtol=1e-13, atol=0)
    torch.testing.assert_close(online.mean, batch.mean[..., -1, :])
    torch.testing.assert_close(online.variance, batch.variance[..., -1, :])
    torch.testing.assert_close(online.cloud.fine_log_weights, batch.cloud.fine_log_weights)
    for own, theirs in ((online.stderr, batch.stderr), (online.bias, batch.bias)):
        assert (own is None) == (theirs is None)
        if own is not None:
            torch.testing.assert_close(own.log_likelihood, theirs.log_likelihood)
            torch.testing.assert_close(own.mean, theirs.mean[..., -1, :])
    if batch.quantiles is not None:
        torch.testing.assert_close(online.quantiles, batch.quantiles[..., -1, :])


UNEVEN = np.array([0, 0.1, 0.1001, 1, 1, 4])
PAIRS = torch.stack([Y[:6], Y[5:11]], -1)
CASES = {
    "one filter": (OU(), Y, TIMES, {"levels": [2], "resampling": "stratified"}),
    "multilevel": (OU(), Y, TIMES, {"levels": 2, "replicates": 4, "quantiles": [0.1, 0.9]}),
    "two components": (Pair(), PAIRS, UNEVEN, {"coupling": "sorted", "scheme": "milstein"}),
    "float64": (Pair(), PAIRS.double(), UNEVEN, {"functional": torch.exp, "ess_threshold": 1}),
    "jumps": (Jumpy(), Y[:6], UNEVEN, {}),
    "potential": (Moves(), Y[:6], UNEVEN, {"ess_threshold": 0}),
    "rows": (OU(), Y[:6], UNEVEN, {"params": {"theta": torch.tensor([0.5, 2])}, "replicates": 2}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_equals_the_batch_run_even_if_saved_and_loaded_halfway(case, device):
    model, values, times, options = CASES[case]
    values, half = values.to(device), len(times) // 2
    options = {"levels": 1, "particles": 200, **options}
    data = ml.Observations(values, times, t0=0, step=0.5)
    batch = ml.multilevel_filter(model, data, engine="torch", seed=1, **options)
    first = fed(ml.OnlineFilter(model, step=0.5, seed=1, **options), times[:half], values[:half])
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    second = ml.OnlineFilter(model, step=0.5, seed=99, **options)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(second.mean, first.mean)
    for online in (first, second):
        assert_is_batch(fed(online, times[half:], values[half:]), batch)
    assert_same(second.state_dict(), first.state_dict())


def test_it_matches_kalman_along_the_way(device):
    exact = oracles.ou_filter(Y.numpy(), 1)
    online = ml.OnlineFilter(OU(), levels=1, particles=500, replicates=32, seed=2)
    for row in range(9):
        online.update(TIMES[row], Y[row].to(device))
        assert_within(online.mean, exact.mean[row], online.stderr.mean)
        total = exact.increments[: row + 1].sum()
        assert_within(online.log_likelihood, total, online.stderr.log_likelihood, slack=1e-12)


def small(model=None, **options):
    settings = {"levels": 1, "particles": 50, "step": 0.5, "seed": 3}
    return ml.OnlineFilter(model or OU(), **settings | options)


def test_it_starts_from_the_prior_and_looking_changes_nothing():
    online = small(OU(x0=2.0), t0=-1.0)
    assert (online.time, online.log_likelihood.item(), online.mean.item()) == (-1, 0, 2)
    fresh = small(OU(x0=2.0), t0=-1.0, seed=4)
    fresh.load_state_dict(online.state_dict())
    assert_same(fed(online, [0], [1.0]).state_dict(), fed(fresh, [0], [1.0]).state_dict())
    assert "levels 0 to 1, at time 0 after 1 row" in repr(online)


def test_memory_is_constant_and_holds_no_graph():
    online = fed(ml.OnlineFilter(OU(theta=torch.nn.Parameter(torch.tensor(1.0))), [0], 50, seed=4))
    size = len(pickle.dumps(online))
    fed(online, TIMES + 13)
    assert len(pickle.dumps(online)) == pytest.approx(size, abs=50)
    assert not online.log_likelihood.requires_grad and not online.cloud.fine.requires_grad


def test_times_that_are_large_or_built_by_adding_take_no_stray_step():
    clean = fed(small(step=0.1), np.arange(1, 7) / 10, Y[1:7])
    added = fed(small(step=None), np.cumsum([0.1] * 6), Y[1:7])
    single = fed(small(step=0.1, t0=100), 100 + torch.arange(1, 7) / 10, Y[1:7])
    large = fed(small(step=0.1, t0=1.7e9), 1.7e9 + np.arange(1, 7) / 10, Y[1:7])
    for online in (added, single, large):
        torch.testing.assert_close(online.cloud.fine, clean.cloud.fine, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "rows",
    [
        [None, [1, 0], [2, None], math.nan],
        [np.nan, (True, False), np.ma.array([2, 7], mask=[0, 1], dtype="f4"), pd.NA],
        [[np.nan] * 2, np.array([[1, 0]]), pd.Series([2, pd.NA], dtype="Int64"), [None, None]],
        [np.ma.masked, [torch.tensor(1), torch.tensor(0)], torch.tensor([2, torch.nan]), None],
    ],
)
def test_rows_come_in_any_form(rows):
    class Counts(Pair):
        def observation(self, t, x):
            return Poisson(x.exp())

    clean = torch.tensor([[math.nan] * 2, [1, 0], [2, math.nan], [math.nan] * 2])
    one, other = (fed(small(Counts(), dtype=torch.float32), TIMES[:4], y) for y in (clean, rows))
    assert_same(other.state_dict(), one.state_dict())


def test_plain_numbers_keep_their_digits_in_float64():
    plain = fed(small(dtype=torch.float64), [0.5], [0.1])
    assert_same(plain.state_dict(), fed(small(), [0.5], np.array([0.1])).state_dict())


class Joint(Pair):
    rain = ml.Covariate([0, 100], [0, 1])

    def drift(self, t, x):
        return self.rain(t) - x + 0 * (50 - t).sqrt()

    def observation(self, t, x):
        parts = MultivariateNormal(torch.stack([x, x + 1], -2), torch.eye(2))
        return MixtureSameFamily(Categorical(torch.ones(2)), parts)


@pytest.mark.parametrize(
    ("t", "y", "error", "message"),
    [
        (0.4, [0, 0], ValueError, "row 1 is at 0.4, and the filter is at 0.5"),
        (math.nan, [0, 0], ValueError, "time of row 1 must be a finite number"),
        (pd.Timestamp("2024-01-01"), [0, 0], ValueError, "times as numbers"),
        (1, [0, math.inf], ValueError, "row 1 of the stream.* must be finite"),
        (1, [0, "n/a"], ValueError, "n/a"),
        (1, [0, 0, 0], ValueError, "3 values, but the earlier rows had 2"),
        (1, 0.0, ValueError, "1 values, but the earlier rows had 2"),
        (1, torch.zeros(2, 2), ValueError, "one row at a time"),
        (1, [0, math.nan], ValueError, "Row 1 .* cannot be marginalised"),
        (101, [0, 0], ValueError, "covers the times 0 to 100, .* from 0.5 to 101"),
        (90, [0, 0], ml.BudgetError, "budget"),
        (52, [0, 0], ml.DivergenceError, r"time 52 \(row 1\)"),
        (1, [300, 0], ml.FilterWarning, r"ESS collapsed .* time 1 \(row 1\)"),
    ],
)
def test_a_refused_update_changes_nothing(t, y, error, message):
    online = fed(small(Joint(), budget=150_000), [0.5], [[0.1, 0.2]])
    before, mean = online.state_dict(), online.mean
    with pytest.raises(error, match=message):
        online.update(t, y)
    assert_same(online.state_dict(), before)
    assert torch.equal(online.mean, mean)


def test_an_interrupt_between_rungs_changes_nothing():
    class Interrupted(OU):
        def drift(self, t, x):
            if x.shape[-2] == 20:
                raise KeyboardInterrupt
            return -x

    online = small(Interrupted(), particles=[50, 20])
    before = online.state_dict()
    with pytest.raises(KeyboardInterrupt):
        online.update(0.5, 0.0)
    assert_same(online.state_dict(), before)


def test_an_impossible_row_is_reported_once_and_spares_other_rows_of_parameters():
    online = small(Boxed(), params={"noise": torch.tensor([1.0, 100.0])})
    online.update(0.5, 0.0)
    with pytest.warns(ml.FilterWarning, match=r"weight zero at time 1 \(row 1\).*entry \[0\]"):
        online.update(1.0, 50.0)
    fed(online, [1.5, 2.0], [0.0, 0.0])
    assert online.log_likelihood.tolist() == pytest.approx([-math.inf, -4 * math.log(200)])
    assert online.mean.isnan().tolist() == [[True], [False]]


def test_replicates_that_diverge_one_after_another_are_an_error_in_the_end():
    class Rooted(OU):
        def diffusion(self, t, x):
            return 3 + 0 * (1 + x).sqrt()

    online = small(Rooted(noise=30.0), levels=0, particles=1, replicates=3)
    with pytest.warns(ml.FilterWarning), pytest.raises(ml.DivergenceError):
        fed(online)
    assert online.log_likelihood.isfinite()


def test_a_lasting_trouble_is_not_repeated_at_every_row():
    online = ml.OnlineFilter(OU(x0=1e6, mu=1e6), level=0, particles=50, seed=5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fed(online, TIMES[:15], [None] * 15)
    assert ["float64" in str(w.message) for w in caught] == [True] * 4


def test_a_copy_forecasts_and_leaves_the_original():
    online = fed(small(levels=[1], particles=500, replicates=32), TIMES[:3], Y[:3])
    before = online.state_dict()
    exact = oracles.ou_filter([*Y[:3].tolist(), math.nan], 1, times=[0.5, 1, 1.5, 2.5], t0=0)
    for ahead in (copy.copy(online), copy.deepcopy(online), pickle.loads(pickle.dumps(online))):
        ahead.update(2.5, None)
        assert_within(ahead.mean, exact.mean[-1], ahead.stderr.mean)
    assert_same(online.state_dict(), before)


def test_new_parameters_take_effect_at_the_next_row():
    online = fed(small(), [0.5], [0.0])
    online.model.mu = 100.0
    assert fed(online, [1.0], [None]).mean > 30


def test_seeds_and_inference_mode():
    before = torch.get_rng_state()
    plain = fed(small(Pair(), scheme="milstein"), TIMES[:2], PAIRS[:2])
    assert torch.equal(torch.get_rng_state(), before)
    with torch.inference_mode():
        inferred = fed(small(Pair(), scheme="milstein"), TIMES[:2], PAIRS[:2].clone())
        assert torch.equal(inferred.mean, plain.mean)
    seeds = []
    for seed in (0, 0, 1):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            seeds.append(small(seed=None).state_dict()["seed"])
    assert seeds[0] == seeds[1] != seeds[2]


@pytest.mark.parametrize(
    "bad", [{"particles": 0}, {"particles": 10**12}, {"levels": 60}, {"level": 1}, {"step": 0}]
)
def test_bad_settings_are_refused_at_once(bad):
    with pytest.raises(ValueError, match=r"particles|level|step"):
        small(**bad)


@pytest.mark.parametrize(
    "other",
    [
        {"levels": 2}, {"particles": 51}, {"replicates": 2}, {"coupling": "sorted"},
        {"resampling": "multinomial"}, {"scheme": "milstein"}, {"ess_threshold": 1}, {"t0": -1},
        {"step": 0.25}, {"dtype": torch.float64},
    ],
)  # fmt: skip
def test_a_state_of_other_settings_is_refused(other):
    online = small(**other)
    before = online.state_dict()
    with pytest.raises(ValueError, match=f"a filter with {next(iter(other))}="):
        online.load_state_dict(fed(small(), [0.5], [0.1]).state_dict())
    assert_same(online.state_dict(), before)


def test_a_later_format_a_damaged_state_and_another_dimension_are_refused():
    state = fed(small(), [0.5], [0.1]).state_dict()
    cut = [{**rung, "states": rung["states"][..., :9, :]} for rung in state["rungs"]]
    for change, message in [
        ({"format": 4}, "format 4, .* up to 3"),
        ({"rungs": cut}, "damaged"),
        ({"rungs": []}, "damaged"),
        ({"time": math.nan}, "damaged"),
        ({"settings": {}}, "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            small().load_state_dict(state | change)
    with pytest.raises(ValueError, match="format number"):
        small().load_state_dict(OU().state_dict())
    with pytest.raises(ValueError, match="dim=1"):
        small(Pair()).load_state_dict(state)


def test_a_state_shares_no_memory_with_a_filter():
    saver, loader = fed(small(), [0.5], [0.1]), small()
    state, kept = saver.state_dict(), saver.state_dict()
    loader.load_state_dict(state)
    state["rungs"][0]["states"].zero_()
    assert_same(saver.state_dict(), kept)
    assert_same(loader.state_dict(), kept)


def test_a_file_of_format_1_still_loads():
    """It holds the first four rows. Never write it again: add a file for each new format."""
    state = torch.load(Path(__file__).with_name("format_1.pt"), weights_only=True)
    online = small(particles=[40, 20], replicates=2)
    online.load_state_dict(state)
    assert (state["format"], online.time) == (1, 2.0)
    assert online.log_likelihood.item() == pytest.approx(-1.9020372338, abs=1e-9)
    assert online.mean.item() == pytest.approx(0.0144648, abs=1e-6)
    fed(online, TIMES[4:8], Y[4:8])
    exact = oracles.ou_filter(Y[:8].numpy(), 1).log_likelihood
    assert online.log_likelihood.item() == pytest.approx(exact, abs=0.5)
