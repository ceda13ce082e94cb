"""Pickles a model, data or a result of every kind, with what its public attributes held.

Run it with a release on the path, to make that release's file for `test_releases.py`:

    PYTHONPATH=CHECKOUT python tests/stored/write.py tests/stored/COMMIT.xz

Checkpoints and the states of online filters are among the objects, as dictionaries.
"""

import dataclasses
import functools
import io
import lzma
import math
import pickle
import sys
import tempfile
import warnings
from collections.abc import Mapping

import numpy as np
import pandas
import torch
from torch import distributions as laws

import torchmlpf as ml

ROWS = [0.3, 0.9, math.nan, -0.4]
OU = ml.models.OrnsteinUhlenbeck
SMALL = {"particles": 16, "seed": 0}
PRIOR = {"theta": laws.LogNormal(0.0, 0.3)}


class Forced(OU):
    """A user's model, with a covariate and a number that its constructor works out."""

    rain = ml.Covariate([-9.0, 0.6, 9.0], [1.0, 2.0, 0.0], interpolation="previous")

    def __init__(self, **parameters):
        super().__init__(**parameters)
        self.floor = self.sigma / 2

    def drift(self, t, x):
        return self.rain(t) - self.theta * x - self.floor

    def sensor(self, t, x):
        return x


class Shaken(ml.models.Merton):
    """A user's model with jumps, whose drift reads the time."""

    def drift(self, t, x):
        return t.sin() * x


class Drawn(OU):
    def initial(self):
        return laws.Normal(torch.zeros(2), self.sigma)


class Counted(OU):
    accumulators = (0,)

    def event(self, t, x, value):
        return x + value


class Sde(torch.nn.Module):
    noise_type, sde_type = "diagonal", "stratonovich"

    def f(self, t, y):
        return -y

    def g(self, t, y):
        return 0.3 * y.cos()

    def seen(self, t, x):
        return laws.Normal(x, 0.5)


def squares(x):
    return x.square()


# A pickle names these by `__main__`, as it does whatever a user's script defines.
USERS = Forced, Shaken, Drawn, Counted, Sde, squares


