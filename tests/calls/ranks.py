"""What each rank does in `test_distributed`. It writes what it saw to `<folder>/<rank>.pt`."""

import datetime
import os
import signal
import sys
import time
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributions import Exponential

import torchmlpf as ml
from tests import oracles

VALUES = oracles.simulate("ou", 20)
DATA = ml.Observations(VALUES.tolist(), dt=0.5)
PRIOR = {"theta": Exponential(1.0), "sigma": Exponential(2.0)}
TIMEOUT = 120
OU = ml.models.OrnsteinUhlenbeck


class Failing(OU):
    """Sound at the door, and then on rank 1 it raises or dies in the middle of the work."""

    fate = "raise"

    def drift(self, t, x):
        if dist.get_rank() == 1 and x.shape[-2] >= 100:
            if self.fate == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            raise ZeroDivisionError("on rank 1 alone")
        return -x


def error_of(call):
    try:
        call()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def estimate(result):
    return [float(result.log_likelihood), float(result.stderr.log_likelihood), result.cost]


def work(folder, rank, **shared):
    sizes = {"levels": 3, "particles": 2000, "replicates": 31}
    given = ml.multilevel_filter(OU(), DATA, **sizes, seed=0, quantiles=[0.5], **shared)
    torch.manual_seed(rank)
    chain = {"level": 1, "particles": 64, "warmup": 200, "seed": 0, **shared}
    posterior = ml.pmmh(OU(), DATA, PRIOR, samples=800, **chain)
    ml.pmmh(OU(), DATA, PRIOR, samples=20, checkpoint=folder / "chains.pt", **chain)
    resumed = ml.pmmh(OU(), DATA, PRIOR, samples=60, checkpoint=folder / "chains.pt", **chain)
    mean = ml.expectation(OU(x0=1.0), horizon=1.0, rmse=0.003, seed=0, **shared)
    learned = OU(theta=torch.nn.Parameter(torch.tensor(1.0)))
    other = ml.Observations((VALUES + rank).tolist(), dt=0.5)
    fit = ml.fit(OU(), DATA, {"mu": (-3, 3)}, level=1, seed=0, **shared)
    smoothed = ml.smooth(OU(), DATA, 1, 200, paths=20, proposal="bootstrap", seed=0, **shared)
    return {
        "smooth": [part.tolist() for part in (smoothed.mean, smoothed.stderr, smoothed.paths)],
        "fit": [float(fit.estimate["mu"]), float(fit.stderr["mu"]), fit.converged, fit.cost],
        "given": estimate(given),
        "mean": [given.mean.tolist(), given.stderr.mean.tolist()],
        "copies": given.replicates.log_likelihood.tolist(),
        "again": estimate(ml.multilevel_filter(OU(), DATA, **sizes, seed=0, **shared)),
        "no seed": estimate(ml.multilevel_filter(OU(), DATA, **sizes, **shared)),
        "torch": estimate(
            ml.multilevel_filter(OU(), DATA, **sizes, engine="torch", seed=0, **shared)
        ),
        "one copy": float(
            ml.multilevel_filter(OU(), DATA, 3, 40_000, seed=0, **shared).log_likelihood
        ),
        "rmse": estimate(ml.multilevel_filter(OU(), DATA, rmse=0.01, seed=0, **shared)),
        "unbiased": estimate(
            ml.unbiased_filter(OU(), DATA, samples=3000, particles=64, seed=0, **shared)
        ),
        "expectation": [mean.value.item(), mean.stderr.item(), mean.bias.item()],
        "posterior": [
            [float(part[name]) for name in PRIOR] for part in (posterior.mean, posterior.stderr)
        ],
        "resumed": bool((resumed.draws["theta"] == posterior.draws["theta"][:, :60]).all()),
        "errors": {
            "cloud": error_of(lambda: given.cloud),
            "gradient": error_of(lambda: ml.particle_filter(learned, DATA, **shared)),
            "data": error_of(lambda: ml.particle_filter(OU(), other, **shared)),
            "options": error_of(lambda: ml.particle_filter(OU(), DATA, level=rank, **shared)),
            "input": error_of(lambda: ml.particle_filter(OU(), DATA, level=-rank, **shared)),
            "midway": error_of(
                lambda: ml.multilevel_filter(Failing(), DATA, **sizes, engine="torch", **shared)
            ),
        },
        "afterwards": estimate(ml.multilevel_filter(OU(), DATA, **sizes, seed=0, **shared)),
    }


def die(folder, rank, **shared):
    model, start = Failing(), time.monotonic()
    model.fate = "die"
    error = error_of(
        lambda: ml.particle_filter(model, DATA, replicates=2, engine="torch", **shared)
    )
    seconds = time.monotonic() - start
    return {"error": error, "seconds": seconds, "other": os.waitstatus_to_exitcode(os.wait()[1])}


if __name__ == "__main__":
    task, folder = {"work": work, "die": die}[sys.argv[1]], Path(sys.argv[2])
    if task is die:  # With no launcher, rank 0 starts the other.
        os.environ.update(WORLD_SIZE="2", RANK="0" if os.fork() else "1")
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=TIMEOUT))
    rank = dist.get_rank()
    torch.save(task(folder, rank, group=dist.group.WORLD, progress=False), folder / f"{rank}.pt")
    dist.destroy_process_group()
