"""The Lévy paper's model at level 6 beside NumPy, memory by level, and the 100-date option.

python -m benchmarks.levy

The filters have 100,000 particles in float32, and resample at each of 100 observations; the
tensor engine has a tenth as many. A time is the best of several warm calls. NumPy uses one thread.
"""

import argparse
import math
import subprocess
import sys
import time
from functools import partial

import numpy as np
import torch

import torchmlpf as ml
from tests import oracles

LEVEL, TARGET = 6, 5
CHUNK = 1024  # particles whose jumps fit in the cache together

# Linux only. The portable `ru_maxrss` starts from the peak of the parent process.
MEMORY = """
import sys, torch, torchmlpf as ml
engine, particles, *levels = sys.argv[1:]
for level in levels:
    ml.particle_filter(ml.models.StableExponential(), ml.Observations(torch.ones(2), dt=1.0),
                       level=int(level), particles=int(particles), engine=engine, progress=False)
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def numpy_filter(values, level, particles, seed):
    """The log-likelihood, by a filter that uses all that is special about this model.

    A unit of time multiplies the state by a product over a Poisson number of jumps, so no jump
    time is drawn and no array is padded. One uniform number gives a jump's sign and size, the
    index 1/2 makes the power a square, and all work is in place on arrays that stay in the cache.
    """
    rng = np.random.Generator(np.random.SFC64(seed))
    span = np.float32(2 * (oracles.levy_threshold(level) ** -0.5 - 1))
    x, total = np.ones(particles, np.float32), 0.0
    for y in values.astype(np.float32):
        for first in range(0, particles, CHUNK):
            block = x[first : first + CHUNK]
            counts = rng.poisson(2**level, len(block))
            ends = counts.cumsum()
            u = rng.random(ends[-1] + 1, np.float32)
            u -= np.float32(0.5 - 2.0**-25)
            u *= span
            u += (u.view(np.int32) & -(2**31) | 0x3F800000).view(u.dtype)  # 1, with the sign of u
            u *= np.abs(u)
            np.reciprocal(u, out=u)
            u += 1
            u[-1] = 1
            block *= np.where(counts > 0, np.multiply.reduceat(u, ends - counts), 1)
        weights = np.exp(-0.5 * (x - y) ** 2).cumsum(dtype=np.float64)
        total += math.log(weights[-1] / particles) - 0.5 * math.log(2 * math.pi)
        copies = (weights * (particles / weights[-1]) + rng.random()).astype(np.int64)
        x = np.repeat(x, np.diff(np.minimum(copies, particles), prepend=0))
    return total


def library_filter(values, particles, engine, seed):
    data = ml.Observations(torch.tensor(values, dtype=torch.float32), dt=1.0)
    result = ml.particle_filter(
        ml.models.StableExponential(), data, level=LEVEL, particles=particles,
        ess_threshold=1, engine=engine, seed=seed, progress=False,
    )  # fmt: skip
    return float(result.log_likelihood)


def best_of(repeats, call):
    """The least seconds of `call(seed)` after a warm-up, and its last result."""
    times = []
    for seed in range(repeats + 1):
        start = time.perf_counter()
        result = call(seed)
        times.append(time.perf_counter() - start)
    return min(times[1:]), result


def speed(particles, observations, repeats):
    values = np.random.default_rng(0).normal(size=observations)
    exact = oracles.levy_filter(values, LEVEL).log_likelihood
    threads, jumps = torch.get_num_threads(), particles * observations * 2**LEVEL
    print(f"Level {LEVEL}, {particles:,} particles; the exact log-likelihood is {exact:.3f}")
    base, found = best_of(repeats, lambda seed: numpy_filter(values, LEVEL, particles, seed))
    print(f"  {'NumPy':18}{base / jumps * 1e9:6.2f} ns per jump  {found:.3f}")
    for engine, count in dict.fromkeys([("fused", threads), ("fused", 1), ("torch", threads)]):
        torch.set_num_threads(count)
        share = 1 if engine == "fused" else 10
        call = partial(library_filter, values, particles // share, engine)
        seconds, found = best_of(repeats if engine == "fused" else 1, call)
        seconds *= share
        target = f" (target {TARGET})" if (engine, count) == ("fused", threads) else ""
        print(
            f"  {f'{engine}, {count} threads':18}{seconds / jumps * 1e9:6.2f} ns per jump  "
            f"{found:.3f}  {base / seconds:.2f} times NumPy{target}"
        )
    torch.set_num_threads(threads)


def memory(particles, levels):
    if sys.platform != "linux":
        return
    print(f"Peak memory of a process after levels {levels} in turn (target: no growth)")
    for engine in ("fused", "torch"):
        command = [sys.executable, "-c", MEMORY, engine, *map(str, (particles, *levels))]
        peaks = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
        print(f"  {engine:6}", ", ".join(f"{int(peak) / 1024:.0f} MB" for peak in peaks))


def option(dates, particles):
    exact = oracles.levy_barrier_price(4, dates=dates)
    print(f"The {dates}-date option at level 4 is worth {exact:.4g} (target: 10% in 60 s)")
    for engine in ("fused", "torch"):
        start = time.perf_counter()
        price = ml.barrier_option(
            ml.models.StableExponential(), strike=1.25, upper=5.0, dates=dates, levels=[4],
            particles=particles, replicates=16, engine=engine, seed=0, progress=False,
        )  # fmt: skip
        print(
            f"  {engine:6} {price.value:.4g}, off by {price.value / exact - 1:+.1%}, standard "
            f"error {price.stderr / exact:.1%}, in {time.perf_counter() - start:.1f} s"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    if parser.parse_args().quick:
        speed(5_000, 5, 1)
        memory(2_000, (2, 6))
        option(10, 500)
    else:
        speed(100_000, 100, 2)
        memory(50_000, (4, 6, 8, 10))
        option(100, 10_000)


if __name__ == "__main__":
    main()
