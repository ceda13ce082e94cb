"""Models made of random expressions and random laws weigh each particle as plain torch does.

The oracle takes one particle at a time, with torch's validation on. Where that raises, the weight
is zero.
"""

import math
import warnings

import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import distributions as laws

import torchmlpf as ml
from tests.hard_cases.subclassed import Delayed, Lifted, Moved, WideIndependent, Widened, still

PARTICLES = 16
UNARY = {
    "sin": torch.sin,
    "tanh": torch.tanh,
    "abs": torch.abs,
    "neg": torch.neg,
    "softplus": torch.nn.functional.softplus,
}
BINARY = {"add": torch.add, "sub": torch.sub, "mul": torch.mul, "max": torch.maximum}


class WideLaplace(Widened, laws.Laplace):
    pass


def mixture(a, b):
    parts = torch.stack([a, b], -1)
    return laws.MixtureSameFamily(laws.Categorical(logits=parts), laws.Normal(parts, 0.7))


def transformed(*steps):
    return lambda law, c: laws.TransformedDistribution(law, [step(c) for step in steps])


def logarithm(law):
    return laws.TransformedDistribution(law, laws.ExpTransform().inv)


BASES = {
    "normal": laws.Normal,
    "lifted": Lifted,
    "wide": WideLaplace,
    "student": lambda a, b: laws.StudentT(b, a),
    "gamma": lambda a, b: laws.Gamma(b, 1 + a * a),
    "log-normal": laws.LogNormal,
    "weibull": lambda a, b: laws.Weibull(1 + a * a, b),
    "beta": lambda a, b: laws.Beta(b, 1 + a * a),
    "uniform": lambda a, b: laws.Uniform(a - b, a + 2 * b),
    "delayed": lambda a, b: Delayed(b, a),
    "mixture": mixture,
}
WRAPPERS = {
    "none": lambda law, c: law,
    "moved": Moved,
    "flipped": transformed(lambda c: laws.AffineTransform(c, -2.0)),
    "exp": transformed(lambda c: laws.ExpTransform(), lambda c: laws.AffineTransform(c, 1.0)),
    # torch validates only the last of a list of transforms, and the sigmoid's inverse clips.
    "log": lambda law, c: logarithm(laws.TransformedDistribution(law, laws.SigmoidTransform())),
    "event": transformed(lambda c: laws.AffineTransform(c, 1.0, event_dim=1)),
    "independent": lambda law, c: laws.Independent(law, 1),
    "wide": lambda law, c: WideIndependent(law, 1),
}
expressions = st.recursive(
    st.sampled_from(["x", "swapped", 0.31, 1.73]),
    lambda inner: (
        st.tuples(st.sampled_from(sorted(UNARY)), inner)
        | st.tuples(st.sampled_from(sorted(BINARY)), inner, inner)
    ),
    max_leaves=4,
)


def value_of(expression, x):
    if isinstance(expression, tuple):
        name, *operands = expression
        return (UNARY | BINARY)[name](*(value_of(operand, x) for operand in operands))
    if isinstance(expression, float):
        return 0 * x + expression  # The fused engine refuses a constant that has turned NaN.
    return x if expression == "x" else x.flip(-1)


def plain_log_weight(law_of, x, y):
    try:
        return float(law_of(x).log_prob(y).sum())
    except ValueError:
        return -math.inf


@settings(max_examples=15, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
@given(
    base=st.sampled_from(sorted(BASES)),
    wrapper=st.sampled_from(sorted(WRAPPERS)),
    parts=st.tuples(*[expressions] * 4),
    row=st.tuples(*[st.sampled_from([0.43, 0.87, -0.29])] * 2),
    as_potential=st.booleans(),
)
def test_both_engines_weigh_as_plain_torch(base, wrapper, parts, row, as_potential):
    def law_of(x):
        a, b, c = (value_of(part, x) for part in parts[:3])
        return WRAPPERS[wrapper](BASES[base](a / 2, b + 0.61), c / 2)

    def potential(self, t, previous, x, y):
        return law_of(x).log_prob(y).reshape(*x.shape[:-1], -1).sum(-1)

    weighs = {"observation": lambda self, t, x: law_of(x)}
    model = still(
        initial=lambda self: laws.Uniform(-torch.ones(2), 1.0),
        drift=lambda self, t, x: torch.tanh(value_of(parts[3], x)) / 4,
        **({"log_potential": potential} if as_potential else weighs),
    )
    y = torch.tensor(row, dtype=torch.float64)
    data = ml.Observations(y[None], dt=1.0)
    for engine in ("fused", "torch"):
        options = {"engine": engine, "ess_threshold": 0, "seed": 0, "progress": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ml.FilterWarning)
            unweighed = still(type(model), log_potential=lambda *_: 0.0)
            states = ml.particle_filter(unweighed, data, 0, PARTICLES, **options).cloud.fine[0]
            expected = y.new_tensor([plain_log_weight(law_of, x, y) for x in states])
            try:
                result = ml.particle_filter(model, data, 0, PARTICLES, **options)
            except ml.DivergenceError:
                assert expected.isneginf().all()
                continue
        total = result.log_likelihood + math.log(PARTICLES)
        torch.testing.assert_close(total, expected.logsumexp(0))
        if total.isfinite():
            torch.testing.assert_close(result.cloud.fine_log_weights[0] + total, expected)
