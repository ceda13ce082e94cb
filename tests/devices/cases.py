"""Small calls of every kind. Each takes a device, and returns the numbers that it gave there."""

import contextlib
import math
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import distributions as laws

import torchmlpf as ml
from torchmlpf.engines.tensor.constants import Constants

NAN, DOUBLE = math.nan, torch.float64
ROWS = [0.3, 1.9, NAN, -0.4]
PAIRS = [[0.3, 0.1], [1.9, NAN], [NAN, NAN], [-0.4, 0.6]]
COMMON = {"seed": 1, "progress": False}
TORCH = {**COMMON, "engine": "torch"}
RAIN = ml.Covariate([-1.0, 0.5, 3.0], [1.0, 2.0, 0.0])
MIXING = np.array([[1.0, 0.2], [0.0, 0.7]])


class Line(ml.Diffusion):
    """Its law is given a plain number, as in the README."""

    theta = 1.0

    def initial(self):
        return torch.tensor([0.5])

    def drift(self, t, x):
        return -self.theta * x

    def diffusion(self, t, x):
        return 1 / (1 + x * x)

    def observation(self, t, x):
        return laws.Normal(x, 1.0)

    def sensor(self, t, x):
        return x


class Plane(Line):
    """Its diffusion is a constant on the host."""

    def initial(self):
        return laws.Normal(torch.zeros(2), 1.0)

    def diffusion(self, t, x):
        return torch.tensor([0.5, 0.3])

    def positions(self):
        return torch.arange(2)


class Constant(Plane):
    """It brings constants to the device in each of the usual ways."""

    def drift(self, t, x):
        turned = x[..., [1, 0]] @ torch.as_tensor(MIXING, dtype=x.dtype, device=x.device)
        return RAIN(t) * x.new_tensor([0.1, 0.2]) - self.theta * turned

    def observation(self, t, x):
        return laws.StudentT(4.0, x, torch.tensor([1.0, 2.0]).to(x))


class Changing(Plane):
    """It writes into a constant on the device, and changes one on the host behind torch's back."""

    scales = (np.ones(2),)

    def drift(self, t, x):
        return x.new_tensor([0.1, 0.2]).add_(1.0) - x

    def diffusion(self, t, x):
        self.scales[0][0] = 1.0 + float(t)
        return torch.from_numpy(self.scales[0])


class Rooted(Line):
    """Its law is NaN at some of the particles."""

    def observation(self, t, x):
        return laws.Normal(self.theta * (x + 0.3).sqrt(), 1.0)


class Jumping(ml.LevySDE):
    theta = 0.3
    measure = ml.TruncatedStable(0.5)
    initial, observation = Line.initial, Line.observation

    def jump(self, t, x):
        return self.theta * x


class Dosed(Plane):
    """Each series brings its own doses, weight and rain."""

    accumulators, weight, rain = (1,), 1.0, RAIN

    def initial(self):
        return 0.5, laws.Normal(self.theta, 1.0)

    def drift(self, t, x):
        return self.rain(t) - self.theta * x

    def event(self, t, x, value):
        return x + value * x.new_tensor([1.0, 0.0]) / self.weight


def variant(base, **members):
    return type("Variant", (base,), members)()


def observing(law):
    return variant(Plane, observation=lambda self, t, x: law(x))


def rows(device, values=ROWS, dtype=DOUBLE):
    return ml.Observations(torch.tensor(values, dtype=dtype, device=device), dt=0.5)


def path(device):
    return ml.ObservedPath(torch.linspace(0, 3, 9, dtype=DOUBLE).sin().to(device), dt=0.25)


def subjects(device):
    """Their events and params are on the host, wherever their rows are."""
    values = torch.tensor(PAIRS, dtype=DOUBLE, device=device)
    own = {"weight": torch.tensor(2.0), "rain": ml.Covariate([0.0, 1.0], [0.5, 1.5])}
    return [
        ml.Observations(values[:3], dt=0.5, events=ml.Events([0.0, 0.7], [1.0, -2.0])),
        ml.Observations(values[:2], dt=0.5, events=ml.Events([0.5], [3.0]), params=own),
    ]


def numbers(result):
    """Collect a result's tensors by name, with those of its errors."""
    names = (
        "log_likelihood mean variance quantiles covariance value states observations paths".split()
    )
    found = {name: getattr(result, name, None) for name in names}
    for kind in ("stderr", "bias"):
        error = getattr(result, kind, None)
        found[kind] = error if isinstance(error, torch.Tensor) else getattr(error, "mean", None)
    return {name: value for name, value in found.items() if isinstance(value, torch.Tensor)}


def call(function, model, data=rows, **options):
    return lambda device: numbers(function(model, data(device), **options))


def gradient(function, model, data=rows, **options):
    def case(device):
        theta = torch.nn.Parameter(torch.tensor(0.8, dtype=DOUBLE, device=device))
        value = function(model(theta=theta), data(device), **options)
        value = getattr(value, "log_likelihood", value)
        value.sum().backward()
        return {"value": value, "gradient": theta.grad}

    return case


def on_model(function, model, *arguments, **options):
    return lambda device: numbers(
        function(model().to(device), *arguments, dtype=DOUBLE, **TORCH, **options)
    )


def likelihood(model, data, **options):
    return ml.Likelihood(model, particles=24, seed=1, engine="torch", **options)(data)


def online(device):
    stream = ml.OnlineFilter(Line().to(device), 1, 24, quantiles=0.3, dtype=DOUBLE, seed=1)
    for row, y in enumerate(rows(device).values[:3], 1):
        stream.update(row / 2, y)
    return numbers(stream)


