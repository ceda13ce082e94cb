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
