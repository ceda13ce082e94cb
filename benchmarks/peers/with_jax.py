"""A bootstrap filter in float32, compiled as a whole, whose replicates share the cores.

On the CPU most of the time goes to the normal draws, so the filter comes with two generators.
Of JAX's own, Threefry is about three times as fast as "rbg" and "unsafe_rbg". Much faster still is
a keyed hash of the particle's index, with Box-Muller on polynomials, which XLA can vectorise.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def mixed(word):
    """Scramble a word by the finaliser of Appleby's MurmurHash3."""
    word = (word ^ (word >> 16)) * jnp.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * jnp.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def box_muller(a, b):
    """Two normals from two words. The angle covers half a circle, and a spare bit picks which."""
    u, v = (((word >> 9).astype(jnp.int32) + jnp.float32(0.5)) * 2.0**-23 for word in (a, b))
    radius, angle = jnp.sqrt(-2 * jnp.log(u)), math.pi * (v - 0.5)
    sine = cosine = 0.0
    for k in reversed(range(6)):
        sine = sine * angle**2 + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * angle**2 + (-1) ** k / math.factorial(2 * k)
    return jnp.where(b & 1, radius, -radius) * cosine, radius * sine * angle


def normal_pair(index, keys):
    """Draw two normals for each particle, from three random words that all particles share."""
    inner = mixed(index + keys[0])
    return box_muller(mixed(inner ^ keys[1]), mixed(inner + keys[2]))


def systematic(x, weights, uniform):
    """Systematic resampling in O(N), by counting: several times as fast as `searchsorted`."""
    n, cumulative = len(weights), jnp.cumsum(weights)
    ends = jnp.ceil(cumulative * (n / cumulative[-1]) - uniform).astype(jnp.int32)
    ancestors = jnp.cumsum(jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop"))
    return tuple(part.at[ancestors].get(mode="clip") for part in x)


def warm_filter(model, values, *, level, particles, replicates, ess_threshold, own_generator):
    """A compiled function from a seed to a list of log-likelihoods, one for each replicate."""
    steps, values = model.steps * 2**level, jnp.asarray(values, jnp.float32)
    h, shape = model.dt / steps, (model.noises, particles)

    def move(x, normals):
        return model.move(jnp, x, [z * (model.sigma * math.sqrt(h)) for z in normals], h)

    def propagate(x, key):
        if own_generator:
            words = jax.random.bits(key, (max(1, steps // 2), model.noises, 3))
            index = jnp.arange(particles, dtype=jnp.uint32)

            def two_steps(i, x):
                first, second = zip(*(normal_pair(index, keys) for keys in words[i]), strict=True)
                if len(x) == 1 or steps == 1:
                    return move(move(x, first), second) if steps > 1 else move(x, first)

                # XLA would draw the noise and take the first step anew for every component.
                def one_step(j, x):
                    return move(x, [jnp.where(j, b, a) for a, b in zip(first, second, strict=True)])

                return lax.fori_loop(0, 2, one_step, x)

            return lax.fori_loop(0, len(words), two_steps, x)
        # One draw for the whole gap pays only for small clouds.
        if particles * steps <= 2**14:
            normals = jax.random.normal(key, (steps, *shape))
            return lax.fori_loop(0, steps, lambda i, x: move(x, normals[i]), x)
        keys = jax.random.split(key, steps)
        return lax.fori_loop(0, steps, lambda i, x: move(x, jax.random.normal(keys[i], shape)), x)

    def assimilate(cloud, inputs):
        (x, carried), (key, uniform, y) = cloud, inputs
        x = propagate(model.restarted(jnp, x), key)
        log_weights = carried + model.log_density(jnp, y, x)
        top = log_weights.max()
        weights = jnp.exp(log_weights - top)
        total = weights.sum()
        increment = top + jnp.log(total / particles)
        if ess_threshold >= 1:
            return (systematic(x, weights, uniform), carried), increment
        cloud = lax.cond(
            total**2 <= ess_threshold * particles * (weights**2).sum(),
            lambda: (systematic(x, weights, uniform), jnp.zeros_like(weights)),
            lambda: (x, log_weights - increment),
        )
        return cloud, increment

    def increments(key):
        keys = jax.random.split(key, len(values) + 1)
        x = tuple(jnp.full(particles, value, jnp.float32) for value in model.start)
        cloud = (x, jnp.float32(0) if ess_threshold >= 1 else jnp.zeros_like(x[0]))
        inputs = (keys[1:], jax.random.uniform(keys[0], (len(values),)), values)
        return lax.scan(assimilate, cloud, inputs)[1]

    cores = math.gcd(replicates, jax.device_count())

    @jax.pmap
    def batch(seed):
        keys = jax.random.split(jax.random.key(seed), replicates // cores)
        return increments(keys[0])[None] if len(keys) == 1 else jax.vmap(increments)(keys)

    def run(seed):
        found = np.asarray(batch(seed * cores + np.arange(cores)))
        return found.sum(axis=-1, dtype=np.float64).ravel().tolist()

    run(0)
    return run
