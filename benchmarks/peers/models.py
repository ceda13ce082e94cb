"""The peers' models, for `xp` either NumPy or `jax.numpy`.

A state `x` is a tuple with an array for each component, and so is its `noise`. `move` is an Euler
step of length `h` in as few array operations as it allows: the noise is already multiplied by
`sigma sqrt(h)`. A row `y` is a vector.
"""

import math
from dataclasses import dataclass


class Model:
    """Level 0 takes `steps` steps from one row to the next, which are `dt` apart."""

    noises, steps, accumulators = 1, 1, ()

    def log_constant(self, y):
        """Return the part of a row's log-density that `log_density` leaves out."""
        return 0.0

    def restarted(self, xp, x):
        return tuple(xp.zeros_like(v) if i in self.accumulators else v for i, v in enumerate(x))


class SeenWithNoise(Model):
    """A row holds the first components, each with Gaussian noise of size `noise`."""

    def log_density(self, xp, y, x):
        squares = [(x[i] - y[i]) ** 2 for i in range(len(y))]
        return sum(squares[1:], squares[0]) * (-0.5 / self.noise**2)

    def log_constant(self, y):
        return -0.5 * len(y) * math.log(2 * math.pi * self.noise**2)


@dataclass
class OU(SeenWithNoise):
    theta: float = 1.0
    sigma: float = 0.5
    start, dt, noise = (0.0,), 0.5, math.sqrt(0.2)

    def move(self, xp, x, noise, h):
        return (x[0] * (1 - self.theta * h) + noise[0],)


@dataclass
class NLM(Model):
    theta: float = 1.0
    sigma: float = 1.0
    start, dt = (0.0,), 0.5

    def move(self, xp, x, noise, h):
        return (x[0] * (1 - self.theta * h) + noise[0] / xp.sqrt(1 + x[0] * x[0]),)

    def log_density(self, xp, y, x):
        return xp.abs(x[0] - y[0]) * (-1 / math.sqrt(0.1))

    def log_constant(self, y):
        return -math.log(2 * math.sqrt(0.1))


class TBill(SeenWithNoise):
    start, dt, sigma, noise = (2.8,), 0.25, 0.7, 1.0

    def move(self, xp, x, noise, h):
        return (x[0] * (1 - 0.2 * h) + 0.2 * 5.0 * h + noise[0] * xp.sqrt(xp.maximum(x[0], 0)),)


class LynxHare(SeenWithNoise):
    start, dt, sigma, noise, noises = (math.log(30), math.log(4)), 1.0, 0.15, 0.1, 2

    def move(self, xp, x, noise, h):
        u, v = x
        return (
            u + (0.55 * h - 0.028 * h * xp.exp(v) + noise[0]),
            v + (0.024 * h * xp.exp(u) - 0.8 * h + noise[1]),
        )


class Flu(Model):
    start, dt, sigma, noises = (762.0, 1.0), 1.0, 1.0, 2
    contact, recovery, counted, share = 1.85 / 763, 0.48, 1, 1.0

    def move(self, xp, x, noise, h):
        sick = xp.maximum(x[1], 0)
        rates = self.contact * xp.maximum(x[0], 0) * sick, self.recovery * sick
        infected, recovered = (r * h + xp.sqrt(r) * z for r, z in zip(rates, noise, strict=True))
        return x[0] - infected, x[1] + (infected - recovered), *(c + infected for c in x[2:])

    def log_density(self, xp, y, x):
        mean = self.share * xp.maximum(x[self.counted], 0) + 0.1
        return y[0] * xp.log(mean) - mean

    def log_constant(self, y):
        return -math.lgamma(y[0] + 1)


class Outbreak(Flu):
    start, accumulators = (19950.0, 50.0, 0.0), (2,)
    contact, recovery, counted, share = 1.4 / 20000, 0.8, 2, 0.3


class Neuron(SeenWithNoise):
    start, dt, sigma, noise = (-0.9, -0.5), 0.1, 0.3, 0.02

    def move(self, xp, x, noise, h):
        v, u = x
        return v + (v - v * v * v - u) * (h / 0.1), u + ((1.5 * v - u + 0.8) * h + noise[0])


class Lorenz(SeenWithNoise):
    start, dt, sigma, noise, noises, steps = (1.5, -1.5, 25.0), 0.1, 2.0, 1.0, 3, 2

    def move(self, xp, x, noise, h):
        u, v, w = x
        return (
            u + ((v - u) * (10 * h) + noise[0]),
            v + ((u * (28 - w) - v) * h + noise[1]),
            w + ((u * v - 8 / 3 * w) * h + noise[2]),
        )


MODELS = {
    "ou": OU,
    "nlm": NLM,
    "tbill": TBill,
    "lynx_hare": LynxHare,
    "flu": Flu,
    "outbreak": Outbreak,
    "neuron": Neuron,
    "lorenz": Lorenz,
}
