"""Barrier options, against a grid."""

import math

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.oracles.barrier import gaussian_barrier_price

PAPER = ml.models.StableExponential
OU = ml.models.OrnsteinUhlenbeck


def paper_option(model=None, **options):
    defaults = {"strike": 1.25, "upper": 5.0, "dates": 5, "seed": 0}
    return ml.barrier_option(model or PAPER(), **defaults | options)


def walk_price(strike, lower, upper, dates, sd=1.0, shrink=1.0, push=0.0):
    return gaussian_barrier_price(
        lambda x: shrink * x + push, lambda x: sd, lambda x: np.maximum(x - strike, 0),
        start=0.0, lower=lower, upper=upper, dates=dates, nodes=600,
    )  # fmt: skip


@pytest.mark.parametrize("guide", ["auto", "paper", None, lambda t, x: x ** (0.3 + t / 10)])
def test_every_guide_gives_the_same_price(guide, engine, device):
    price = paper_option(
        PAPER().to(device), levels=range(1, 3), particles=[5000 if guide == "paper" else 1000] * 2,
        replicates=32, guide=guide, ess_threshold=1, engine=engine,
    )  # fmt: skip
    assert price.engine == engine
    assert_within(price.value, oracles.levy_barrier_price(2, dates=5), price.stderr)
    assert_rejects(price.value, oracles.levy_barrier_price(1, dates=5), price.stderr)


def test_the_default_guide_prices_the_papers_rare_option():
    price = paper_option(dates=100, levels=[4], particles=2500, replicates=32)
    exact = oracles.levy_barrier_price(4, dates=100)
    assert_within(price.value, exact, price.stderr)
    assert price.stderr < 0.05 * exact


@pytest.mark.parametrize("guide", ["paper", None])
def test_no_survivor_never_looks_like_certainty(guide):
    with pytest.warns(ml.FilterWarning, match="No particle survived") as caught:
        price = paper_option(dates=100, levels=[4], particles=100, replicates=4, guide=guide)
    assert (price.value, price.stderr) == (0, math.inf)
    assert "inf" in repr(price)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("model", "terms", "chain"),
    [
        (OU(theta=0.0, sigma=0.2), (6.0, -4.0, 8.0, 25), {"sd": 0.2}),
        (OU(theta=0.0, sigma=1.0), (0.0, -0.8, 0.8, 25), {}),
        (OU(theta=0.05, mu=10.0), (0.0, -9.0, 1.0, 30), {"sd": 0.5, "shrink": 0.95, "push": 0.5}),
    ],
    ids=["far strike", "narrow corridor", "drift into the barrier"],
)
def test_the_default_guide_copes_with_other_rare_events(model, terms, chain, engine, device):
    strike, lower, upper, dates = terms
    price = ml.barrier_option(
        model.to(device), strike, upper, lower, dates=dates, levels=0, particles=500, replicates=32,
        engine=engine, seed=0,
    )  # fmt: skip
    exact = walk_price(*terms, **chain)
    assert exact < 1e-6
    assert_within(price.value, exact, price.stderr)
    assert price.stderr < 0.12 * exact


def test_a_lower_barrier(engine, device):
    price = paper_option(
        PAPER().to(device), lower=0.7, levels=[1], particles=1000, replicates=24, engine=engine
    )
    assert_within(price.value, oracles.levy_barrier_price(1, dates=5, lower=0.7), price.stderr)
    assert_rejects(price.value, oracles.levy_barrier_price(1, dates=5), price.stderr)


class Pair(ml.Diffusion):
    sigma = torch.tensor([1.0, 0.5])

    def initial(self):
        return torch.zeros(2)

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return self.sigma


@pytest.mark.parametrize(
    ("price", "sd"), [(None, 1.0), (lambda x: x[..., 0] + 3 * x[..., 1], 3.25**0.5)]
)
def test_a_state_of_several_components_at_given_dates(price, sd, engine, device):
    found = ml.barrier_option(
        Pair().to(device), 0.2, 1.0, -1.0, dates=[0.0, 0.25, 0.5, 0.75], levels=1, particles=2000,
        replicates=24, price=price, engine=engine, seed=0, dtype=torch.float64,
    )  # fmt: skip
    assert_within(found.value, walk_price(0.2, -1, 1, 3, sd / 2), found.stderr)
    assert_rejects(found.value, walk_price(0.2, -1, 1, 3, 0.25), found.stderr)


def test_one_date_without_barriers_is_a_european_call(engine, device):
    price = ml.barrier_option(
        ml.models.Merton().to(device), 1.0, math.inf, -math.inf, dates=1, rmse=0.002,
        engine=engine, seed=0,
    )  # fmt: skip
    exact = oracles.merton_call(1, 1, 0.05, 0.2, 1, intensity=1, jump_mean=-0.1, jump_sd=0.15)
    assert_within(price.value, exact * math.exp(0.05), 0.002, sigmas=3)


def test_a_requested_error():
    price = paper_option(rmse=5e-4)
    assert_within(price.value, oracles.levy_barrier_price(8, dates=5), 5e-4, sigmas=3)
    assert price.stderr < 5.5e-4


