"""Models for the guided filter, each with data and an oracle that shares no code with it."""

import functools
import math

import numpy as np
import torch
from scipy import stats
from torch.distributions import Normal, Poisson, StudentT

import torchmlpf as ml
from tests import oracles


def model_of(start, drift, diffusion, observation=None, **more):
    """Make a model of functions of the state alone."""
    members = {
        "initial": lambda self: start,
        "drift": lambda self, t, x: drift(x),
        "diffusion": lambda self, t, x: diffusion(x),
    }
    if observation is not None:
        members["observation"] = lambda self, t, x: observation(x)
    return type("Model", (ml.Diffusion,), members | more)()


def path_of(start, drift, diffusion, rows, dt, seed, substeps=64):
    """Simulate a scalar diffusion at the times of the rows, and return the generator too."""
    rng, x, found = np.random.default_rng(seed), np.float64(start), []
    for _ in range(rows):
        for z in rng.standard_normal(substeps):
            x = x + drift(x) * dt / substeps + diffusion(x) * math.sqrt(dt / substeps) * z
        found.append(x)
    return np.array(found), rng


class Scalar:
    """A scalar model, data that were drawn from it, and its grid filter."""

    def __init__(self, start, drift, diffusion, law, log_density, draw, grid, rows, dt=0.5, seed=0):
        self.model = model_of(start, drift, diffusion, law)
        path, rng = path_of(start, drift, diffusion, rows, dt, seed)
        self.values = draw(rng, path).astype(np.float32).astype(float)
        self.data = ml.Observations(self.values.astype(np.float32), dt=dt)
        self.oracle = functools.cache(
            functools.partial(
                oracles.grid_filter, drift, diffusion, log_density, self.values,
                start=start, grid=grid, dt=dt,
            )
        )  # fmt: skip


def root(x):
    return x.clip(0) ** 0.5


@functools.cache
def counts():
    """A square-root diffusion that comes near zero, seen through Poisson counts."""
    return Scalar(
        2.0, lambda x: 1.5 * (3 - x), lambda x: 1.2 * root(x),
        lambda x: Poisson(4 * x.clamp(min=0) + 0.1),
        lambda y, x: stats.poisson.logpmf(y, 4 * x.clip(0) + 0.1),
        lambda rng, x: rng.poisson(4 * x.clip(0) + 0.1),
        np.linspace(-3, 22, 400), rows=10,
    )  # fmt: skip


@functools.cache
def two_wells():
    """The data tell the distance from zero, and hardly the side."""
    return Scalar(
        0.0, lambda x: 2 * x * (1 - x * x), lambda x: 0.7,
        lambda x: Normal(x * x + 0.03 * x, 0.2),
        lambda y, x: stats.norm.logpdf(y, x * x + 0.03 * x, 0.2),
        lambda rng, x: rng.normal(x * x + 0.03 * x, 0.2),
        np.linspace(-2.8, 2.8, 250), rows=12,
    )  # fmt: skip


@functools.cache
def heavy_tails():
    return Scalar(
        0.0, lambda x: -x, lambda x: 0.8,
        lambda x: StudentT(2.0, x, 0.1),
        lambda y, x: stats.t.logpdf(y, 2, x, 0.1),
        lambda rng, x: x + 0.1 * rng.standard_t(2, len(x)),
        np.linspace(-4, 4, 400), rows=20,
    )  # fmt: skip


SPRING = np.array([[0.0, 1.0], [-1.0, -0.4]])


def spring(noise, start=(1.0, 0.0), **more):
    """An oscillator whose noise drives the velocity alone, and whose position is observed."""
    matrix = torch.tensor(SPRING)
    law = more.pop("law", lambda x: Normal(x[..., 0], noise))
    drift, scale = (lambda x: x @ matrix.T.to(x)), (lambda x: x.new_tensor([0.0, 0.7]))
    return model_of(start, drift, scale, law, **more)


def spring_oracle(noise, **more):
    settings = {"H": [[1.0, 0.0]], "R": noise**2, "start": [1.0, 0.0]} | more
    return oracles.LinearSDE(SPRING, np.diag([0.0, 0.7]), **settings)


def drawn_from(linear, times, seed=0, t0=0.0):
    """Draw rows from a `LinearSDE`, rounded to float32 so that any run sees the same ones."""
    rng, rows = np.random.default_rng(seed), []
    x = rng.multivariate_normal(linear.start, linear.start_covariance)
    for gap in np.diff(times, prepend=t0):
        F, c, Q = linear.transition(0.0, gap, None)
        x = rng.multivariate_normal(F @ x + c, Q)
        rows.append(rng.multivariate_normal(linear.H @ x, linear.R))
    return np.array(rows).astype(np.float32).astype(float)


def guided(model, data, level, particles, replicates, **options):
    options = {"proposal": "guided", "seed": 0} | options
    return ml.particle_filter(model, data, level, particles, replicates=replicates, **options)


def assert_value(result, exact, most_stderr, slack=1e-4):
    """The estimate is right within its error, and that error shows that the guide is a good one."""
    stderr = result.stderr.log_likelihood
    assert stderr.max() < most_stderr
    assert (abs(result.log_likelihood.detach() - torch.as_tensor(exact)) < 4 * stderr + slack).all()
