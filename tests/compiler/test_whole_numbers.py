"""Powers, logarithms and integer arithmetic, where the last digit decides a whole unit."""

import math

import pytest
import torch
from torch.distributions import Normal, Poisson

import torchmlpf as ml
from tests.compiler.blocks import traced
from torchmlpf.compiler.cpu import programs

DTYPES = [torch.float32, torch.float64]
WHOLE = torch.cartesian_prod(torch.arange(1, 11), torch.arange(0, 8)).tolist()
# Each case is a function of two columns, its arguments, and its values by Python's integers.
EXACT = {
    "pow": (lambda a, b: a**b, WHOLE, [a**b for a, b in WHOLE]),
    "negative base": (lambda a, b: (-a) ** b, WHOLE, [(-a) ** b for a, b in WHOLE]),
    "ten": (lambda a, b: 10**b, WHOLE, [10**b for _, b in WHOLE]),
    "exp2": (lambda a, b: (a + b).exp2(), WHOLE, [2 ** (a + b) for a, b in WHOLE]),
    "root": (lambda a, b: a ** (1 / b), [(n**4, 4) for n in range(1, 40)], range(1, 40)),
    "log2": (lambda a, b: a.log2(), [(2.0**n, 0) for n in range(-40, 41)], range(-40, 41)),
    "log10": (lambda a, b: a.log10(), [(10**n, 0) for n in range(11)], range(11)),
    "scaled": (lambda a, b: 3 * a.log10() + b, [(10**n, 1) for n in range(9)], range(1, 27, 3)),
}
ROUNDINGS = [
    torch.floor,
    torch.ceil,
    torch.trunc,
    torch.Tensor.long,
    torch.Tensor.int,
    lambda v: v // 1,
    lambda v: v.round() + 1000 * (v % 1),
    lambda v: v.round() + 1000 * v.frac(),
    lambda v: v.round() * (v == v.round()),
]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", EXACT)
def test_whole_results_survive_every_rounding(name, dtype):
    function, arguments, exact = EXACT[name]

    def rounded(x):
        return torch.stack([how(function(*x.unbind(-1))).to(dtype) for how in ROUNDINGS], -1)

    found = traced(rounded, torch.tensor(arguments, dtype=dtype))
    assert found.T.tolist() == [list(exact)] * len(ROUNDINGS)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("base", [2, 3, 10])
def test_a_quotient_of_logarithms_is_floored_as_in_torch(base, dtype):
    def digits(x):
        return (x.log() / math.log(base)).floor()

    x = torch.tensor([[base**n] for n in range(8)], dtype=dtype)
    assert torch.equal(traced(digits, x), digits(x))


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: (a * 1103515245 * 12345677 + 12345) % b,
        lambda a, b: (a * 2**55 + 1) // b % 1000,
        lambda a, b: torch.div(a * 2**55 + 1, b, rounding_mode="trunc") % 1000,
        lambda a, b: torch.fmod(a * 2**55 + 1, b),
        lambda a, b: (a * 2**55 + b) % 2,
        lambda a, b: a**19 % 1000,
        lambda a, b: a ** (9 * b) % 1000,
        lambda a, b: (a.int() ** b.int().abs() // -3) % 1000,
    ],
)
def test_integers_keep_all_their_digits(function):
    def whole(x):
        return function(*x.long().unbind(-1)).double()

    divisors = torch.tensor([-7, -2, -1, 1, 2, 3, 7])
    x = torch.cartesian_prod(torch.arange(-9, 10), divisors).double()
    assert torch.equal(traced(whole, x), whole(x))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("start", "exact"), [(100.0, [2, 10_000]), (1000.0, [3, 1_000_000])])
def test_both_engines_filter_the_same_whole_numbers(engine, dtype, start, exact):
    class Digits(ml.models.OrnsteinUhlenbeck):
        power = 2.0

        def initial(self):
            return torch.tensor([start, 0.0, 0.0])

        def drift(self, t, x):
            n = x[..., 0]
            return torch.stack([0 * n, n.log10().floor(), (n**self.power).long().to(n)], -1)

        def observation(self, t, x):
            return Normal(0 * x[..., 0], 1.0)

    data = ml.Observations([0.0], dt=1.0)
    result = ml.particle_filter(Digits(sigma=0.0), data, 0, 2, engine=engine, dtype=dtype)
    assert result.mean[0, 1:].tolist() == exact


def test_a_model_that_rounds_nothing_calls_no_library_function(monkeypatch):
    class Elastic(ml.models.OrnsteinUhlenbeck):
        gamma = 0.7

        def diffusion(self, t, x):
            return 0.123 * (1 + x.abs()) ** self.gamma

        def observation(self, t, x):
            return Poisson(10**x + x.exp())

    texts, real = [], programs._machine_code
    monkeypatch.setattr(programs, "_machine_code", lambda *a: texts.append(a[0]) or real(*a))
    ml.particle_filter(Elastic(), ml.Observations([2, 1], dt=0.5), 0, 200, engine="fused", seed=0)
    assert texts and not any("@pow" in text or "@exp" in text for text in texts)
