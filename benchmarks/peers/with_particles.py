"""The bootstrap filter and the PMMH of `particles` 0.4.

The model is a `FeynmanKac` on float32 states with its own normal draws, which skips the cost
of the library's distribution objects. Replicates and chains go to a warm pool of processes.
"""

import atexit
import math
import multiprocessing
import os
import time
from functools import partial

import numpy as np
from particles import SMC, FeynmanKac, distributions, mcmc


class Bootstrap(FeynmanKac):
    """A scalar state has the shape `(N,)`, which resamples faster, and any other `(N, dim)`."""

    def __init__(self, ssm, data, level, rng):
        super().__init__(len(data))
        self.model, self.data, self.steps, self.rng = ssm, data, ssm.steps * 2**level, rng

    def M0(self, N):
        return self.M(0, _joined([np.full(N, value, np.float32) for value in self.model.start]))

    def M(self, t, xp):
        model, h, shape = self.model, self.model.dt / self.steps, (self.model.noises, len(xp))
        x = model.restarted(np, _components(xp))
        # Draw for as many steps at once as stay in the cache.
        rows, sd = max(1, 2**16 // math.prod(shape)), model.sigma * math.sqrt(h)
        for done in range(0, self.steps, rows):
            noises = _normals(self.rng, min(rows, self.steps - done) * math.prod(shape), sd)
            for noise in noises.reshape(-1, *shape):
                x = model.move(np, x, noise, h)
        return _joined(x)

    def logG(self, t, xp, x):
        return self.model.log_density(np, self.data[t], _components(x)).astype(np.float64)


def _joined(x):
    return x[0] if len(x) == 1 else np.stack(x).T


def _components(x):
    return (x,) if x.ndim == 1 else tuple(np.ascontiguousarray(x.T))


def _normals(rng, count, sd):
    """Box-Muller in float32: NumPy vectorises it, so it beats `standard_normal`."""
    words = rng.bit_generator.random_raw((count + 1) // 2).view(np.uint32).reshape(2, -1)
    radius, angle = (words >> 8).view(np.int32).astype(np.float32)
    radius = np.sqrt(np.log((radius + 1) * 2.0**-24) * (-2 * sd**2))
    angle *= 2 * math.pi * 2.0**-24
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:count]


def _generator(seed):
    # The library resamples and proposes with NumPy's global generator.
    np.random.seed(seed)  # noqa: NPY002
    return np.random.Generator(np.random.SFC64(seed))


def _filter(model, values, level, particles, ess_threshold, seed):
    fk = Bootstrap(model, values, level, _generator(seed))
    smc = SMC(fk=fk, N=particles, ESSrmin=ess_threshold, collect="off")
    smc.run()
    return float(smc.logLt)


def _chain(model_class, values, level, particles, ess_threshold, iterations, seed):
    # A walk on the logarithms never leaves the support, so each iteration runs a filter.
    laws = {"theta": distributions.Gamma(1.0, 1.0), "sigma": distributions.Gamma(1.0, 2.0)}
    prior = distributions.StructDist({k: distributions.LogD(law) for k, law in laws.items()})
    start = np.zeros(1, prior.dtype)
    for name in laws:
        start[name] = math.log(getattr(model_class, name))
    sampler = mcmc.PMMH(
        niter=iterations,
        ssm_cls=lambda theta, sigma: model_class(math.exp(theta), math.exp(sigma)),
        fk_cls=partial(Bootstrap, level=level, rng=_generator(seed)),
        prior=prior,
        data=values,
        Nx=particles,
        theta0=start,
        rw_cov=0.04 * np.eye(2),
        smc_options={"ESSrmin": ess_threshold},
    )
    sampler.run()
    return sampler.acc_rate, {name: np.exp(sampler.chain.theta[name]).tolist() for name in laws}


def _warm_map(jobs, warm_up):
    """A `map` over as many processes as can be used, each of which has called `warm_up`."""
    workers = min(jobs, int(os.environ["PEER_CORES"]))
    warm_up(0)
    if workers == 1:
        return lambda function, seeds: list(map(function, seeds))
    pool = multiprocessing.Pool(workers, warm_up, (0,))
    atexit.register(pool.terminate)
    pool.map(warm_up, range(4 * workers))
    return pool.map


def warm_filter(model, values, *, level, particles, replicates, ess_threshold):
    """A function from a seed to a list of log-likelihoods, one for each replicate."""
    spread = _warm_map(replicates, partial(_filter, model, values[:3], 0, particles, 1.0))
    one = partial(_filter, model, values, level, particles, ess_threshold)
    return lambda seed: spread(one, range(seed * replicates, (seed + 1) * replicates))


def time_pmmh(
    model_class, values, *, level, particles, iterations, chains=1, ess_threshold=0.5, seed=0
):
    spread = _warm_map(chains, partial(_chain, model_class, values[:3], 0, particles, 1.0, 3))
    one = partial(_chain, model_class, values, level, particles, ess_threshold, iterations)
    start = time.perf_counter()
    acceptance, draws = zip(*spread(one, range(seed * chains, (seed + 1) * chains)), strict=True)
    seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "iterations_per_second": chains * iterations / seconds,
        "acceptance": sum(acceptance) / chains,
        "draws": {name: [chain[name] for chain in draws] for name in draws[0]},
    }
