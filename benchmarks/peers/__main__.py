"""The peers' side of `ask`: a request on standard input, the answer on standard output.

Each peer is imported late: `particles` forks workers, which is unsafe once JAX has threads.
"""

import json
import sys
import time

import numpy as np

from .models import MODELS


def timed(run, repeats=3, seed=0, constant=0.0):
    seconds, log_likelihoods = [], []
    for repeat in range(repeats):
        start = time.perf_counter()
        found = run(seed * repeats + repeat)
        seconds.append(time.perf_counter() - start)
        log_likelihoods.append([value + constant for value in found])
    return {"seconds": seconds, "log_likelihoods": log_likelihoods}


def answer(peer, **settings):
    if peer.startswith("pypomp"):
        from . import with_pypomp

        if peer == "pypomp.if2":
            return with_pypomp.iterated_filtering(**settings)
        if peer == "pypomp.gradient":
            return timed(with_pypomp.warm_gradient(**settings))
        is_data = peer == "pypomp.data"
        return with_pypomp.tables() if is_data else timed(with_pypomp.warm_filter(**settings))
    model, values = MODELS[settings.pop("model")], np.array(settings.pop("values"), np.float32)
    if peer == "particles.pmmh":
        from .with_particles import time_pmmh

        return time_pmmh(model, values, **settings)
    if peer == "particles":
        from .with_particles import warm_filter
    elif peer in ("jax", "jax.random"):
        from .with_jax import warm_filter

        settings["own_generator"] = peer == "jax"
    else:
        raise ValueError(f"Unknown peer {peer!r}. See run_peer for the names.")
    repeats, seed = settings.pop("repeats", 3), settings.pop("seed", 0)
    run = warm_filter(model(), values, **{"replicates": 1, "ess_threshold": 0.5, **settings})
    return timed(run, repeats, seed, sum(map(model().log_constant, values.tolist())))


if __name__ == "__main__":
    json.dump(answer(**json.load(sys.stdin)), sys.stdout)
