"""The law of the levels, the batches, and the limits."""

import math
import pickle
import re

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.filters.paths.cases import OU, ROWS, Sensed, as_path, as_rows
from torchmlpf.calls.runner import Runner

NLM, Stable = ml.models.NLM, ml.models.StableExponential
LEVELS = np.arange(64)
PAPER = (LEVELS + 1) * np.log2(LEVELS + 2) ** 2


@pytest.fixture
def rungs(monkeypatch):
    """Every rung that is run."""
    seen, run = [], Runner.run

    def recorded(self, rung, seed, *more, **options):
        seen.append(rung)
        return run(self, rung, seed, *more, **options)

    monkeypatch.setattr(Runner, "run", recorded)
    return seen


@pytest.mark.parametrize(
    ("model", "options", "weights", "scheme"),
    [
        (OU(), {}, 2 ** (-1.5 * LEVELS), "euler"),
        (NLM(), {}, 2 ** (-1.5 * LEVELS), "milstein"),
        (Stable(), {}, 2 ** (-1.5 * LEVELS), "euler"),
        (Stable(measure=ml.TruncatedStable(0.8)), {}, 2 ** (-1.25 * LEVELS), "euler"),
        (OU(), {"coupling": "maximal", "ess_threshold": 0}, 2 ** (-1.5 * LEVELS), "euler"),
        (OU(), {"coupling": "maximal"}, 2.0**-LEVELS * PAPER, "euler"),
        (OU(), {"probabilities": "paper"}, 2.0**-LEVELS * PAPER, "euler"),
        (NLM(), {"scheme": "euler"}, 2.0**-LEVELS * PAPER, "euler"),
        (NLM(), {"probabilities": "paper"}, 2 ** (-0.75 * LEVELS) * PAPER, "milstein"),
        (NLM(), {"max_level": 3}, 2.0 ** -LEVELS[:4], "euler"),
        (NLM(), {"probabilities": torch.tensor([3, 1])}, np.array([3, 1]), "euler"),
        (
            OU(),
            {"probabilities": lambda n: n, "min_level": 1, "max_level": 3},
            LEVELS[1:4],
            "euler",
        ),
    ],
)
def test_the_probabilities(model, options, weights, scheme):
    result = ml.unbiased_filter(model, as_rows(ROWS[:1]), samples=1, particles=4, seed=0, **options)
    np.testing.assert_allclose(result.probabilities, weights / weights.sum(), rtol=1e-2, atol=1e-5)
    assert result.scheme == scheme
    assert result.stderr is None and "no standard error" in repr(result)


@pytest.mark.parametrize("estimator", ["coupled_sum", "single_term"])
def test_samples_that_need_a_level_run_as_one_batch(rungs, estimator):
    result = ml.unbiased_filter(
        OU(), as_rows(ROWS[:1]), estimator, samples=4000, particles=2, min_level=1,
        probabilities=[0.5, 0.3, 0.2], seed=0,
    )  # fmt: skip
    chances, counts = result.probabilities, result.counts
    assert_within(counts, 4000 * chances, (4000 * chances * (1 - chances)).sqrt())
    needed = counts if estimator == "single_term" else counts.flip(0).cumsum(0).flip(0)
    assert [(r.level, r.coupled, r.replicates) for r in rungs] == list(
        zip([1, 2, 3], [False, True, True], needed.tolist(), strict=True)
    )
    assert result.cost == 2 * (needed * torch.tensor([2, 4 + 2, 8 + 4])).sum()
    assert result.max_level == 3 and result.cloud.fine.shape == (3, 2, 1)


def test_many_samples_run_in_pieces_and_only_sums_are_kept(engine, device, rungs):
    result = ml.unbiased_filter(
        OU(), as_rows(ROWS[:3], device), samples=20_000, particles=8, max_level=1, memory=4e6,
        engine=engine, seed=0,
    )  # fmt: skip
    exact = oracles.ou_filter(ROWS[:3], 1)
    assert_within(result.log_likelihood, exact.log_likelihood, result.stderr.log_likelihood)
    assert_within(result.mean, exact.mean, result.stderr.mean)
    assert len(rungs) > 10 and sum(r.replicates for r in rungs if r.level == 0) == 20_000
    assert len(pickle.dumps(result)) < 400_000
    with pytest.raises(ml.BudgetError, match=r"too many to keep.*memory="):
        _ = result.replicates


