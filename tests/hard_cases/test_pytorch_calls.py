"""Every public call under `torch.compile`, and those that make tensors of their own elsewhere."""

import warnings

import pytest
import torch
from torch.distributions import Distribution, LogNormal

import torchmlpf as ml
from tests.hard_cases.common import CALLS, OU, VALUES, RandomStart

DATA = ml.Observations(VALUES[:3], dt=0.5)
PRIOR = {"theta": LogNormal(0.0, 0.5)}


def _online(model, seed):
    stream = ml.OnlineFilter(model, level=1, particles=50, seed=seed)
    stream.update(0.5, 0.1)
    return stream.log_likelihood


def _enkf(model, seed):
    return ml.enkf(model, DATA, 1, 50, seed=seed).log_likelihood


def _pmmh(model, seed, samples=4, **options):
    sizes = {"level": 0, "particles": 30, "samples": samples, "warmup": 4, "chains": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.FilterWarning)  # Such short chains do not mix.
        return ml.pmmh(model, DATA, PRIOR, seed=seed, **sizes, **options).draws["theta"]


@pytest.mark.parametrize("call", [CALLS[0], CALLS[-1], _online, _enkf])
def test_a_call_inside_a_compiled_function(call, monkeypatch):
    monkeypatch.setattr(Distribution, "_validate_args", True)  # Compiling turns it off for good.
    model = RandomStart()
    torch.compiler.reset()
    assert torch.equal(torch.compile(call, backend="eager")(model, seed=1), call(model, seed=1))


@pytest.mark.parametrize("model", [OU(), RandomStart()])
def test_a_checkpoint_resumes_under_another_default_device(model, tmp_path):
    with torch.device("meta"):
        _pmmh(model, 0, checkpoint=tmp_path / "run")
        resumed = _pmmh(model, 0, 8, checkpoint=tmp_path / "run")
    assert torch.equal(resumed, _pmmh(model, 0, 8))


@pytest.mark.parametrize("scale", [1.0, 0.5])
def test_a_path_keeps_its_clock_on_the_host(scale):
    values = torch.linspace(0, 1, 9)
    with torch.device("meta"):
        path = ml.ObservedPath(values, 0.25, 0.5, scale=scale)
    assert path.times.tolist() == [0.5, 1.0, 1.5, 2.0] and path.scale.tolist() == [scale]


def test_data_that_vmap_maps_are_refused():
    with pytest.raises(RuntimeError, match="list of series"):
        torch.vmap(lambda y: ml.Observations(y, dt=0.5).values)(torch.zeros(2, 3))
