"""The derivatives of a graph against autograd's, and those of a fused run against differences."""

import math

import pytest
import torch
from torch import nn, special
from torch.distributions import Gamma, LogNormal, NegativeBinomial, Normal, StudentT
from torch.nn import functional as F

import torchmlpf as ml
from tests import oracles
from tests.compiler.blocks import traced
from tests.compiler.test_tracer import ACTIVATIONS, BINARY, OPERATIONS, UNARY, states
from tests.engines.parts import make_rung, runner_for
from torchmlpf.problem.validation import validate

DIRECTION = [0.7, -1.3, 0.4]
SPECIAL = [special.erfcx, special.log_ndtr, special.ndtri, torch.erfinv, torch.digamma]
SPECIAL += [torch.i0, special.i0e, special.i1, special.i1e]


def assert_same_derivative(function, x):
    """They are compared wherever autograd's is finite."""
    at = x.clone().requires_grad_()
    values, expected = function(at).reshape(len(x), -1), []
    for column in values.T:
        if not column.requires_grad:
            expected.append(torch.zeros(len(x), dtype=x.dtype))
            continue
        (slopes,) = torch.autograd.grad(column.sum(), at, retain_graph=True, materialize_grads=True)
        expected.append(slopes @ x.new_tensor(DIRECTION[: x.shape[1]]))
    expected = torch.stack(expected, 1)
    usable = expected.isfinite() & values.isfinite()
    assert usable.any(0).all()
    found = traced(function, x, DIRECTION).reshape(len(x), -1)
    torch.testing.assert_close(found[usable], expected[usable], rtol=1e-7, atol=1e-8)


# Autograd has no derivative for the floor division in "numbers".
@pytest.mark.parametrize("name", [n for n in OPERATIONS if not n.startswith(("slope", "numbers"))])
def test_an_operation_has_autograds_derivative(name):
    assert_same_derivative(OPERATIONS[name], states(torch.float64))


def test_functions_of_one_number_have_autograds_derivatives():
    for function in [*(getattr(torch, name) for name in UNARY), *SPECIAL]:
        assert_same_derivative(function, states(torch.float64)[:, :1])


def test_functions_of_two_numbers_have_autograds_derivatives():
    for name in sorted(set(BINARY) - {"floor_divide", "heaviside"}):  # Autograd has none for these.
        function = getattr(torch, name)
        assert_same_derivative(lambda x, f=function: f(x[:, 0], x[:, 1]), states(torch.float64))


def test_smooth_functions_keep_their_derivatives_where_their_code_changes_branch():
    points = torch.tensor([0.0, 1.0, 2.0, 800.0, -800.0], dtype=torch.float64)
    smooth = [getattr(F, name) for name in ACTIVATIONS if name in ("softplus", "tanh", "sigmoid")]
    for function in [*smooth, F.logsigmoid, special.log_ndtr, lambda x: x.clamp(min=0)]:
        assert_same_derivative(function, points[:, None])
    pairs = torch.cartesian_prod(points[:3], points[1:3])
    for function in (torch.pow, torch.xlogy, torch.logaddexp, special.xlog1py):
        assert_same_derivative(lambda x, f=function: f(x[:, 0], x[:, 1]), pairs)


def test_the_root_of_a_clamped_number_has_a_derivative_of_zero():
    x = torch.tensor([[-1.0], [4.0]])
    for root in (torch.sqrt, lambda x: x**0.3):
        found = traced(lambda x, root=root: root(x.clamp(min=0)), x, [1.0])
        assert found[0] == 0 and 0 < found[1] < 1


class Everything(ml.Diffusion):
    """It has a random start, events, an accumulator, a vector, and a potential with a memory."""

    noise_type, accumulators = "general", (2,)
    rates, sigma, centre, dose, noise = torch.tensor([0.8, 0.3]), 0.4, 0.2, 0.5, 0.9

    def initial(self):
        return Normal(self.centre, self.sigma), 2 * self.centre, 0.0

    def drift(self, t, x):
        u, v, _ = x.unbind(-1)
        return torch.stack([-self.rates[0] * u, u.tanh() - self.rates[1] * v, v.exp()], -1)

    def diffusion(self, t, x):
        return self.sigma * x.cos()[..., None] * torch.tensor([[1.0, 0], [0.5, 1.0], [0, 0]])

    def event(self, t, x, value):
        return x + self.dose * value * x.sin()

    def log_potential(self, t, previous, x, y):
        return StudentT(4.0, x[..., 2] + previous[..., 0], self.noise).log_prob(y[0])


