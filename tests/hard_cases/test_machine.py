"""Gradients that would be lost, hidden random numbers, threads, a broken Numba and a full disk."""

import contextlib
import errno
import os
import subprocess
import sys
import threading

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.distributions import Normal, Poisson, Uniform
from torch.utils import _python_dispatch

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within
from tests.inference.mcmc.common import assert_same, short
from torchmlpf import seeds

OU = ml.models.OrnsteinUhlenbeck
DATA = ml.Observations([0.4, 0.1, -0.3], dt=0.5)


def variant(**members):
    return type("Variant", (OU,), members)(theta=nn.Parameter(torch.tensor(0.8)))


@pytest.mark.parametrize(
    "make",
    [
        lambda w: ml.Observations([0.1, 0.2], w * torch.tensor([1.0, 2.0])),
        lambda w: ml.Observations([0.1, 0.2], [w, 2 * w]),
        lambda w: ml.Observations([0.1, 0.2], dt=w),
        lambda w: ml.Observations([0.1, 0.2], [2.0, 3.0], t0=w),
        lambda w: ml.ObservedPath([0.0, 0.1, 0.2], dt=w),
        lambda w: ml.Covariate(w * torch.tensor([1.0, 2.0]), [0.0, 1.0]),
        lambda w: ml.simulate(OU(), w * torch.tensor([1.0, 2.0]), 0),
        lambda w: ml.expectation(OU(), horizon=w, levels=0, particles=10),
    ],
)
def test_a_time_that_needs_a_gradient_is_refused(make):
    w = torch.tensor(1.0, requires_grad=True)
    with pytest.raises(ValueError, match="cannot have a gradient"):
        make(w)
    with forward_ad.dual_level(), pytest.raises((ValueError, RuntimeError), match=r"gradient|mode"):
        make(forward_ad.make_dual(w.detach(), w.detach()))
    make(w.detach())


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_setting_that_needs_a_gradient_is_taken_as_its_number():
    rmse = torch.tensor(0.25, requires_grad=True)
    found, expected = (ml.multilevel_filter(OU(), DATA, rmse=r, seed=0) for r in (rmse, 0.25))
    assert torch.equal(found.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize(
    "members",
    [
        {"drift": lambda self, t, x: self.theta * torch.where(x > 0.1, -1.0, 1.0)},
        {"diffusion": lambda self, t, x: torch.where(x > 0.1, 0.2, 0.6)},
        {"observation": lambda self, t, x: Normal((3 * x).floor() / 3 + 0.1 * x, 0.5)},
        {"initial": lambda self: Poisson(self.theta.reshape(1))},
    ],
    ids=["drift", "diffusion", "observation", "start"],
)
def test_an_ensembles_gradient_across_a_step_is_refused(members):
    result = ml.enkf(variant(**members), DATA, 2, 400, seed=0)
    with pytest.raises(RuntimeError, match="The gradient would be wrong"):
        result.log_likelihood.backward()


def test_an_ensemble_takes_a_gradient_through_a_law_with_edges():
    half = (3 * 0.2) ** 0.5  # so that its variance is the oracle's
    model = variant(observation=lambda self, t, x: Uniform(x - half, x + half))
    theta = torch.full((32,), 1.0, requires_grad=True)
    ml.enkf(model, DATA, 1, 2000, params={"theta": theta}, seed=0).log_likelihood.sum().backward()
    exact = oracles.ou_score(DATA.values, 1)[0]
    assert_within(theta.grad.mean(), exact, theta.grad.std() / 32**0.5)


DROP = nn.Dropout(0.01)
DRAWING = {
    "drift": lambda self, t, x: -DROP(x),
    "diffusion": lambda self, t, x: DROP(0.5 + 0 * x),
    "observation": lambda self, t, x: Normal(DROP(x), 0.5),
    "initial": lambda self: Normal(DROP(torch.ones(1)), 0.5),
}


@pytest.mark.parametrize("method", [*DRAWING, "functional"])
def test_a_method_that_draws_random_numbers_is_warned_of(method):
    model = variant(**{method: DRAWING[method]} if method in DRAWING else {})

    def run():
        functional = DROP if method == "functional" else None
        return ml.particle_filter(model, DATA, 0, 200, functional=functional, seed=0).mean

    DROP.train()
    with torch.random.fork_rng(), pytest.warns(ml.FilterWarning, match="draws random numbers"):
        run()
    DROP.eval()
    assert torch.equal(run(), run())


def test_so_is_an_observation_that_draws_them_in_a_simulation():
    DROP.train()
    with pytest.warns(ml.FilterWarning, match="draws random numbers"):
        ml.simulate(variant(observation=DRAWING["observation"]), [1.0, 2.0], 0, seed=0)


def test_modes_that_overlap_in_threads_leave_torchs_flags_as_they_were():
    entered, may_leave, inside = threading.Event(), threading.Event(), []

    def second():
        with seeds.borrowed(0, torch.device("cpu")):
            entered.set()
            may_leave.wait(60)
            inside.append(_python_dispatch.is_in_torch_dispatch_mode())

    thread = threading.Thread(target=second)
    with seeds.borrowed(0, torch.device("cpu")):
        thread.start()
        entered.wait(60)
    may_leave.set()
    thread.join()
    assert inside == [True] and not _python_dispatch.is_in_torch_dispatch_mode()


WITHOUT_NUMBA = """
import torchmlpf as ml
data = ml.Observations([0.4, 0.1, -0.3], dt=0.5)
result = ml.particle_filter(ml.models.OrnsteinUhlenbeck(), data, 1, 500, proposal="guided", seed=0)
print(result.engine, float(result.log_likelihood), result.engine_reason)
"""


@pytest.mark.parametrize("fault", ["disabled", "broken"])
def test_without_a_working_numba_the_tensor_engine_and_its_guide_serve(fault, tmp_path):
    (tmp_path / "numba.py").write_text("raise SystemError('initialization of _internal failed')")
    setting = {"NUMBA_DISABLE_JIT": "1"} if fault == "disabled" else {"PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", WITHOUT_NUMBA]
    printed = subprocess.check_output(command, env=os.environ | setting, text=True, timeout=300)
    engine, value, reason = printed.split(" ", 2)
    assert engine == "torch" and ("NUMBA_DISABLE_JIT" in reason or "_internal" in reason)
    assert float(value) == pytest.approx(oracles.ou_log_likelihood(DATA.values, 1), abs=1e-3)


@contextlib.contextmanager
def files_limited_to(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_is_reported_and_leaves_the_last_checkpoint_whole(tmp_path):
    path = tmp_path / "chains.pt"
    short(checkpoint=path)
    whole = path.read_bytes()
    with pytest.raises(OSError, match=r"checkpoint.*chains\.pt") as caught, files_limited_to(3000):
        short(checkpoint=path, samples=60)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == whole and list(tmp_path.iterdir()) == [path]
    assert_same(short(checkpoint=path, samples=60), short(samples=60))


def test_what_killed_runs_left_is_cleared_away(tmp_path):
    kept = ["a[1].pt.notes.partial", "other.pt.17.partial"]
    for name in ("a[1].pt.17.partial", "a[1].pt.4096.partial", *kept):
        (tmp_path / name).write_bytes(b"PK")
    short(checkpoint=tmp_path / "a[1].pt")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a[1].pt", *kept]
