"""What each release stored opens today, and today's pickles name only what will last."""

import functools
import io
import lzma
import pickle
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torchmlpf as ml
from tests.stored import write
from tests.stored.write import OU, ROWS, SMALL, public
from torchmlpf import stored
from torchmlpf.resampling.resampler import SORTED, SYSTEMATIC
from torchmlpf.steps.proposals.guided import GUIDED, MYOPIC
from torchmlpf.steps.schemes import SCHEMES
from torchmlpf.steps.step import BOOTSTRAP, INDEPENDENT
from torchmlpf.stored import names, states

pytestmark = pytest.mark.tolerates("")  # The clouds and the chains are tiny.

HERE = Path(__file__).parent
FILES = {path.stem: pickle.loads(lzma.decompress(path.read_bytes())) for path in HERE.glob("*.xz")}
DATA = ml.Observations(ROWS, dt=0.5)
QUICK = {"engine": "torch", **SMALL}


def each(*starts):
    """Run a test on each release's objects whose names start in one of these ways."""
    found = [(r, name) for r in sorted(FILES) for name in FILES[r] if name.startswith(starts)]
    return pytest.mark.parametrize(("release", "name"), found)


@pytest.fixture(autouse=True)
def script(monkeypatch, request):
    """Stand in for the script that wrote the files."""
    if request.config.getoption("--seed-offset"):
        pytest.skip("Stored runs are repeated from their own seeds.")
    for own in write.USERS:
        monkeypatch.setattr(sys.modules["__main__"], own.__name__, own, raising=False)


def load(release, name):
    return pickle.loads(FILES[release][name][0])


def assert_holds(now, then, where=""):
    """Check a view against a stored one. It may have attributes that came later."""
    if isinstance(then, dict):
        for key, part in then.items():
            assert_holds(now[key], part, f"{where}.{key}")
    elif isinstance(then, list):
        for i, (new, old) in enumerate(zip(now, then, strict=True)):
            assert_holds(new, old, f"{where}[{i}]")
    elif isinstance(then, (np.ndarray, float)):
        assert (np.shape(now), np.result_type(now)) == (np.shape(then), np.result_type(then)), where
        np.testing.assert_allclose(now, then, rtol=1e-4, atol=1e-6, err_msg=where)
    else:
        assert now == then, where


def named(pickled):
    """The modules of ours that a pickle names."""
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Reader(io.BytesIO(pickled)).load()
    return {(module, name) for module, name in found if module.startswith("torchmlpf")}


@functools.cache
def todays():
    return dict(write.objects())


@each("")
def test_an_object_opens_with_its_attributes_and_pickles_again(release, name):
    pickled, view, saved = FILES[release][name]
    for value in (pickle.loads(pickled), torch.load(io.BytesIO(saved), weights_only=False)):
        again = pickle.loads(pickle.dumps(value))
        assert_holds(public(value), view)
        assert_holds(public(again), view)
        assert repr(again) == repr(value) or isinstance(value, ml.LevyMeasure)


@each("")
def test_a_results_methods_work(release, name):
    result = load(release, name)
    if hasattr(result, "replicates") and hasattr(result, "levels") and hasattr(result, "copies"):
        if result.replicates is not None:
            assert repr(result.replicates[0]) and repr(result.replicates)
        if batch := result.log_likelihood.shape:
            last = tuple(size - 1 for size in batch)
            whole, result = result, result[last]
            assert torch.equal(result.mean, whole.mean[last]) and repr(result)
        assert len(result.to_pandas()) == len(result.mean)
    if hasattr(result, "summary"):
        assert repr(result.summary())
    if name in ("filter", "batch", "unbiased", "enkf", "enkf forced", "convergence", "posterior"):
        pyplot.close(result.plot())


@each("posterior")
def test_a_posterior_goes_to_arviz(release, name):
    pytest.importorskip("arviz")
    posterior = load(release, name)
    assert np.array_equal(posterior.to_arviz().posterior["theta"], posterior.draws["theta"])


@each("fit bootstrap", "fit guided")
def test_a_fit_gives_a_profile(release, name):
    fit = load(release, name)
    low, high = fit.profile("mu").interval
    assert low < fit.estimate["mu"] < high


@each("model")
def test_a_model_runs_as_a_new_one_does(release, name):
    paths = [
        ml.simulate(model, [0.01, 0.02], 1, seed=0)
        for model in (load(release, name), todays()[name])
    ]
    assert_holds(*map(public, paths))