def chain(function, device, **options):
    prior, data = {"theta": laws.LogNormal(0.0, 0.3)}, rows(device, ROWS[:2])
    sizes = {"particles": 16, "samples": 4, "warmup": 2, "chains": 2}
    result = function(Line(), data, prior, **sizes, **TORCH, **options)
    return {name: torch.as_tensor(mean) for name, mean in result.mean.items()}


def unkept(case):
    """Run a case as it would run if no constant were kept."""

    def changed(device):
        with mock.patch.object(Constants, "kept", lambda self: contextlib.nullcontext()):
            return case(device)

    return changed


single = partial(ml.particle_filter, level=1, particles=24, ess_threshold=0.9, **TORCH)
ladder = partial(ml.multilevel_filter, levels=1, particles=24, replicates=2, **TORCH)
unbiased = partial(ml.unbiased_filter, samples=8, particles=16, max_level=1, **TORCH)
ensemble = partial(ml.enkf, level=1, particles=12, replicates=2, **COMMON)
ensembles = partial(ml.multilevel_enkf, levels=1, particles=12, replicates=2, **COMMON)
pairs, short = partial(rows, values=PAIRS), partial(rows, values=ROWS[:2])
counts = partial(rows, values=[[1.0, 0.0], [2.0, NAN]])
EYE = torch.eye(2)

CASES = {
    "systematic": call(single, Line()),
    "stratified": call(single, Line(), resampling="stratified"),
    "multinomial": call(single, Line(), resampling="multinomial", scheme="milstein"),
    "float32": call(single, Line(), partial(rows, dtype=torch.float32)),
    "batch": call(single, Line(), lambda d: [rows(d), short(d)], params={"theta": [0.5, 2.0]}),
    "constant diffusion": call(single, Plane(), pairs),
    "constants": call(single, Constant(), pairs, params={"theta": [0.5, 2.0]}),
    "changing constants": call(single, Changing(), pairs),
    "binomial": call(single, observing(lambda x: laws.Binomial(5, logits=x)), counts),
    "cholesky factor": call(
        single, observing(lambda x: laws.MultivariateNormal(x, scale_tril=EYE.to(x))), pairs
    ),
    "covariance": call(single, observing(lambda x: laws.MultivariateNormal(x, EYE.to(x))), pairs),
    "potential": call(
        single,
        variant(Line, log_potential=lambda _, t, was, x, y: laws.Uniform(x - 2, 2.5).log_prob(y)),
    ),
    "maximal": call(ladder, Line(), coupling="maximal", ess_threshold=1),
    "sorted": call(ladder, Line(), coupling="sorted", ess_threshold=1),
    "hilbert": call(ladder, Plane(), partial(rows, values=PAIRS[:2]), coupling="sorted"),
    "guided": call(ladder, Plane(), pairs, proposal="guided"),
    "events": call(ladder, Dosed(), subjects),
    "gradient with events": gradient(likelihood, Dosed, subjects, level=0),
    "rmse": call(ml.multilevel_filter, Line(), short, rmse=0.3, **TORCH),
    "smoothing": call(
        ladder, Line(), lag=1, quantiles=[0.13, 0.71], functional=lambda x: x * x.new_tensor(2.0)
    ),
    "smooth": call(
        partial(ml.smooth, level=0, particles=24, replicates=2, paths=3, proposal="bootstrap"),
        Line(),
        **TORCH,
    ),
    "path": call(ladder, Line(), path),
    "pure jumps": call(single, Jumping(), short),
    "normal jumps": call(ladder, ml.models.Merton(noise=1.0), short),
    "jumps with a law on the host": call(
        single, Jumping(measure=ml.CompoundPoisson(1.0, laws.Normal(0.0, 0.3))), short
    ),
    "sampled jumps": call(
        single, Jumping(measure=ml.CompoundPoisson(1.0, laws.Gamma(2.0, 3.0))), short
    ),
    "online": online,
    "unbiased": call(unbiased, Line(), path),
    "enkf": call(ensemble, Plane(), pairs, localisation=2.0, inflation=1.1, covariance=True),
    "multilevel enkf": call(ensembles, Line()),
    "expectation": on_model(ml.expectation, Line, levels=2, particles=24),
    "barrier": on_model(ml.barrier_option, Line, 0.1, 3.0, -3.0, dates=2, levels=1, particles=24),
    "simulate": on_model(ml.simulate, Line, [1.0, 2.0], 1, path=True),
    "pmmh": partial(chain, ml.pmmh, level=0, functional=lambda _, path: path[-1]),
    "multilevel pmmh": partial(chain, ml.multilevel_pmmh, levels=1),
    "gradient": gradient(likelihood, Line, level=1, scheme="milstein", discount=0.9),
    "gradient of a pair": gradient(likelihood, Plane, pairs, levels=1, ess_threshold=1),
    "gradient of a path": gradient(single, Line, path),
    "gradient with jumps": gradient(single, Jumping, short, level=0),
    "gradient over a missing row": gradient(ladder, Rooted, lambda d: [rows(d), short(d)]),
    "constant sensor": call(single, variant(Line, sensor=lambda _, t, x: torch.ones(1)), path),
    "constant potential": call(single, variant(Line, log_potential=lambda *_: torch.tensor(0.5))),
    "gradient of enkf": gradient(ensemble, Line),
    "number not kept": unkept(call(single, Line())),
    "diffusion not kept": unkept(call(single, Plane(), pairs)),
}
