"""A model that changes behind the library's back: between calls, or before a result is read."""

import copy
import math
import pickle
import sys
import types

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchmlpf as ml
from torchmlpf.problem.identity import PARTS
from torchmlpf.problem.validation import validate

NOISE, WIDTH = 0.5, 4.0
TABLE = {"noise": [0.5]}
ARRAY = np.array([0.5])
SPACE = types.SimpleNamespace(noise=0.5)
config = types.ModuleType("config")
config.noise = 0.5
ROW = ml.Observations([1.5], dt=1.0)


class Settings:
    noise = 0.5


class Slotted:
    """It has no dictionary, so it is not copied."""

    __slots__ = ("noise",)


SLOTTED = Slotted()


def helper():
    return NOISE


def counter():
    noise = 0.5

    def change(value):
        nonlocal noise
        noise = value

    return (lambda: noise), change


READ, CHANGE = counter()


class Walk(ml.Diffusion):
    sigma = 1.0

    def initial(self):
        return torch.zeros(1)

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return self.sigma

    def noise(self):
        return NOISE

    def observation(self, t, x):
        return Normal(x, self.noise())


class Inheriting(Walk):
    def noise(self):
        return super().noise()


class Leaving(Walk):
    """It takes a value out of torch, so its record is not whole."""

    def initial(self):
        return torch.tensor([self.sigma - 1])


def reading(read):
    return type("Reading", (Walk,), {"noise": lambda self: read()})


def set_global(patch, value):
    patch.setattr(sys.modules[__name__], "NOISE", value)


WAYS = {
    "global": (Walk, set_global),
    "super": (Inheriting, set_global),
    "helper": (reading(helper), set_global),
    "closure": (reading(READ), lambda _, value: CHANGE(value)),
    "nested": (reading(lambda: TABLE["noise"][0]), lambda _, v: TABLE["noise"].__setitem__(0, v)),
    "array": (reading(lambda: float(ARRAY[0])), lambda _, value: ARRAY.fill(value)),
    "namespace": (reading(lambda: SPACE.noise), lambda p, value: p.setattr(SPACE, "noise", value)),
    "class": (reading(lambda: Settings.noise), lambda p, v: p.setattr(Settings, "noise", v)),
    "module": (reading(lambda: config.noise), lambda p, value: p.setattr(config, "noise", value)),
    "method": (Walk, lambda p, value: p.setattr(Walk, "noise", lambda self: value)),
}


def guided(model, data=ROW, **options):
    return ml.particle_filter(
        model, data, 1, 500, replicates=4, proposal="guided", seed=0, **options
    )


@pytest.mark.parametrize("way", WAYS)
def test_later_means_are_those_of_the_model_at_the_call(way, engine, monkeypatch):
    model, change = WAYS[way]
    results = []
    for noise in (0.5, 2.0):
        change(monkeypatch, noise)
        results.append(guided(model(), engine=engine))
    change(monkeypatch, 0.5)
    at_once = guided(model(), engine=engine).mean
    change(monkeypatch, 7.0)
    assert torch.equal(results[0].mean, at_once)
    for result, noise in zip(results, (0.5, 2.0), strict=True):
        assert float(result.mean) == pytest.approx(1.5 / (1 + noise**2), abs=0.08)
        assert float(result.variance) == pytest.approx(noise**2 / (1 + noise**2), rel=0.15)


def test_so_are_those_of_a_model_whose_record_is_not_whole(monkeypatch):
    data = ml.Observations([0.2, 1.5], dt=0.5)
    at_once, later = guided(Leaving(), data).mean, guided(Leaving(), data)
    set_global(monkeypatch, 3.0)
    assert torch.equal(later.mean, at_once)


def test_a_change_that_no_copy_escapes_is_refused_until_it_is_undone():
    SLOTTED.noise = 0.5
    result = guided(reading(lambda: SLOTTED.noise)())
    SLOTTED.noise = 2.0
    with pytest.raises(ValueError, match="no longer does what it did at the call"):
        _ = result.mean
    SLOTTED.noise = 0.5
    assert float(result.mean) == pytest.approx(1.2, abs=0.08)


