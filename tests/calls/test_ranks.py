"""Two real processes, on the loopback address."""

import math
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.calls.ranks import DATA, OU, TIMEOUT, VALUES
from tests.checks import assert_rejects, assert_within
from torchmlpf.calls.ranks import ROUND, assign

ROOT = Path(__file__).parents[2]


def environment():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    return (
        os.environ
        | loopback
        | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "OMP_NUM_THREADS": "1"}
    )


def test_two_ranks_under_torchrun(tmp_path):
    env = environment()
    launch = [
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        env["MASTER_PORT"],
    ]
    command = [sys.executable, "-m", "torch.distributed.run", *launch, "-m", "tests.calls.ranks"]
    subprocess.run([*command, "work", str(tmp_path)], check=True, cwd=ROOT, env=env, timeout=600)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    errors = first.pop("errors"), second.pop("errors")
    assert first == second

    exact, limit = oracles.ou_filter(VALUES, 3), oracles.ou_filter(VALUES, None).log_likelihood
    for name in ("given", "no seed", "torch"):
        assert_within(first[name][0], exact.log_likelihood, first[name][1])
    assert_rejects(
        first["given"][0], oracles.ou_filter(VALUES, 0).log_likelihood, first["given"][1]
    )
    assert_within(first["mean"][0], exact.mean, first["mean"][1], sigmas=4.5)
    assert_within(first["one copy"], exact.log_likelihood, first["given"][1] * math.sqrt(31 / 20))
    assert first["given"] == first["again"] == first["afterwards"] != first["no seed"]
    assert len(set(first["copies"])) == 31  # no two ranks share their random numbers
    assert first["given"][2] == ml.multilevel_filter(OU(), DATA, 3, 2000, replicates=31).cost
    assert_within(first["rmse"][0], limit, 0.01)
    assert_within(first["unbiased"][0], limit, first["unbiased"][1])
    value, stderr, bias = first["expectation"]
    assert_within(value - bias, math.exp(-1), stderr)
    assert_within(first["posterior"][0], oracles.ou_posterior(VALUES, 1)[0], first["posterior"][1])
    assert first["resumed"]
    # The log-likelihood is a parabola in the mean, so three values give its maximum.
    models = (oracles.LinearSDE(-1.0, 0.5, b=mu, R=0.2) for mu in (-1.0, 0.0, 1.0))
    low, middle, high = (oracles.kalman_filter(m, VALUES, 1, dt=0.5).log_likelihood for m in models)
    assert_within(first["fit"][0], (high - low) / (2 * (2 * middle - low - high)), first["fit"][1])
    assert first["fit"][2]
    mean, stderr, paths = first["smooth"]
    linear = oracles.LinearSDE(-1.0, 0.5, R=0.2)
    assert_within(mean, oracles.rts_smoother(linear, VALUES, 1, dt=0.5).mean, stderr, 6)
    assert len({path[-1][0] for path in paths}) == 20

    for seen in errors:
        assert "particles stay on their own rank" in seen["cloud"]
        assert "gives no gradient" in seen["gradient"]
        assert seen["data"].startswith(
            "RankError: Ranks 0 and 1 disagree about the model, the data"
        )
        assert seen["options"].startswith("RankError: Ranks 0 and 1 disagree about the work")
    assert errors[1]["input"].startswith("ValueError: level must be")
    assert errors[0]["input"] == f"RankError: Rank 1 failed with {errors[1]['input']}"
    assert errors[1]["midway"] == "ZeroDivisionError: on rank 1 alone"
    assert errors[0]["midway"] == f"RankError: Rank 1 failed with {errors[1]['midway']}"


def test_a_killed_rank_ends_the_other_with_a_clear_error(tmp_path):
    """Without torchrun, which would itself stop the survivor."""
    command = [sys.executable, "-m", "tests.calls.ranks", "die", str(tmp_path)]
    subprocess.run(command, check=True, cwd=ROOT, env=environment(), timeout=2 * TIMEOUT)
    seen = torch.load(tmp_path / "0.pt")
    assert seen["other"] == -9
    assert seen["error"].startswith("RankError: Rank 0 lost contact with the others")
    assert seen["seconds"] < TIMEOUT


@pytest.mark.parametrize("ranks", [2, 8, 1000])
def test_jobs_are_dealt_once_each_and_evenly(ranks):
    costs = np.random.default_rng(0).uniform(0, ROUND, 20 * ranks).tolist()
    rounds = assign(costs, ranks)
    assert sorted(job for dealt in rounds for jobs in dealt for job in jobs) == list(
        range(len(costs))
    )
    waited = sum(max(sum(costs[job] for job in jobs) for jobs in dealt) for dealt in rounds)
    assert len(rounds) > 3 and waited < 1.1 * sum(costs) / ranks


def test_a_group_must_be_a_process_group():
    with pytest.raises(TypeError, match="init_process_group"):
        ml.particle_filter(OU(), DATA, group=True)
