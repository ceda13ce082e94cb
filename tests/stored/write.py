"""Pickles a model, data or a result of every kind, with what its public attributes held.

Run it with a release on the path, to make that release's file for `test_releases.py`:

    PYTHONPATH=CHECKOUT python tests/stored/write.py tests/stored/COMMIT.xz
"""

import dataclasses
import functools
import lzma
import math
import pickle
import sys
import warnings
from collections.abc import Mapping

import numpy as np
import pandas
import torch
from torch import distributions as laws

import torchmlpf as ml

ROWS = [0.3, 0.9, math.nan, -0.4]
OU = ml.models.OrnsteinUhlenbeck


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
    data, small = ml.Observations(ROWS, dt=0.5), {"particles": 16, "seed": 0}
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
    yield "tempered", ml.TemperedStable(0.5, 1.0)
    yield "poisson", ml.CompoundPoisson(2.0, laws.Normal(0.0, 0.3))
    yield "likelihood", ml.Likelihood(OU(), 1, **small)
    stream = ml.OnlineFilter(OU(), 2, replicates=2, **small)
    stream.update(0.5, 0.3)
    stream.mean  # noqa: B018 (the estimates are then a part of what is pickled)
    yield "online", stream

    ladder = functools.partial(ml.multilevel_filter, levels=2, replicates=2, **small)
    yield "filter", ml.particle_filter(OU(), dated, 1, engine="torch", **small)
    yield "ladder", ladder(OU(), data, lag=1, quantiles=[0.1, 0.9], coupling="sorted")
    yield "batch", ladder(OU(), [data, dated], params={"theta": torch.tensor([0.5, 2.0])})
    yield "request", ml.multilevel_filter(OU(), data, rmse=0.3, seed=0)
    yield "replicates", ladder(OU(), data).replicates
    yield "signed", ladder(OU(), data).unbiased_likelihood
    yield "unbiased", ml.unbiased_filter(OU(), data, samples=8, max_level=2, **small)
    once = {"estimator": "single_term", "samples": 8, "max_level": 2}
    yield "single term", ml.unbiased_filter(OU(), data, **once, **small)
    plane = OU(x0=torch.zeros(2))
    yield "enkf", ml.enkf(plane, pairs, 1, replicates=2, inflation=1.1, **small)
    yield "enkf ladder", ml.multilevel_enkf(plane, pairs, 2, replicates=2, **small)
    ring, around = ml.models.Lorenz96(dim=4), torch.ones(2, 4)
    yield (
        "enkf localised",
        ml.enkf(ring, ml.Observations(around, dt=0.05), 1, localisation=2, **small),
    )
    learning = OU(x0=torch.zeros(2), theta=torch.nn.Parameter(torch.tensor(0.7)))
    yield "enkf learning", ml.enkf(learning, pairs, 1, scheme="milstein", **small)
    yield "enkf jumps", ml.enkf(ml.models.Merton(x0=torch.ones(2)), pairs, 1, **small)
    yield "price", ml.barrier_option(OU(), 0.1, 3.0, -3.0, dates=2, levels=1, **small)
    yield "estimate", ml.expectation(OU(), levels=2, replicates=2, **small)
    yield "convergence", ml.convergence(OU(), data, 3, replicates=4, **small)
    yield "simulation", ml.simulate(OU(), [1.0, 2.0], 1, seed=0)
    prior, chains = {"theta": laws.LogNormal(0.0, 0.3)}, {"samples": 8, "warmup": 4, "chains": 2}
    yield "posterior", ml.pmmh(OU(), data, prior, 1, **chains, **small)
    posterior = ml.multilevel_pmmh(OU(), data, prior, 2, **chains, **small)
    yield from {"posterior ladder": posterior, "summary": posterior.summary()}.items()
    if not hasattr(ml, "fit"):
        return

    doses = ml.Events([0.0, 0.7], [1.0, 2.0])
    yield "subject", ml.Observations(ROWS, dt=0.5, events=doses, params={"rain": rain, "mu": 1.0})
    own = {"events": doses, "params": {"noise": 2.0}}
    subjects = [ml.Observations([1.0, 2.0], dt=0.5, **own)] * 2
    yield "enkf doses", ml.enkf(ml.models.OralDose(), subjects, 1, **small)
    yield "censored", ml.Censored(laws.Normal(0.0, 1.0), 0.0)
    yield "exact", ml.Exact(torch.zeros(1))
    yield "guided", ladder(OU(), data, proposal="guided")
    yield "platen", ladder(OU(), data, scheme="platen", resampling="stratified")
    yield "entry", ladder(OU(), [data, dated], scheme="milstein", resampling="multinomial")[1]
    yield "smoothed", ml.smooth(OU(), data, 1, paths=3, replicates=2, **small)
    yield "check", ml.check_fit(OU(), data, 1, **small)
    longer = ml.Observations(np.sin(np.arange(12.0)), dt=0.5)
    for proposal, level in (("bootstrap", None), ("guided", 1)):
        free = {"mu": (None, None), "sigma": (0, None)}
        fit = ml.fit(OU(), longer, free, tolerance=0.5, level=level, proposal=proposal, seed=0)
        yield f"fit {proposal}", fit
    yield from {"profile": fit.profile("mu"), "fit summary": fit.summary()}.items()


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.FilterWarning)  # The clouds and the chains are tiny.
    # Each is pickled before it is read, so that what it computes on demand is left to the reader.
    written = {name: (pickle.dumps(value, 4), public(value)) for name, value in objects()}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump(written, file, 4)
