"""Whole warm calls of `particle_filter` beside the peers, the first call, and peak memory.

python -m benchmarks.speed [--device cuda]

The model is NLM, with 100 observations, at level 4, in float32, resampling at every observation.
A time is the best of several calls. `--device` moves the tensor engine; all else is on the CPU.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Laplace

import torchmlpf as ml
from benchmarks.peers import run_peer
from tests import oracles

LEVEL, REPEATS = 4, 3
PEERS = ("particles", "jax.random", "jax")
# For each (particles, replicates): the speed-up that each engine aims at, against each library.
TARGETS = {
    (100_000, 1): {"fused": {"particles": 8, "jax": 3}, "torch": {"particles": 2}},
    (128, 256): {"fused": {"particles": 40, "jax": 3}, "torch": {}},
}


class NLM(ml.Diffusion):
    theta, sigma = 1.0, 1.0

    def initial(self):
        return torch.tensor([0.0])

    def drift(self, t, x):
        return -self.theta * x

    def diffusion(self, t, x):
        return self.sigma / torch.sqrt(1 + x**2)

    def observation(self, t, x):
        return Laplace(x, math.sqrt(0.1))


def timed_call(values, engine, device, **options):
    """The seconds that one call takes, and its log-likelihood."""
    device = device if engine == "torch" else "cpu"
    model = NLM().to(device)
    data = ml.Observations(torch.tensor(values, dtype=torch.float32, device=device), dt=0.5)
    start = time.perf_counter()
    result = ml.particle_filter(model, data, engine=engine, progress=False, **options)
    log_likelihood = float(result.log_likelihood)  # waits for an accelerator
    return time.perf_counter() - start, log_likelihood


def compare(values, device):
    exact = oracles.nlm_filter(values, LEVEL).log_likelihood
    for (particles, replicates), targets in TARGETS.items():
        options = {
            "level": LEVEL,
            "particles": particles,
            "replicates": replicates,
            "ess_threshold": 1.0,
        }
        seconds, estimates = {}, {}
        for peer in PEERS:
            answer = run_peer(peer, "nlm", values, repeats=REPEATS, **options)
            last = answer["log_likelihoods"][-1]
            seconds[peer] = min(answer["seconds"])
            estimates[peer] = np.logaddexp.reduce(last) - math.log(replicates)
        for engine in targets:
            timed_call(values[:3], engine, device, seed=0, **options)
            calls = [timed_call(values, engine, device, seed=i, **options) for i in range(REPEATS)]
            seconds[engine], estimates[engine] = min(calls)[0], calls[-1][1]

        print(f"\n{replicates} x {particles:,} particles; exact log-likelihood {exact:.2f}")
        header = "".join(f"{'against ' + peer:>21}" for peer in PEERS)
        print(f"{'':11}{'seconds':>8}{'ns/step':>9}{'estimate':>10}{header}")
        steps = particles * replicates * len(values) * 2**LEVEL
        for name, spent in seconds.items():
            row = f"{name:11}{spent:8.3f}{spent / steps * 1e9:9.2f}{estimates[name]:10.2f}"
            for peer in PEERS if name in targets else ():
                target = targets[name].get(peer.split(".")[0])
                cell = f"{seconds[peer] / spent:.1f}x" + (f" (target {target}x)" if target else "")
                row += f"{cell:>21}"
            print(row, flush=True)


def peak_megabytes():
    """This process's peak resident memory. On Linux, `ru_maxrss` would include its parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def probe(name, values, device):
    """A measurement that needs a process in which nothing has run yet."""
    if name == "first-call":
        return timed_call(values, "fused", device, level=LEVEL, particles=1000, seed=0)[0]
    imported = peak_megabytes()
    timed_call(values[:2], name, device, level=8, particles=10**6, ess_threshold=1.0, seed=0)
    if name == "torch" and torch.device(device).type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    return peak_megabytes() - imported


def in_fresh_process(name, device):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.speed", "--probe", name, "--device", device]
        environment = os.environ | {"TORCHMLPF_CACHE": cache}
        return float(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu", help="where the tensor engine runs")
    parser.add_argument("--only", choices=["ratios", "first-call", "memory"], help="run one part")
    parser.add_argument("--probe", help=argparse.SUPPRESS)
    args = parser.parse_args()
    values = oracles.simulate("nlm")
    if args.probe:
        print(probe(args.probe, values, args.device))
        return

    print(f"torch {torch.__version__} on {args.device}, {torch.get_num_threads()} CPU threads")
    if args.only in (None, "ratios"):
        print("jax.random draws with JAX's own generator, and jax with a hand-written one.")
        compare(values, args.device)
        print()
    if args.only in (None, "first-call"):
        seconds = in_fresh_process("first-call", args.device)
        print(f"First fused call, empty kernel cache: {seconds:.1f} s (target under 10)")
    if args.only in (None, "memory"):
        print("Peak memory beyond the import, a million particles at level 8 (target under 500):")
        for engine in ("fused", "torch"):
            print(f"  {engine:6}{in_fresh_process(engine, args.device):5.0f} MB")


if __name__ == "__main__":
    main()