def test_pieces_have_random_numbers_of_their_own(engine, rungs):
    result = ml.unbiased_filter(
        OU(), as_rows(ROWS[:1]), samples=60, particles=500, max_level=0, memory=1e6, engine=engine,
        seed=0, dtype=torch.float64,
    )  # fmt: skip
    assert len(rungs) > 2 and len(result.replicates.log_likelihood.unique()) == 60


def test_a_fine_level_beyond_the_budget_is_refused_before_anything_runs(rungs):
    options = {"samples": 1000, "particles": 1, "probabilities": "paper", "seed": 0, "budget": 1e7}
    with pytest.raises(ml.BudgetError, match=r"A sample drew level \d+.*max_level") as caught:
        ml.unbiased_filter(OU(), as_rows(ROWS[:1]), **options)
    assert not rungs
    level = int(re.search(r"such as (\d+)", str(caught.value))[1])
    assert ml.unbiased_filter(OU(), as_rows(ROWS[:1]), max_level=level, **options).cost <= 1e7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probabilities": [0.5, 0.0, 0.5]}, "level 1 must be greater than 0"),
        ({"probabilities": [0.5, -0.1], "min_level": 2}, "level 3 must be greater than 0"),
        ({"probabilities": [0.5, math.nan]}, "level 1 must be a finite number"),
        ({"probabilities": lambda level: 3 - level}, "level 3 must be greater than 0"),
        ({"probabilities": [0.5, 0.5], "max_level": 4}, "from 0 to 4, but got 2"),
        ({"probabilities": []}, "one number for each level"),
        ({"probabilities": 0.5}, "one number for each level"),
        ({"probabilities": "papers"}, "one of 'paper'"),
        ({"probabilities": lambda level: 1.0}, "budget"),
        ({"estimator": "double"}, "'coupled_sum', 'single_term'"),
        ({"samples": 0}, "samples must be"),
        ({"particles": 0}, "particles must be"),
        ({"max_level": -1}, "max_level must be"),
        ({"min_level": 3, "max_level": 2}, "max_level must be a whole number of at least 3"),
        ({"min_level": 60}, r"particle-steps.*budget is 1e\+12"),
        ({"samples": 10**12}, r"particle-steps.*budget is 1e\+12"),
        ({"samples": 10**30}, "limit"),
        ({"particles": 10**12}, r"particle-steps.*budget is 1e\+12"),
        ({"particles": 10**6, "samples": 2, "memory": 1e6}, "memory"),
        ({"params": {"thetta": torch.ones(2)}}, "theta"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ml.unbiased_filter(OU(), as_rows(), seed=0, **options)


def test_a_seed_fixes_the_result_and_leaves_the_global_generator_alone(engine):
    class Scattered(Sensed):
        def initial(self):
            return Normal(torch.zeros(1), 1.0)

    def mean(seed):
        return ml.unbiased_filter(
            Scattered(), as_path(), samples=200, particles=32, max_level=2, engine=engine, seed=seed
        ).mean

    state = torch.get_rng_state()
    first = mean(1)
    assert torch.equal(state, torch.get_rng_state())
    with torch.inference_mode():
        assert torch.equal(first, mean(1))
    assert not torch.equal(first, mean(2))
    torch.manual_seed(0)
    unseeded = mean(None)
    torch.manual_seed(0)
    assert torch.equal(unseeded, mean(None))


def test_a_result_pickles_and_plots():
    result = ml.unbiased_filter(OU(), as_rows(), samples=200, particles=64, seed=0)
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and isinstance(copy, ml.FilterResult)
    assert torch.equal(copy.replicates.mean, result.replicates.mean)
    np.testing.assert_allclose(result.to_pandas()["stderr"], result.stderr.mean[:, 0])
    line = result.plot().axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), result.mean[:, 0])
