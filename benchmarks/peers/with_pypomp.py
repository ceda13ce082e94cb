"""The cholera model that comes with `pypomp`: its data, and the methods that run on it."""

import time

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


def warm_gradient(*, particles, discount):
    """Like `warm_filter`, but the function also computes the gradient of MOP-α."""
    model = pypomp.models.dacca()
    names, struct = model.canonical_param_names, model.to_struct()
    natural = model.theta.to_jax_array(names)
    theta = model.par_trans._transform_array(natural, names, direction="to_est")

    @jax.jit
    @jax.value_and_grad
    def both(theta, keys):
        return -pypomp.functional.mop(struct, theta, particles, discount, keys)[0]

    def run(seed):
        value, _ = jax.block_until_ready(both(theta, jax.random.split(jax.random.key(seed), 1)))
        return [float(value)]

    run(0)
    return run


def iterated_filtering(*, start, steps, particles, rounds, cooling, seed):
    """Run IF2 from the values `start`. Return its seconds, and the parameters after each round.

    `steps` holds the random walk's standard deviations, on the scales that the model estimates on.
    The time is without compiling, which a first call of one round is taken to show.
    """
    model = pypomp.models.dacca()
    names = model.canonical_param_names
    own = dict(zip(names, model.theta.to_jax_array(names)[0].tolist(), strict=True))
    walk = pypomp.RWSigma({name: steps.get(name, 0.0) for name in names}).geometric_cooling(cooling)

    def run(count):
        theta, began = pypomp.PompParameters(own | start), time.perf_counter()
        model.mif(particles, count, walk, key=jax.random.key(seed), theta=theta)
        trace = model.results_history[-1].traces()
        return time.perf_counter() - began, {name: trace[name].tolist() for name in start}

    compiling = run(1)[0] - run(1)[0]
    seconds, trace = run(rounds)
    return {"seconds": seconds - compiling, "trace": trace}