def test_a_profile_is_that_of_the_fitted_model_or_is_refused(monkeypatch):
    data = ml.Observations(np.random.default_rng(0).normal(size=30).cumsum(), dt=1.0)
    first, second = (ml.fit(Walk(), data, {"sigma": (0, None)}, level=0, seed=0) for _ in range(2))
    stored = pickle.dumps(second)
    expected = first.profile("sigma").interval
    assert pickle.loads(stored).profile("sigma").interval == expected
    set_global(monkeypatch, 0.2)
    data.values.mul_(2)
    assert second.profile("sigma").interval == expected
    with pytest.raises(ValueError, match="a profile"):
        pickle.loads(stored).profile("sigma")


@pytest.mark.parametrize(
    "exp", [torch.exp, lambda z: z.new_tensor(math.exp(z))], ids=["torch", "math"]
)
def test_a_pulse_that_narrows_between_calls_is_found(exp, monkeypatch):
    class Pulsed(Walk):
        def drift(self, t, x):
            return 2 * exp(-0.5 * ((t - 0.69) / WIDTH) ** 2) / (WIDTH * math.sqrt(2 * math.pi))

    model = Pulsed()
    ml.particle_filter(model, ROW, 2, 100, seed=0)
    monkeypatch.setattr(sys.modules[__name__], "WIDTH", 0.004)
    with pytest.warns(ml.FilterWarning, match="level"):
        ml.particle_filter(model, ROW, 2, 100, seed=0)


def record(**members):
    return validate(type("Variant", (Walk,), members)(), ROW).identity.operations(*PARTS)


def written_into(rest):
    def drift(self, t, x):
        buffer = torch.tensor([0.0, rest]).repeat(*x.shape[:-1], 1)
        buffer[..., :1] = x
        return buffer.sum(-1, keepdim=True)

    return record(drift=drift)


def test_the_identity_follows_operations_and_constants_but_not_parameters():
    base, plain = torch.tensor([1.0, 2.0, 3.0]), record()
    assert plain.is_whole and plain == record(sigma=2.0) == record(noise=lambda self: 1 / 2)
    others = [
        record(noise=lambda self: 0.6),
        record(initial=lambda self: torch.ones(1)),
        record(drift=lambda self, t, x: x * base[0] + base[1]),
        record(drift=lambda self, t, x: x * base[0] + base[2]),
        record(diffusion=lambda self, t, x: x.cos()),
        record(diffusion=lambda self, t, x: torch.no_grad()(torch.cos)(x)),  # It has no slope.
        written_into(1.0),
        written_into(2.0),
    ]
    assert all(other.is_whole for other in others)
    assert len({plain, *others}) == 1 + len(others)
    assert not record(drift=lambda self, t, x: x * float(t)).is_whole
    assert not record(drift=lambda self, t, x: x * torch.tensor([self.sigma])).is_whole


class Derived(Walk):
    def __init__(self, as_number=False):
        super().__init__()
        self.kept = [2 * (float(self.sigma) if as_number else self.sigma)]

    def diffusion(self, t, x):
        return self.kept[0]


COPIES = [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]


@pytest.mark.parametrize("as_number", [False, True])
@pytest.mark.parametrize("copied", COPIES, ids=["shallow", "deep", "pickled"])
def test_a_copy_is_independent_and_under_the_same_checks(copied, as_number):
    original = Derived(as_number)
    twin = copied(original)
    expected = ml.particle_filter(original, ROW, 0, 50, seed=0).log_likelihood
    assert ml.particle_filter(twin, ROW, 0, 50, seed=0).log_likelihood == expected
    twin.sigma += 1
    with pytest.raises(ValueError, match="'sigma' has changed"):
        ml.particle_filter(twin, ROW, 0, 50, seed=0)
    assert ml.particle_filter(original, ROW, 0, 50, seed=0).log_likelihood == expected
    assert original.sigma == 1
