"""A bootstrap filter in float32 under one `jit`, with replicates under `vmap`.

On the CPU most of the time goes to the normal draws, so the filter comes with two generators.
Of JAX's own, Threefry is about three times as fast as "rbg" and "unsafe_rbg". Faster still is the
same Threefry written out, with Box-Muller on polynomials, which XLA can vectorise.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def threefry(key, a, b):
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw), of the counters `a` and `b`."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for i in range(1, 6):
        for shift in (13, 15, 26, 6) if i % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + keys[i % 3], b + keys[(i + 1) % 3] + jnp.uint32(i)
    return a, b


def box_muller(a, b):
    """Two normals from two words. The angle covers half a circle, and a spare bit picks which."""
    u, v = (((word >> 9).astype(jnp.int32) + jnp.float32(0.5)) * 2.0**-23 for word in (a, b))
    radius, angle = jnp.sqrt(-2 * jnp.log(u)), math.pi * (v - 0.5)
    sine = cosine = 0.0
    for k in reversed(range(6)):
        sine = sine * angle**2 + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * angle**2 + (-1) ** k / math.factorial(2 * k)
    return jnp.where(b & 1, radius, -radius) * cosine, radius * sine * angle


def systematic(x, weights, uniform):
    """Systematic resampling in O(N), by counting: several times as fast as `searchsorted`."""
    n, cumulative = len(x), jnp.cumsum(weights)
    ends = jnp.ceil(cumulative * (n / cumulative[-1]) - uniform).astype(jnp.int32)
    ancestors = jnp.cumsum(jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop"))
    return x.at[ancestors].get(mode="clip")


def warm_filter(model, values, *, level, particles, replicates, ess_threshold, own_generator):
    """A compiled function from a seed to a list of log-likelihoods, one for each replicate."""
    steps, values = 2**level, jnp.asarray(values, jnp.float32)
    h = model.dt / steps

    def move(x, normal):
        return model.move(jnp, x, normal * (model.sigma * math.sqrt(h)), h)

    def propagate(x, key):
        if own_generator:
            words, index = jax.random.key_data(key), jnp.arange(particles, dtype=jnp.uint32)

            def two_steps(i, x):
                first, second = box_muller(*threefry(words, index, jnp.uint32(i)))
                return move(move(x, first), second) if steps > 1 else move(x, first)

            return lax.fori_loop(0, max(1, steps // 2), two_steps, x)
        # One draw for the whole gap pays only for small clouds.
        if particles * steps <= 2**14:
            normals = jax.random.normal(key, (steps, particles))
            return lax.fori_loop(0, steps, lambda i, x: move(x, normals[i]), x)
        keys = jax.random.split(key, steps)
        return lax.fori_loop(0, steps, lambda i, x: move(x, jax.random.normal(keys[i], x.shape)), x)

    def assimilate(cloud, inputs):
        (x, carried), (key, uniform, y) = cloud, inputs
        x = propagate(x, key)
        log_weights = carried + model.log_density(jnp, y, x)
        top = log_weights.max()
        weights = jnp.exp(log_weights - top)
        total = weights.sum()
        increment = top + jnp.log(total / particles)
        if ess_threshold >= 1:
            return (systematic(x, weights, uniform), carried), increment
        cloud = lax.cond(
            total**2 <= ess_threshold * particles * (weights**2).sum(),
            lambda: (systematic(x, weights, uniform), jnp.zeros_like(x)),
            lambda: (x, log_weights - increment),
        )
        return cloud, increment

    def increments(key, values):
        keys = jax.random.split(key, len(values) + 1)
        x = jnp.full(particles, model.start, jnp.float32)
        cloud = (x, jnp.float32(0) if ess_threshold >= 1 else jnp.zeros_like(x))
        inputs = (keys[1:], jax.random.uniform(keys[0], values.shape), values)
        return lax.scan(assimilate, cloud, inputs)[1]

    @jax.jit
    def batch(seed, values):
        keys = jax.random.split(jax.random.key(seed), replicates)
        if replicates == 1:
            return increments(keys[0], values)[None]
        return jax.vmap(increments, (0, None))(keys, values)

    def run(seed):
        return np.asarray(batch(seed, values)).sum(axis=1, dtype=np.float64).tolist()

    run(0)
    return run
