"""The ready-made Lévy measures, and a user's own."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch import distributions as laws

import torchmlpf as ml
from tests.checks import assert_within
from tests.oracles.levy_moments import Stable
from tests.steps.levy import Additive, assert_mean, pair

STABLE = [
    (ml.TruncatedStable(0.5), Stable(0.5, cutoff=1.0)),
    (ml.TruncatedStable(1.0, 0.5, 2.0, skew=1.0), Stable(1.0, 0.5, 1.0, cutoff=2.0)),
    (ml.TruncatedStable(1.9, 0.1, 3.0, skew=-0.4), Stable(1.9, 0.1, -0.4, cutoff=3.0)),
    (ml.TemperedStable(0.02, 1.0, 2.0, skew=0.5), Stable(0.02, 1.0, 0.5, decay=2.0)),
    (ml.TemperedStable(1.5, 0.2, 0.5), Stable(1.5, 0.2, decay=0.5)),
]


@pytest.mark.parametrize(("measure", "law"), STABLE)
@pytest.mark.parametrize("rate", [0.25, 4.0, 2.0**12])
def test_thresholds_and_compensators(measure, law, rate):
    threshold = measure.threshold(torch.tensor(rate, dtype=torch.float64))
    assert float(threshold) == pytest.approx(law.threshold(rate), rel=1e-9)
    assert float(measure.mean(threshold)) == pytest.approx(law.moment(1, rate), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(("measure", "law"), STABLE)
def test_each_side_has_the_characteristic_function_of_its_level(measure, law, engine, device):
    sides = pair(Additive(measure=measure), 2, engine, device, 10_000)
    for x, rate in zip(sides, (4, 2), strict=True):
        size = law.integral(lambda x: math.cos(1.5 * x) - 1, rate)
        turn = law.integral(lambda x: math.sin(1.5 * x) - 1.5 * x, rate)
        exact = math.exp(size) * np.array([math.cos(turn), math.sin(turn)])
        assert_mean(np.hstack([np.cos(1.5 * x), np.sin(1.5 * x)]), exact)


def kou(device):
    """Exponential jumps, up with mean 0.2 or down with mean 0.5."""
    scales = torch.tensor([0.2, -0.5], device=device)

    class Signed(laws.TransformedDistribution):
        mean, variance = scales, scales**2

    sides = Signed(laws.Exponential(torch.ones_like(scales)), laws.AffineTransform(0.0, scales))
    return laws.MixtureSameFamily(laws.Categorical(scales.new_tensor([0.3, 0.7])), sides)


@pytest.mark.parametrize(
    ("build", "fuses"),
    [
        (lambda one: laws.Exponential(2 * one), True),
        (lambda one: laws.Laplace(0.3 * one, 0.5), True),
        (lambda one: laws.Independent(laws.Uniform(-one[None], 2), 1), True),
        (lambda one: laws.Gamma(2 * one, 3.0), False),
        (lambda one: laws.Poisson(0.7 * one), False),
        (lambda one: kou(one.device), False),
    ],
)
def test_compound_poisson_keeps_every_jump_of_any_law(build, fuses, engine, device):
    law = build(torch.ones((), device=device))
    model, before = Additive(measure=ml.CompoundPoisson(2.0, law)), torch.get_rng_state()
    if engine == "fused" and not fuses:
        with pytest.raises(ml.NotFusable, match="inverse CDF"):
            pair(model, 1, engine, device)
        assert ml.expectation(model, levels=0, particles=10, seed=0).engine == "torch"
        return
    fine, coarse = pair(model, 1, engine, device, 10_000)
    assert_mean(fine, 0.0)
    assert_mean(fine**2, 2 * float(law.variance + law.mean**2))
    np.testing.assert_allclose(coarse, fine, atol=1e-5)
    assert torch.equal(before, torch.get_rng_state())


def test_a_rate_of_zero_is_a_diffusion(engine, device):
    fine, _ = pair(ml.models.Merton(intensity=0.0, mu=0.0), 1, engine, device)
    assert_mean(fine**2, (1 + 0.04 / 2) ** 2)


class Upward(ml.LevyMeasure):
    """`dx / x` from 0 to 1."""

    def threshold(self, rate):
        return torch.exp(-rate)

    def rate(self, threshold):
        return -threshold.log()

    def mean(self, threshold):
        return 1 - threshold

    def sizes(self, threshold, u):
        return threshold**u


def test_a_users_own_measure(engine, device):
    sides = pair(Additive(measure=Upward()), 1, engine, device)
    for x, rate in zip(sides, (2, 1), strict=True):
        cumulants = [0, *((1 - math.exp(-n * rate)) / n for n in (2, 3))]
        assert_mean(x ** np.arange(1, 4), cumulants)


def test_a_threshold_that_underflows_still_gives_the_right_law():
    for x in pair(Additive(measure=Upward()), 11, "fused", "cpu", 2_000):
        assert_mean(x ** np.arange(1, 3), [0, 1 / 2])
    result = ml.expectation(Additive(measure=Upward()), torch.square, rmse=0.02, seed=0)
    assert_within(result.value, 0.5, 0.02, sigmas=3)


class Learned(Additive):
    index, skew = 0.5, 0.0

    @property
    def measure(self):
        return ml.TruncatedStable(self.index, skew=self.skew)


class Symmetric(Learned):
    @property
    def measure(self):
        return ml.TruncatedStable(self.index)


@pytest.mark.parametrize("model", [Learned(), Symmetric()])
@pytest.mark.tolerates("The call varies .*, but no method")
def test_a_measure_follows_each_row_of_params(model, engine, device):
    params = {"index": torch.tensor([0.3, 1.0, 1.6]), "skew": torch.tensor([0.0, 0.9, -0.5])}
    sides = pair(model, 2, engine, device, 6_000, params=params)
    for side, rate in zip(sides, (4, 2), strict=True):
        for x, index, skew in zip(side, *params.values(), strict=True):
            law = Stable(float(index), 1.0, float(skew) * (type(model) is Learned), cutoff=1.0)
            assert_mean(x ** np.arange(1, 4), [0, law.moment(2, rate), law.moment(3, rate)])


def test_a_law_without_an_inverse_follows_each_row_of_params():
    class Claims(Additive):
        intensity, shape = 1.0, 1.0

        @property
        def measure(self):
            return ml.CompoundPoisson(self.intensity, laws.Gamma(self.shape, 2.0))

    params = {"intensity": torch.tensor([3.0, 0.5]), "shape": torch.tensor([1.0, 4.0])}
    result = ml.expectation(
        Claims(), lambda x: torch.cat([x, x**2], -1), levels=0, particles=300, replicates=32,
        params=params, seed=0,
    )  # fmt: skip
    assert_within(result.value, [[0, 1.5], [0, 2.5]], result.stderr)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        *(
            (lambda index=index: ml.TruncatedStable(index), ValueError, r"index must lie in \(0, 2")
            for index in (0, 2, -1, math.nan)
        ),
        (lambda: ml.TemperedStable(2.5), ValueError, "index must lie"),
        (lambda: ml.TemperedStable(0.5, decay=0), ValueError, "decay must lie"),
        (lambda: ml.TruncatedStable(0.5, scale=-1), ValueError, "scale must lie"),
        (lambda: ml.TruncatedStable(0.5, cutoff=math.inf), ValueError, "cutoff must lie"),
        (lambda: ml.TruncatedStable(0.5, skew=1.1), ValueError, "skew must lie"),
        (lambda: ml.TruncatedStable(torch.ones(2)), TypeError, "index must be one number"),
        (lambda: ml.CompoundPoisson(-1, laws.Normal(0, 1)), ValueError, "rate must lie"),
        (lambda: ml.CompoundPoisson(1, 0.5), TypeError, "must be a Distribution"),
        (lambda: ml.CompoundPoisson(1, laws.Cauchy(0, 1)), ValueError, "no finite mean"),
        (lambda: ml.CompoundPoisson(1, laws.Normal(0, 1), mean=[0, 1]), ValueError, "components"),
        (lambda: ml.expectation(Additive(), levels=1), TypeError, "must be a LevyMeasure"),
        (lambda: ml.expectation(Learned(index=2.0), levels=1), ValueError, "index must lie"),
        (
            lambda: ml.expectation(Learned(), levels=1, params={"index": torch.tensor([1.0, 2.5])}),
            ValueError,
            "index must lie",
        ),
        (
            lambda: ml.expectation(Additive(measure=ml.LevyMeasure()), levels=1),
            NotImplementedError,
            "must define",
        ),
    ],
)
def test_bad_measures_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_threshold_that_rises_with_the_rate_is_refused():
    class Backward(Upward):
        def threshold(self, rate):
            return rate / (1 + rate)

    with pytest.raises(ValueError, match="must fall as the rate rises"):
        ml.expectation(Additive(measure=Backward()), levels=1)


@pytest.mark.parametrize(
    "model", [ml.models.Merton(), ml.models.StableExponential(measure=ml.TemperedStable(0.7))]
)
def test_a_jump_model_is_an_ordinary_module(model):
    def value(model):
        return ml.expectation(model, levels=1, particles=50, engine="torch", seed=0).value

    twins = [copy.deepcopy(model), pickle.loads(pickle.dumps(model)), copy.deepcopy(model).float()]
    with torch.inference_mode():
        inferred = value(model)
    for found in (inferred, *map(value, twins)):
        torch.testing.assert_close(found, value(model))
