import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.distributions import Exponential

import torchmlpf as ml
from tests.inference.mcmc.common import (
    OU,
    PRIOR,
    VALUES,
    assert_same,
    observations,
    short,
    unwarned,
)
from torchmlpf.calls.runner import Runner

FORMAT_1 = Path(__file__).with_name("format_1.pt")
# What that file was written with, up to Ctrl-C among the corrections of level 2.
FORMAT_1_RUN = {
    "data": observations([0.3, -0.2, 0.9, 0.4]),
    "method": "corrected",
    "engine": "torch",
    "functional": lambda params, path: path[-1, 0],
}


def interrupt(monkeypatch, when):
    """Ctrl-C inside the filter call for which `when(number, rung)` first holds."""
    run, calls = Runner.run, []

    def interrupted(self, rung, *args):
        calls.append(rung)
        if when(len(calls), rung):
            monkeypatch.setattr(Runner, "run", run)
            raise KeyboardInterrupt
        return run(self, rung, *args)

    monkeypatch.setattr(Runner, "run", interrupted)
    return calls


@pytest.mark.parametrize("method", ["coupled", "corrected"])
def test_resumed_at_every_stage_gives_the_very_draws(method, tmp_path, monkeypatch):
    options = {"method": method, "particles": None, "functional": lambda p, path: path.max()}
    whole = short(ml.multilevel_pmmh, **options)
    path, stops = tmp_path / "run.pt", 0
    while True:
        calls = interrupt(monkeypatch, lambda number, _: number == 7)
        try:
            seed = None if stops else 0  # without one, the checkpoint's holds
            resumed = short(ml.multilevel_pmmh, checkpoint=path, seed=seed, **options)
            if len(calls) < 7:
                break
        except KeyboardInterrupt:
            pass
        stops += 1
    assert stops >= 3 and not resumed.interrupted
    assert_same(resumed, whole)
    assert os.listdir(tmp_path) == ["run.pt"]
    assert torch.load(path, weights_only=True)["format"] == 1


def test_a_run_for_an_rmse_resumes(tmp_path, monkeypatch):
    options = {"levels": [2, 3], "samples": None, "rmse": {"sigma": 0.008}, "method": "corrected"}
    options["warmup"] = 60
    calls = interrupt(monkeypatch, lambda *_: False)
    whole = short(ml.multilevel_pmmh, **options)
    assert max(rung.samples for rung in whole.levels) > 400  # it took several rounds
    last = len(calls) - 3
    interrupt(monkeypatch, lambda number, _: number == last)
    assert short(ml.multilevel_pmmh, checkpoint=tmp_path / "run.pt", **options).interrupted
    assert_same(short(ml.multilevel_pmmh, checkpoint=tmp_path / "run.pt", **options), whole)


def test_a_finished_run_can_go_on(tmp_path, engine):
    options = {"data": observations(VALUES[:2]), "engine": engine}
    short(checkpoint=tmp_path / "run.pt", **options)
    longer = short(checkpoint=tmp_path / "run.pt", samples=41, **options)
    assert_same(longer, short(samples=41, **options))


def test_ctrl_c_keeps_the_draws(monkeypatch):
    whole = short(samples=400)
    interrupt(monkeypatch, lambda number, _: number == 30)
    with pytest.warns(ml.FilterWarning) as caught:
        cut = ml.pmmh(OU(), observations(), PRIOR, 0, 32, 400, warmup=12, chains=2, seed=0)
    kept = cut.draws["sigma"].shape[1]
    assert "interrupted" in str(caught[0].message) and "interrupted" in repr(cut)
    assert 4 <= kept < 400
    assert torch.equal(cut.draws["sigma"], whole.draws["sigma"][:, :kept])


def test_resumes_after_sigkill(tmp_path, request):
    if request.config.getoption("--seed-offset"):
        pytest.skip("the child process has no offset")
    path = tmp_path / "run.pt"
    script = "import sys; from tests.inference.mcmc.common import short; "
    script += "short(samples=10**6, checkpoint=sys.argv[1], progress=False)"
    child = subprocess.Popen([sys.executable, "-c", script, path], cwd=Path(__file__).parents[3])

    def written():
        return torch.load(path, weights_only=True)["chains"]["level 0"]["table"].shape[1]

    try:
        while not path.exists() or written() < 50:
            assert child.poll() is None
            time.sleep(0.05)
    finally:
        child.kill()
        child.wait()
    samples = written() + 100
    resumed, whole = short(samples=samples, checkpoint=path), short(samples=samples)
    assert_same(resumed, whole)
    assert resumed.cost == whole.cost


