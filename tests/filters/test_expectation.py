import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within

STOCK = {"mu": 0.05, "sigma": 0.2, "x0": 100.0}
PRICE = oracles.black_scholes_call(100.0, 100.0, 0.05, 0.2, 1.0)

ONE_EULER_STEP = math.exp(-0.05) * (5 * stats.norm.cdf(0.25) + 20 * stats.norm.pdf(0.25))


def call(x):
    return math.exp(-0.05) * (x - 100).clamp(min=0)


def stock():
    return ml.models.GeometricBrownianMotion(**STOCK)


@pytest.mark.parametrize("scheme", [None, "euler", "milstein"])
def test_a_call_matches_black_scholes(engine, device, scheme):
    result = ml.expectation(
        stock().to(device), call, horizon=1.0, rmse=0.02, scheme=scheme, engine=engine, seed=0
    )
    assert result.engine == engine
    assert math.hypot(result.stderr.item(), result.bias.item()) <= 0.021
    assert_within(result.value - result.bias, PRICE, result.stderr, slack=0.003)
    assert_rejects(result.value, ONE_EULER_STEP, result.stderr)


def test_with_milstein_the_cost_grows_as_the_inverse_square():
    requests = [0.012, 0.003]
    costs = [
        np.mean(
            [
                ml.expectation(stock(), call, rmse=r, scheme="milstein", seed=s).cost
                for s in range(3)
            ]
        )
        for r in requests
    ]
    assert -2.4 < np.polyfit(np.log(requests), np.log(costs), 1)[0] < -1.6  # one level would be -3


def test_given_levels_give_that_level_for_every_row_and_component(engine, device):
    thetas = torch.tensor([0.5, 1.5])
    result = ml.expectation(
        ml.models.OrnsteinUhlenbeck(x0=1.0).to(device),
        lambda x: torch.cat([x, x * x], -1),
        horizon=2.0,
        step=1.0,
        levels=2,
        particles=4000,
        replicates=32,
        params={"theta": thetas},
        engine=engine,
        seed=0,
    )
    keep = 1 - thetas / 4
    mean, variance = keep**8, 0.25 / 4 * (1 - keep**16) / (1 - keep**2)
    assert_within(result.value, torch.stack([mean, variance + mean**2], -1), result.stderr)
    assert_rejects(result.value[:, 0], torch.exp(-2 * thetas), result.stderr[:, 0])


def test_an_event_that_no_path_reaches_is_not_reported_as_certain():
    with pytest.warns(ml.FilterWarning, match="standard error of 0 means nothing"):
        ml.expectation(stock(), lambda x: x > 1000, rmse=0.01, seed=0)
