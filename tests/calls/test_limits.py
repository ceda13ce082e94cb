import math
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests.engines.parts import make_rung
from torchmlpf.calls import memory
from torchmlpf.calls.memory import container_limit, default_memory
from torchmlpf.engines.choice import ENGINES
from torchmlpf.problem.validation import validate

MODEL = ml.models.OrnsteinUhlenbeck()


def test_the_budget_is_the_cost_to_the_step(engine):
    data = ml.Observations([0.0, 0.0], [1.0, 3.5], t0=0, step=1.0)
    cost = (1 + 3) * (1000 * 2 + 300 * (4 + 2))
    options = {"levels": [1, 2], "particles": [1000, 300], "engine": engine, "seed": 0}
    assert ml.multilevel_filter(MODEL, data, budget=cost, **options).cost == cost
    with pytest.raises(ml.BudgetError):
        ml.multilevel_filter(MODEL, data, budget=cost - 1, **options)


def test_one_particle_cannot_slip_a_run_of_days_under_the_budget():
    with pytest.raises(ml.BudgetError, match="budget"):
        ml.particle_filter(MODEL, ml.Observations([0.0], dt=1), level=38, particles=1)


def test_memory_is_flat_in_the_level_and_nearly_so_in_the_length(engine):
    def need(rows, level):
        problem = validate(MODEL, ml.Observations(np.zeros(rows), dt=1))
        rungs = [make_rung(level, 10**6)]
        return ENGINES[engine](problem).needed_bytes(problem, rungs, rungs)

    assert need(10, 0) == need(10, 12) < need(20_000, 0) < 1.1 * need(10, 0)


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": "2000\n"}, 2000),
        ("0::/job/step", {"job/memory.max": "3000\n", "job/step/memory.max": "max\n"}, 3000),
        ("4:memory:/job\n3:cpu:/other", {"memory/job/memory.limit_in_bytes": "4000\n"}, 4000),
        ("4:memory:/outside", {"memory/memory.limit_in_bytes": "5000\n"}, 5000),
        ("0::/", {"memory.max": "max\n"}, math.inf),
        ("nonsense", {}, math.inf),
    ],
)
def test_the_limit_of_a_control_group(tmp_path, groups, files, limit):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_limit(tmp_path) == limit


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
def test_a_control_group_lowers_the_default(monkeypatch):
    monkeypatch.setattr(memory, "container_limit", lambda: 1e6)
    assert default_memory(torch.device("cpu")) < 1e6
    with pytest.raises(ml.BudgetError, match="memory="):
        ml.particle_filter(MODEL, ml.Observations([0.0], dt=1), 0, 100_000)


CAPPED = """
import os, resource, torchmlpf as ml
model, data = ml.models.NLM(), ml.Observations([0.1, 0.2], dt=0.5)

def run(engine, particles):
    options = dict(coupling="sorted", ess_threshold=1, engine=engine, seed=0, progress=False)
    return ml.multilevel_filter(model, data, 1, [100, particles], **options)

run("fused", 100), run("torch", 100)
mapped = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
resource.setrlimit(resource.RLIMIT_AS, (mapped + 200_000_000,) * 2)
for engine in ("fused", "torch"):
    particles = 10**7
    while True:
        try:
            print(engine, particles, float(run(engine, particles).log_likelihood))
            break
        except ml.BudgetError:
            particles = particles * 9 // 10

# Were each row's cloud kept, this would take 320 MB.
long = ml.Observations([0.1] * 20_000, dt=0.5)
print("long", float(ml.particle_filter(model, long, 0, 2000, seed=0).log_likelihood))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS and /proc")
def test_the_largest_run_that_is_admitted_under_a_cap_fits():
    single = {**os.environ, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, env=single
    )
    assert done.returncode == 0, done.stderr
    *runs, long = [line.split() for line in done.stdout.splitlines()]
    assert long[0] == "long" and math.isfinite(float(long[1]))
    assert [run[0] for run in runs] == ["fused", "torch"]
    assert all(10**5 < int(size) < 10**7 and math.isfinite(float(value)) for _, size, value in runs)