class Jumping(ml.LevySDE):
    rate, size = 0.7, 0.4
    measure = ml.TruncatedStable(index=0.8)

    def initial(self):
        return LogNormal(self.size, 0.1), 0.0

    def drift(self, t, x):
        return -self.rate * x.flip(-1)

    def jump(self, t, x):
        return self.size * x.cos()

    def observation(self, t, x):
        return ml.Censored(Normal(x[..., 0], self.size + 1), lower=0.5)


class Counted(ml.models.NLM):
    shape = 3.0

    def observation(self, t, x):
        return NegativeBinomial(self.shape, logits=x[..., 0]), Gamma(
            self.shape - 2, x[..., 0].exp()
        )


def rows(values, **options):
    return ml.Observations(torch.tensor(values, dtype=torch.float64), dt=0.5, **options)


EVENTS = ml.Events([0.2, 1.0], [1.0, -0.5])
CASES = {
    "everything": (
        Everything,
        "rates sigma centre dose noise",
        [rows([0.9, math.nan, 1.2], events=EVENTS), rows([0.4], events=ml.Events([0.1], [2.0]))],
        {"functional": lambda x: (x[..., :2] * x[..., 1:]).sin()},
    ),
    "jumps": (Jumping, "rate size", rows([1.0, 0.5]), {}),
    "milstein": (Counted, "theta sigma shape", rows([[2, 0.5], [0, 1.5]]), {"scheme": "milstein"}),
    "platen": (ml.models.NLM, "theta sigma", rows([0.3, 0.1]), {"scheme": "platen"}),
}


@pytest.mark.parametrize("case", CASES)
def test_without_resampling_every_result_has_the_derivative_of_its_estimate(case):
    kind, names, data, options = CASES[case]

    def estimate(*values):
        model = kind(**dict(zip(names.split(), values, strict=True)))
        result = ml.multilevel_filter(
            model, data, 1, 20, replicates=2, ess_threshold=0, engine="fused", seed=0, **options
        )
        cloud = (result.cloud.fine_log_weights.exp()[..., None] * result.cloud.fine).sum(-2)
        parts = result.log_likelihood, result.mean, result.levels[1].coarse.variance, cloud
        return torch.cat([part.flatten() for part in parts])

    at = [torch.as_tensor(getattr(kind, name)).double().requires_grad_() for name in names.split()]
    assert torch.autograd.gradcheck(estimate, at, fast_mode=True, atol=1e-7, rtol=1e-6)


def long_run(engine="fused", **options):
    model = ml.models.OrnsteinUhlenbeck(theta=nn.Parameter(torch.tensor(1.0)))
    data = ml.Observations(oracles.simulate("ou", 30), dt=0.5)
    result = ml.multilevel_filter(model, data, [3, 4], 3000, engine=engine, seed=0, **options)
    return model, result.log_likelihood


def test_a_gradient_changes_neither_the_value_nor_with_the_threads():
    before, found = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            model, value = long_run()
            found.append(torch.autograd.grad(value, model.theta)[0])
    finally:
        torch.set_num_threads(before)
    with torch.no_grad():
        assert long_run()[1] == value
    assert found[0] == found[1]


def test_a_change_before_the_backward_pass_is_refused():
    model, value = long_run(dtype=torch.float32)
    with torch.no_grad():
        model.theta += 0.1
    with pytest.raises(RuntimeError, match=r"modified .*inplace|came out differently"):
        value.backward()


def test_a_parameter_of_the_observation_alone_carries_no_tangents_of_the_state():
    model = ml.models.OrnsteinUhlenbeck(noise=nn.Parameter(torch.tensor(0.4)))
    runner = runner_for(validate(model, rows([0.1])), engine="fused")
    rung = make_rung(1, 10)
    engine = runner.prepared(rung)
    layout = engine._gradients.compile(rung, *engine._compile(rung))[0].layout
    assert not layout.states and layout.tangent_rows == 1