def saved(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def chains(name, path, samples):
    """Run or resume the chains whose checkpoint has this name."""
    options = {"samples": samples, "warmup": 4, "chains": 2, "checkpoint": path, **SMALL}
    if name == "checkpoint":
        data = ml.Observations(ROWS, dt=0.5)
        return ml.multilevel_pmmh(OU(), data, PRIOR, 1, engine="torch", **options)
    data = ml.Observations(ROWS, dt=0.5, events=ml.Events([0.0, 0.7], [1.0, 2.0]))
    return ml.pmmh(Counted(), data, PRIOR, 1, proposal="guided", engine="torch", **options)


def checkpoint(name):
    with tempfile.TemporaryDirectory() as folder:
        chains(name, f"{folder}/run.pt", 8)
        return name, torch.load(f"{folder}/run.pt", weights_only=True)


def stream(name):
    """Make the online filter of this name, and give it a row."""
    if name == "online":
        online = ml.OnlineFilter(OU(), 2, replicates=2, **SMALL)
    elif name == "online options":
        params = {"theta": torch.tensor([0.5, 2.0])}
        options = {"coupling": "sorted", "resampling": "stratified", "scheme": "milstein"}
        summaries = {"functional": squares, "quantiles": [0.1, 0.9], "dtype": torch.float64}
        online = ml.OnlineFilter(OU(), 1, params=params, **options, **summaries, **SMALL)
    else:
        online = ml.OnlineFilter(Counted(), 1, events=ml.Events([0.2, 0.7], [1.0, 2.0]), **SMALL)
    online.update(0.5, 0.3)
    return online


def public(value, depth=0):
    """Return all that a user can read of an object, as dictionaries, lists, arrays and numbers."""
    if isinstance(value, torch.Tensor):
        return value.detach().numpy()
    if isinstance(value, Mapping):
        return {key: public(part, depth) for key, part in value.items()}
    if isinstance(value, (list, tuple, range)):
        return [public(part, depth) for part in value]
    if isinstance(value, pandas.Index):
        return list(map(str, value))
    if isinstance(value, torch.nn.Module):
        return public(value.state_dict())
    if isinstance(value, laws.Distribution):
        return repr(value)
    if not type(value).__module__.startswith("torchmlpf"):
        return value
    lazy = (property, functools.cached_property)
    names = [name for name in dir(type(value)) if isinstance(getattr(type(value), name), lazy)]
    is_record = dataclasses.is_dataclass(value)
    names += [field.name for field in dataclasses.fields(value)] if is_record else list(vars(value))
    # The samples of an unbiased filter keep no cloud.
    hidden = ("_", "cloud") if depth and hasattr(value, "estimator") else "_"
    return {n: public(getattr(value, n), depth + 1) for n in names if not n.startswith(hidden)}


def objects():
    """Yield each object by name. The later ones need names that the first release lacked."""
    data = ml.Observations(ROWS, dt=0.5)
    days = pandas.date_range("2024-01-01", periods=4, tz="Europe/Paris")
    dated = ml.Observations(pandas.Series(ROWS, days, name="level"), unit="1D")
    pairs = ml.Observations([[0.3, 0.1], [0.9, math.nan], [-0.4, 0.6]], dt=0.5)
    path = ml.ObservedPath(torch.linspace(0, 3, 9).sin(), dt=0.25)
    rain = ml.Covariate([-1.0, 0.5, 3.0], [1.0, 2.0, 0.0], interpolation="previous")
    yield from {"data": data, "dated": dated, "path": path, "covariate": rain}.items()
    for name in ml.models.__all__:
        if name[0].isupper():
            yield f"model {name}", getattr(ml.models, name)()
    yield "model learned", OU(theta=torch.nn.Parameter(torch.tensor(0.7)))
    yield "model forced", Forced()
    yield "model measure", ml.models.StableExponential(measure=ml.TruncatedStable(0.7))
    yield "model torchsde", ml.from_torchsde(sde := Sde(), [0.1], sde.seen)
    yield "unobserved", ml.from_torchsde(sde, laws.Normal(torch.zeros(1), 1.0))
    yield "tempered", ml.TemperedStable(0.5, 1.0)
    yield "poisson", ml.CompoundPoisson(2.0, laws.Normal(0.0, 0.3))
    yield "likelihood", ml.Likelihood(OU(), 1, **SMALL)
    for name in ("online", "online options"):
        yield from {name: stream(name), f"state of {name}": stream(name).state_dict()}.items()
    yield checkpoint("checkpoint")

    ladder = functools.partial(ml.multilevel_filter, levels=2, replicates=2, **SMALL)
    yield "filter", ml.particle_filter(OU(), dated, 1, engine="torch", **SMALL)
    yield "ladder", ladder(OU(), data, lag=1, quantiles=[0.1, 0.9], coupling="sorted")
    yield "batch", ladder(OU(), [data, dated], params={"theta": torch.tensor([0.5, 2.0])})
    yield "filter of a path", ladder(Forced(), path)
    yield "request", ml.multilevel_filter(OU(), data, rmse=0.3, seed=0)
    yield "replicates", ladder(OU(), data).replicates
    yield "cloud", ladder(OU(), data).cloud
    yield "signed", ladder(OU(), data).unbiased_likelihood
    yield "unbiased", ml.unbiased_filter(OU(), data, samples=8, max_level=2, **SMALL)
    once = {"estimator": "single_term", "samples": 8, "max_level": 2}
    yield "single term", ml.unbiased_filter(OU(), data, **once, **SMALL)
    yield "unbiased batch", ml.unbiased_filter(OU(), [data, dated], **once, **SMALL)
    yield "unbiased path", ml.unbiased_filter(Forced(), path, samples=8, **SMALL)
    plane = OU(x0=torch.zeros(2))
    yield "enkf", ml.enkf(plane, pairs, 1, replicates=2, inflation=1.1, **SMALL)
    yield "enkf ladder", ml.multilevel_enkf(plane, pairs, 2, replicates=2, **SMALL)
    ring, around = ml.models.Lorenz96(dim=4), torch.ones(2, 4)
    yield (
        "enkf localised",
        ml.enkf(ring, ml.Observations(around, dt=0.05), 1, localisation=2, **SMALL),
    )
    learning = OU(x0=torch.zeros(2), theta=torch.nn.Parameter(torch.tensor(0.7)))
    yield "enkf learning", ml.enkf(learning, pairs, 1, scheme="milstein", **SMALL)
    yield "enkf jumps", ml.enkf(ml.models.Merton(x0=torch.ones(2)), pairs, 1, **SMALL)
    yield "enkf pure jumps", ml.enkf(ml.models.StableExponential(x0=[1, 2]), pairs, 1, **SMALL)
    yield "enkf shaken", ml.enkf(Shaken(x0=torch.ones(2)), pairs, 1, **SMALL)
    rows = {"sigma": torch.linspace(0.5, 1.0, 5)}
    yield "enkf random start", ml.enkf(Drawn(), pairs, 1, 10, params=rows, seed=0)
    forced = Forced(x0=torch.zeros(2))
    yield "enkf forced", ml.enkf(forced, [pairs, pairs], 1, functional=squares, **SMALL)
    yield "price", ml.barrier_option(OU(), 0.1, 3.0, -3.0, dates=2, levels=1, **SMALL)
    yield "estimate", ml.expectation(OU(), levels=2, replicates=2, **SMALL)
    yield "convergence", ml.convergence(OU(), data, 3, replicates=4, **SMALL)
    yield "simulation", ml.simulate(OU(), [1.0, 2.0], 1, seed=0)
    short = {"samples": 8, "warmup": 4, "chains": 2}
    yield "posterior", ml.pmmh(OU(), data, PRIOR, 1, **short, **SMALL)
    posterior = ml.multilevel_pmmh(OU(), data, PRIOR, 2, **short, **SMALL)
    yield from {"posterior ladder": posterior, "summary": posterior.summary()}.items()
    if not hasattr(ml, "fit"):
        return

    doses = ml.Events([0.0, 0.7], [1.0, 2.0])
    yield "subject", ml.Observations(ROWS, dt=0.5, events=doses, params={"rain": rain, "mu": 1.0})
    own = {"events": doses, "params": {"noise": 2.0}}
    subjects = [ml.Observations([1.0, 2.0], dt=0.5, **own)] * 2
    yield "enkf doses", ml.enkf(ml.models.OralDose(), subjects, 1, **SMALL)
    own = [ml.Observations(pairs.values, dt=0.5, params={"rain": rain})] * 2
    yield "enkf own covariates", ml.enkf(forced, own, 1, **SMALL)
    name = "online events"
    yield from {name: stream(name), f"state of {name}": stream(name).state_dict()}.items()
    yield checkpoint("checkpoint guided")
    yield "censored", ml.Censored(laws.Normal(0.0, 1.0), 0.0)
    yield "exact", ml.Exact(torch.zeros(1))
    yield "guided", ladder(OU(), data, proposal="guided")
    yield "unbiased guided", ml.unbiased_filter(OU(), data, proposal="guided", **once, **SMALL)
    yield "platen", ladder(OU(), data, scheme="platen", resampling="stratified")
    yield "entry", ladder(OU(), [data, dated], scheme="milstein", resampling="multinomial")[1]
    yield "smoothed", ml.smooth(OU(), data, 1, paths=3, replicates=2, **SMALL)
    yield "check", ml.check_fit(OU(), data, 1, **SMALL)
    longer = ml.Observations(np.sin(np.arange(12.0)), dt=0.5)
    for proposal, level in (("bootstrap", None), ("guided", 1)):
        free = {"mu": (None, None), "sigma": (0, None)}
        fit = ml.fit(OU(), longer, free, tolerance=0.5, level=level, proposal=proposal, seed=0)
        yield f"fit {proposal}", fit
    yield from {"profile": fit.profile("mu"), "fit summary": fit.summary()}.items()


def forms(value):
    """Return an object's pickle, the view of it, and its `torch.save` file once it has been used.

    The first leaves to the reader what is computed on demand, and the last holds any caches.
    """
    pickled, view = pickle.dumps(value, 4), public(value)
    repr(value)
    return pickled, view, saved(value)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.FilterWarning)  # The clouds and the chains are tiny.
    written = {name: forms(value) for name, value in objects()}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump(written, file, 4)