@each("data", "dated", "path", "covariate", "likelihood")
def test_data_and_modules_work_in_todays_calls(release, name):
    def estimate(value):
        if name == "likelihood":
            return value(DATA)
        if name == "covariate":
            value = ml.Observations(ROWS, dt=0.5, t0=0.0, params={"rain": value})
        return ml.particle_filter(write.Forced(), [value, value], 1, **QUICK).log_likelihood

    old, new = load(release, name), todays()[name]
    if name == "dated":  # It keeps the start and the step that its release gave it.
        new = ml.Observations(new.values, new.index, unit="1D", t0=-1, step=1)
    assert torch.equal(estimate(old), estimate(new))


@each("online")
def test_a_stream_goes_on_from_its_pickle_and_from_its_state(release, name):
    unpickled, resumed = load(release, name), write.stream(name)
    resumed.update(0.7, 9.0)
    saved = FILES[release][f"state of {name}"][2]
    resumed.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
    assert_holds(public(resumed), FILES[release][name][1])
    for online in (unpickled, resumed):
        online.update(1.0, 0.9)
    assert_holds(public(unpickled), public(resumed))
    assert resumed.time == 1.0 and resumed.log_likelihood.isfinite().all()


@each("checkpoint")
def test_a_checkpoint_resumes_with_its_draws(release, name, tmp_path):
    path = tmp_path / "run.pt"
    path.write_bytes(FILES[release][name][2])
    before = torch.load(path, weights_only=True)["chains"]
    assert write.chains(name, path, 12).levels[0].draws["theta"].shape == (2, 12)
    for rung, after in torch.load(path, weights_only=True)["chains"].items():
        kept = before[rung]["table"]
        assert torch.equal(after["table"][:, : kept.shape[1]], kept)
        assert after["table"].shape[1] > kept.shape[1]


@each("ladder", "guided")
def test_the_parts_of_a_rung_come_back_as_the_librarys_own(release, name):
    old = load(release, name)
    for details in (old._details, pickle.loads(pickle.dumps(old))._details):
        rung = getattr(details, "first", details).runs[0].rung
        assert rung.step.scheme is SCHEMES["euler"] and rung.step.noise is INDEPENDENT
        assert rung.step.proposal is (GUIDED if name == "guided" else BOOTSTRAP)
        assert rung.resampler.single is SYSTEMATIC
        assert name == "guided" or rung.resampler.coupling is SORTED
    assert pickle.loads(pickle.dumps(rung.with_proposal(MYOPIC))).step.proposal is MYOPIC


def test_an_old_name_is_enough_to_import_the_package():
    """Each old module comes first in turn, as it may in a process that only calls `pickle.load`."""
    script = """
import pickle, sys
for old in ["sde.levy.measures", "mcmc.posterior", "filters.ensemble.track", "signed", "results"]:
    assert pickle.loads(f"ctorchmlpf.{old}\\nSigned\\n.".encode()).__name__ == "Signed"
    for name in [name for name in sys.modules if name.startswith("torchmlpf")]:
        del sys.modules[name]
assert pickle.loads(sys.stdin.buffer.read()).cloud.fine.ndim == 3
assert "numba" not in sys.modules
"""
    pickled = FILES["b6f99c5"]["ladder"][0]
    subprocess.run([sys.executable, "-c", script], input=pickled, cwd=HERE.parents[1], check=True)


def test_no_old_module_hides_a_file_or_lacks_its_package():
    root = Path(ml.__file__).parent
    for old in names.OLD_MODULES:
        module, path = sys.modules[f"torchmlpf.{old}"], root.joinpath(*old.split("."))
        is_real = path.with_suffix(".py").exists() or (path / "__init__.py").exists()
        assert hasattr(module, "__file__") == is_real, old
        assert module.__name__.rpartition(".")[0] in sys.modules, old


def test_a_new_pickle_holds_only_lasting_names():
    found = set()
    old = [load(release, name) for release in FILES for name in FILES[release]]
    for value in (*todays().values(), *old):
        found |= named(pickle.dumps(value))
        public(value), repr(value)  # This fills the caches.
        found |= named(pickle.dumps(value))
    exported = {(m.__name__, name) for m in (ml, ml.models) for name in m.__all__}
    assert found - exported == {(stored.__name__, name) for name in names.PRIVATE}


def test_a_pickle_from_a_later_release_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(states, "FORMAT", states.FORMAT + 1)
        pickles = [pickle.dumps(value) for value in (OU(), write.Forced(), DATA)]
    for pickled in pickles:
        with pytest.raises(ValueError, match="Upgrade torchmlpf"):
            pickle.loads(pickled)


def test_a_class_keeps_its_type_hints_under_its_public_name():
    assert ml.FilterResult.__module__ == "torchmlpf"
    assert typing.get_type_hints(ml.FilterResult)["mean"] is torch.Tensor
