"""A linear model of a drug, a few subjects who take it, and Kalman's filter for each."""

import dataclasses
import math

import numpy as np
import torch
from torch.distributions import Normal

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array

NAN, STEP = math.nan, 0.5
DEFAULTS = {"rate": 0.6, "sigma": 0.0, "weight": 2.0, "start": 0.3}


class Drug(ml.Diffusion):
    """An event adds a dose to the gut, and scales the plasma. Without `sigma` nothing is random."""

    state_names = ("gut", "plasma", "exposure")
    accumulators = ("exposure",)
    rate, sigma, weight, start = DEFAULTS.values()
    drip = ml.Covariate([-9.0, 9.0], [0.0, 0.0], interpolation="previous")

    def initial(self):
        return 0.0, self.start, 0.1

    def drift(self, t, x):
        gut, plasma = x[..., :1], x[..., 1:2]
        return torch.cat([-gut, gut - self.rate * plasma + self.drip(t), plasma], -1)

    def diffusion(self, t, x):
        return self.sigma * x.new_tensor([0.0, 1.0, 0.3])

    def event(self, t, x, value):
        gut, plasma, exposure = x.unbind(-1)
        return torch.stack(
            [gut + value[0] / self.weight, plasma * value[1] + 0.1 * t, exposure], -1
        )

    def observation(self, t, x):
        return Normal(x[..., 1:], 0.5)


class Uncertain(Drug):
    def initial(self):
        return 0.0, Normal(self.start, 0.4), 0.1


class Still(ml.Diffusion):
    """Only its events move it."""

    def initial(self):
        return 0.0

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return 0.0

    def event(self, t, x, value):
        return x + value

    def observation(self, t, x):
        return Normal(x, 1.0)


def variant(base, **members):
    return type("Variant", (base,), members)


@dataclasses.dataclass(frozen=True)
class Subject:
    """`doses` are `(time, amount, factor)`, and `drip` is the times and values of a held table."""

    times: tuple
    values: tuple
    doses: tuple = ()
    params: dict = dataclasses.field(default_factory=dict)
    drip: tuple | None = None
    t0: float = 0.0

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def events(self):
        return ml.Events([dose[0] for dose in self.doses], [dose[1:] for dose in self.doses])

    def data(self, dtype=torch.float64, **changes):
        params = dict(self.params)
        if self.drip:
            params["drip"] = ml.Covariate(*self.drip, interpolation="previous")
        options = {"t0": self.t0, "step": STEP, "events": self.events(), "params": params}
        values = torch.tensor(self.values, dtype=dtype)
        return ml.Observations(values, self.times, **options | changes)

    def kalman(self, level, reset=(2,), spread=0.0, **params):
        rate, sigma, weight, start = (DEFAULTS | self.params | params).values()
        stops, held = self.drip or ([-math.inf], [0.0])
        sde = oracles.LinearSDE(
            [[-1, 0, 0], [1, -rate, 0], [0, 1, 0]],
            sigma * np.diag([0, 1, 0.3]),
            b=lambda t: [0, held[np.searchsorted(stops, t + 1e-9) - 1], 0],
            H=np.eye(3)[1:],
            R=0.25,
            start=[0, start, 0.1],
            start_covariance=np.diag([0, spread**2, 0]),
        )
        events = [(t, np.diag([1, f, 1]), [dose / weight, 0.1 * t, 0]) for t, dose, f in self.doses]
        grid = {"times": self.times, "t0": self.t0, "step": STEP, "stops": stops}
        return oracles.kalman_with_events(
            sde, np.array(self.values), level, events=events, reset=reset, **grid
        )


# She has doses at the start, between rows, twice at one time, at a row, and at the last row.
ANN = Subject(
    times=(0.5, 1.5, 2.0, 3.0),
    values=((0.9, 0.4), (NAN, NAN), (1.2, 0.9), (1.9, NAN)),
    doses=((0.0, 4, 1), (0.8, 1, 0.5), (0.8, 2, 1.2), (2.0, 3, 0.7), (3.0, 9, 9)),
)
# He is observed before a dose at the start and twice at one time, and has a table of his own.
BOB = Subject(
    times=(1.0, 2.2, 2.2),
    values=((0.2, 0.0), (1.6, 1.3), (1.1, 0.1)),
    doses=((1.0, 6, 0.9), (1.37, 1, 0.6)),
    params={"weight": 3.0, "start": 0.5},
    drip=([1.0, 1.37, 1.6, 1.7, 2.2], [0.1, 0.4, 3.0, 0.0, 0.0]),
    t0=1.0,
)
CAT = Subject(times=(0.7, 4.0), values=((0.3, 0.2), (0.5, 1.0)), drip=([0, 2.9, 4], [0.2, 0.5, 0]))
EVERYONE = ANN, BOB, CAT


def assert_exact(value, exact, tolerance=1e-9):
    np.testing.assert_allclose(as_array(value), exact, rtol=tolerance, atol=tolerance)