class Bent(OU):
    def drift(self, t, x):
        return super().drift(t, x) - 0.1 * x**3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": observations(VALUES + 1e-3 * (VALUES[-1] == VALUES))}, "other data"),
        ({"data": ml.Observations(torch.tensor(VALUES).float(), dt=0.25)}, "other data"),
        ({"model": OU(noise=0.5)}, "another model"),
        ({"model": Bent()}, "another model"),
        ({"prior": PRIOR | {"sigma": Exponential(3.0)}}, "another prior"),
        ({"functional": lambda p, path: path.sum()}, "names="),
        ({"level": 1}, r"levels=\[0\], not \[1\]"),
        ({"particles": 48}, "particles="),
        ({"chains": 3}, "chains=2, not 3"),
        ({"warmup": 13}, "warmup="),
        ({"seed": 1}, "seed=0, not 1"),
        ({"dtype": torch.float64}, "dtype="),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left(change, message, tmp_path):
    path = tmp_path / "run.pt"
    short(checkpoint=path, samples=4)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        short(checkpoint=path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize("damage", ["truncated", "empty", "flipped", "foreign", "newer"])
def test_a_damaged_checkpoint_is_refused_and_left(damage, tmp_path):
    path = tmp_path / "run.pt"
    short(checkpoint=path)
    content, saved = bytearray(path.read_bytes()), torch.load(path, weights_only=True)
    if damage == "flipped":
        content[content.index(saved["chains"]["level 0"]["table"].numpy().tobytes()) + 3] ^= 1
    path.write_bytes({"truncated": content[:-100], "empty": b""}.get(damage, content))
    if damage in ("foreign", "newer"):
        torch.save(saved | {"format": 2} if damage == "newer" else OU().state_dict(), path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="format 2" if damage == "newer" else "damaged"):
        short(checkpoint=path)
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "run.pt"
    short(checkpoint=path)
    before = path.read_bytes()

    def full(content, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", full)
    with pytest.raises(OSError, match="No space"):
        short(checkpoint=path, samples=100)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["run.pt"]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        short(checkpoint=tmp_path / "nowhere" / "run.pt")


def test_format_1_still_resumes(tmp_path):
    saved = torch.load(FORMAT_1, weights_only=True)
    assert saved["format"] == 1 and len(saved["corrections"]) == 1
    with unwarned():
        path = shutil.copy(FORMAT_1, tmp_path)
        result = short(ml.multilevel_pmmh, checkpoint=path, **FORMAT_1_RUN)
    kept = saved["chains"]["level 0"]["table"][:, 12:36]
    assert [rung.level for rung in result.levels] == [0, 1, 2]
    torch.testing.assert_close(result.levels[0].draws["sigma"], kept[..., 7].exp())
    weights = (kept[..., 1] - kept[..., 0]).flatten().softmax(0)
    torch.testing.assert_close(result.levels[0].log_weights.exp().flatten(), weights)
    assert result.mean["functional"].isfinite()


def test_a_run_whose_defaults_counted_empty_rows_goes_on_with_them(tmp_path):
    """Release b21fefc wrote the file, with 8 draws. Its defaults were `t0=0.5` and `step=0.5`."""
    rows, times = [0.3, -0.2, 0.9, torch.nan, torch.nan, torch.nan], [1, 2, 4, 4.5, 5, 5.5]

    def run(samples, checkpoint=None, **given):
        data = ml.Observations(rows, times, **given)
        options = {"warmup": 4, "chains": 2, "engine": "torch", "dtype": torch.float64, "seed": 0}
        with pytest.warns(ml.FilterWarning) as caught:  # So few draws have not mixed.
            result = ml.pmmh(OU(), data, PRIOR, 0, 50, samples, checkpoint=checkpoint, **options)
        return result, any("t0=0.5 and step=0.5" in str(warning.message) for warning in caught)

    path = shutil.copy(FORMAT_1.with_name("layout_1.pt"), tmp_path)
    for samples in (12, 16):
        resumed, warned = run(samples, path)
        assert warned
    torch.testing.assert_close(resumed.draws, run(16, t0=0.5, step=0.5)[0].draws)
    fresh = tmp_path / "fresh.pt"
    assert not any(run(samples, fresh)[1] for samples in (8, 12))


def test_a_run_in_the_first_layout_keeps_its_rounded_lists(tmp_path):
    def run(rows):
        data = [
            ml.Observations(torch.tensor([0.1, 0.3], dtype=torch.float64), dt=1),
            ml.Observations(rows, dt=1),
        ]
        with pytest.warns(ml.FilterWarning):  # So few draws have not mixed.
            return ml.pmmh(OU(), data, PRIOR, 0, 50, 8, warmup=4, checkpoint=path, seed=0)

    path = tmp_path / "run.pt"
    first = run(torch.tensor([0.7, -0.1]))
    saved = torch.load(path, weights_only=True)
    del saved["layout"]
    torch.save(saved, path)
    assert_same(run([0.7, -0.1]), first)


def test_draws_from_steps_that_did_not_stop_at_a_dose_are_kept_with_a_warning(tmp_path):
    class Dosed(OU):
        dose = ml.Covariate([0, 0.61, 0.62, 99], [0, 9, 0, 0], interpolation="previous")

        def drift(self, t, x):
            return self.dose(t) - self.theta * x

    def run():
        options = {"samples": 8, "warmup": 4, "chains": 2, "checkpoint": path, "seed": 0}
        with pytest.warns(ml.FilterWarning) as caught:  # So few draws have not mixed.
            result = ml.pmmh(Dosed(), observations(VALUES[:3]), PRIOR, 0, 50, **options)
        return result, any("did not stop" in str(warning.message) for warning in caught)

    path = tmp_path / "run.pt"
    first = run()[0]
    assert not run()[1]
    saved = torch.load(path, weights_only=True)
    del saved["stops"]
    torch.save(saved, path)
    resumed, warned = run()
    assert warned
    assert_same(resumed, first)