@pytest.mark.parametrize("guide", ["auto", "paper"])
def test_a_hopeless_row_of_params_leaves_the_others_alone(guide, engine, device):
    with pytest.warns(ml.FilterWarning, match="No particle survived .* entry 1"):
        price = ml.barrier_option(
            OU(theta=0.0).to(device), 0.5, 2.0, -1.0, dates=3, levels=0, particles=500,
            replicates=24, params={"sigma": torch.tensor([0.5, 1e-3, 1.5])}, guide=guide,
            engine=engine, seed=0,
        )  # fmt: skip
    exact = [walk_price(0.5, -1, 2, 3, sd) for sd in (0.5, 1.5)]
    assert_within(price.value[::2], exact, price.stderr[::2])
    assert (price.value[1], price.stderr[1]) == (0, math.inf)


def test_replicates_of_one_particle_are_unbiased_though_most_die(engine, device):
    price = ml.barrier_option(
        OU(theta=0.0, sigma=1.0).to(device), 0.0, 1.0, -1.0, dates=3, levels=0, particles=1,
        replicates=5000, engine=engine, seed=0,
    )  # fmt: skip
    assert_within(price.value, walk_price(0, -1, 1, 3), price.stderr)


def test_an_estimate_from_a_few_paths_is_flagged():
    with pytest.warns(ml.FilterWarning, match="a few paths carry"):
        ml.barrier_option(
            OU(theta=0.0, sigma=1.0), 3.3, 9.0, -9.0, dates=1, levels=0, particles=10_000, seed=0
        )


@pytest.mark.tolerates("On level . a few paths")
def test_a_lowest_level_that_is_far_off_is_flagged():
    with pytest.warns(ml.FilterWarning, match="Start from a higher level"):
        paper_option(dates=70, levels=2, particles=[1000] * 3, guide=lambda t, x: x.sqrt())


def test_states_that_turn_nan_are_reported(engine):
    class Rooted(OU):
        def diffusion(self, t, x):
            return x.sqrt()

    with pytest.warns(ml.FilterWarning, match="turned NaN or infinite"):
        price = ml.barrier_option(
            Rooted(x0=1.0), 0.1, 5.0, dates=2, levels=[1], engine=engine, seed=0
        )
    assert price.value > 0


def test_a_seed_repeats_a_random_start_and_nothing_has_a_gradient(engine):
    class Spread(OU):
        def initial(self):
            return torch.distributions.Normal(torch.zeros(1), 1.0)

    model, before = Spread(sigma=torch.nn.Parameter(torch.tensor(0.5))), torch.get_rng_state()
    options = {"dates": 3, "levels": 1, "particles": 500, "engine": engine, "seed": 0}
    price = ml.barrier_option(model, 0.0, 1.0, -1.0, **options)
    with torch.inference_mode():
        assert ml.barrier_option(model, 0.0, 1.0, -1.0, **options).value == price.value
    assert torch.equal(before, torch.get_rng_state())
    assert not price.value.requires_grad


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": PAPER(x0=6.0)}, "start between the barriers 0 and 5, but starts at 6"),
        ({"lower": 1.1}, "starts at 1"),
        ({"params": {"x0": torch.tensor([1.0, -2.0])}}, "starts at -2"),
        ({"params": {"start": torch.ones(2)}}, "noise, x0"),
        ({"strike": 5.0}, "can never pay"),
        ({"strike": math.nan}, "strike must be a finite number"),
        ({"upper": math.nan}, "upper must be"),
        ({"dates": 0}, "dates must be a whole number"),
        ({"dates": 10**9}, "dates can count up to"),
        ({"dates": []}, "dates must be a count"),
        ({"dates": [-1.0, 1.0]}, "starts at 0"),
        ({"dates": [1.0, 3.0, 2.0]}, "[Rr]ow 2"),
        ({"guide": "best"}, "guide must be one of"),
        ({"guide": lambda t, x: (x - 1.25).clamp(min=0)}, "guide must be positive"),
        ({"guide": lambda t, x: x.log()}, "not its logarithm"),
        ({"price": lambda x: x.sum()}, "one number per particle"),
        ({"levels": None}, "neither"),
        ({"levels": -1}, "level"),
        ({"levels": 60}, "budget|too large"),
        ({"particles": 0}, "particles"),
        ({"particles": 10**12}, "budget"),
        ({"particles": 10, "budget": 3e4}, "Learning a guide"),
        ({"rmse": 0}, "rmse"),
        ({"rmse": 1e-12, "levels": None}, "budget"),
        ({"scheme": "milstein"}, "it has jumps"),
    ],
)
def test_bad_calls_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        paper_option(**{"levels": 1} | options)


def test_a_guide_is_not_charged_to_every_particles_memory():
    """Its rows have 190 numbers, which would make 14 kB for each scalar particle."""
    options = {"dates": 12, "levels": [2, 3], "particles": [2000, 2000], "replicates": 4, "seed": 0}
    model, pairs = ml.models.GeometricBrownianMotion(), 2 * 2000 * 4
    price = ml.barrier_option(model, 1.0, 2.0, engine="torch", memory=1500 * pairs, **options)
    assert price.value > 0
