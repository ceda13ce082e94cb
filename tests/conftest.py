import gc
import os
import warnings

import pytest
import torch

import torchmlpf as ml
from torchmlpf import seeds

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tensor engine's tests put data")
    parser.addoption("--seed-offset", type=int, default=0, help="gives every run other streams")


def pytest_configure(config):
    """A statistical test that holds only at its own seed is mis-sized, which an offset shows."""
    offset, derive = config.getoption("--seed-offset"), seeds.derive
    if offset:
        seeds.derive = lambda seed, *names: derive(seed, *names, "offset", offset)


def pytest_collection_finish():
    """The modules and the tests live to the end, so no garbage collection need look at them."""
    gc.freeze()


@pytest.fixture(params=["fused", "torch"])
def engine(request):
    return request.param


@pytest.fixture
def device(request):
    """The device of `--device`, except in a test of the fused engine, which runs on the CPU."""
    fused = "engine" in request.fixturenames and request.getfixturevalue("engine") == "fused"
    return torch.device("cpu" if fused else request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def no_unexpected_warning(request):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ml.FilterWarning)
        for mark in request.node.iter_markers("tolerates"):
            warnings.filterwarnings("ignore", mark.args[0])
        yield
