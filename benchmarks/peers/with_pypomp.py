"""The cholera model that comes with `pypomp`: its data, and its bootstrap filter."""

import jax
import pypomp


def tables():
    """Return the monthly deaths and the covariates, each with its times."""
    model = pypomp.models.dacca()
    return {
        name: {"time": frame.index.tolist(), **frame.to_dict("list")}
        for name, frame in {"deaths": model.ys, "covariates": model.covars}.items()
    }


def warm_filter(*, particles):
    """Return a compiled function from a seed to a list of one log-likelihood."""
    model = pypomp.models.dacca()

    def run(seed):
        model.pfilter(particles, key=jax.random.key(seed))
        return model.results_history[-1].logLiks.values.ravel().tolist()

    run(0)
    return run
