"""The peers' side of `run_peer`: a request on standard input, the answer on standard output."""

import json
import sys
import time

from .models import MODELS


def time_filter(peer, model, values, *, repeats=3, seed=0, **settings):
    settings = {"replicates": 1, "ess_threshold": 0.5, **settings}
    # Imported late: `particles` forks workers, which is unsafe once JAX has started its threads.
    if peer == "particles":
        from .with_particles import warm_filter
    elif peer in ("jax", "jax.random"):
        from .with_jax import warm_filter

        settings["own_generator"] = peer == "jax"
    else:
        raise ValueError(f"Unknown peer {peer!r}. See run_peer for the names.")
    run, seconds, log_likelihoods = warm_filter(model, values, **settings), [], []
    for repeat in range(repeats):
        start = time.perf_counter()
        log_likelihoods.append(run(seed * repeats + repeat))
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "log_likelihoods": log_likelihoods}


if __name__ == "__main__":
    request = json.load(sys.stdin)
    peer, model = request.pop("peer"), MODELS[request.pop("model")]
    if peer == "particles.pmmh":
        from .with_particles import time_pmmh

        json.dump(time_pmmh(model, **request), sys.stdout)
    else:
        json.dump(time_filter(peer, model(), **request), sys.stdout)
