"""The tensor engine on torch's `meta` device, which stands in for an accelerator.

A `meta` tensor has no values, so any read back to the host raises.
"""

import pytest
import torch
from torch import distributions as laws
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmlpf as ml
from tests.engines.parts import make_rung
from torchmlpf.engines.tensor.differentiable import DifferentiableFilter
from torchmlpf.engines.tensor.filter import TensorFilter
from torchmlpf.problem.validation import validate

NAN = torch.nan


class OneDevice(TorchDispatchMode):
    """Refuses what CUDA refuses, since many of `meta`'s kernels let a CPU tensor pass."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if any(t.is_meta for t in tensors) and any(t.ndim and not t.is_meta for t in tensors):
            raise RuntimeError(f"{func} met a stray CPU tensor")
        return func(*args, **(kwargs or {}))


def rows(values, **timing):
    return ml.Observations(torch.tensor(values, device="meta"), **(timing or {"dt": 0.5}))


def walk(model, data, rung, **options):
    problem = validate(model, data, **options)
    engine = (DifferentiableFilter if problem.gradient else TensorFilter)(problem, rung)
    with OneDevice():
        state = engine.init(0)
        for i in range(problem.series.rows):
            state, summary = engine.step(state, i, i)
    assert summary.ancestors is not None or rung.resampler.threshold == 0
    parts = [*vars(state).values(), *vars(summary).values()]
    assert all(part.is_meta for part in parts if isinstance(part, torch.Tensor))
    assert state.states.shape[:-1] == (problem.batch_size, 2, rung.sides, 6)
    assert summary.increments.dtype == torch.float64


def rung(coupled=True, **options):
    return make_rung(1, 6, 2, coupled, **options)


class Plain(ml.Diffusion):
    """It gives torch's laws plain numbers, and starts from a CPU tensor."""

    theta = 1.0

    def initial(self):
        return torch.tensor([0.0])

    def drift(self, t, x):
        return -self.theta * x

    def diffusion(self, t, x):
        return 1 / (1 + x * x)

    def observation(self, t, x):
        return laws.Normal(x, 1.0)

    def sensor(self, t, x):
        return x


def variant(base=Plain, **members):
    return type("Variant", (base,), members)()


PLANE = {"initial": lambda self: laws.Normal(torch.zeros(2), 1.0)}
RAIN = ml.Covariate([0.0, 0.4, 2.0], [1.0, 2.0, 0.0])


@pytest.mark.parametrize(
    "options",
    [
        {"coupled": False, "resampling": "systematic"},
        {"coupled": False, "resampling": "stratified", "ess_threshold": 1},
        {"coupled": False, "resampling": "multinomial", "scheme": "milstein"},
        {"coupled": False, "ess_threshold": 0},
        {"coupling": "maximal", "scheme": "milstein"},
        {"coupling": "sorted"},
        {"joint": "max"},
        {"joint": "mean"},
    ],
    ids=str,
)
def test_schemes_couplings_and_resampling(options):
    walk(Plain(), rows([0.1, NAN]), rung(**options))


def test_the_hilbert_curve():
    model = variant(
        initial=lambda self: torch.zeros(12),
        observation=lambda _, t, x: laws.Normal(x[..., 0], 1.0),
    )
    walk(model, rows([0.1, 0.2]), rung(coupling="sorted"))


@pytest.mark.parametrize(
    "law",
    [
        lambda x: laws.Normal(0.0, x.exp()),
        lambda x: laws.Laplace(x, 1.0),
        lambda x: laws.StudentT(4.0, x, 1.0),
        lambda x: laws.LogNormal(x, 1.0),
        lambda x: laws.Gamma(2.0, x.exp()),
        lambda x: laws.Poisson(x.exp()),
        lambda x: laws.Binomial(10, logits=x),
        lambda x: laws.NegativeBinomial(3.0, x.sigmoid()),
        lambda x: laws.MultivariateNormal(x, scale_tril=torch.eye(2, device=x.device)),
    ],
)
def test_laws_with_missing_components(law):
    model = variant(**PLANE, observation=lambda self, t, x: law(x))
    walk(model, rows([[1.0, NAN], [NAN, NAN]]), rung(coupled=False))


CASES = {
    "irregular times": lambda: (Plain(), rows([0.1] * 3, times=[0.0, 0.0, 0.7], t0=0.0, step=0.5)),
    "many series": lambda: (Plain(), [rows([0.1]), rows([0.1, 0.2], dt=1.0, step=0.5)]),
    "path": lambda: (Plain(), ml.ObservedPath(torch.zeros(5, device="meta"), dt=0.5)),
    "general noise": lambda: (
        variant(**PLANE, noise_type="general", diffusion=lambda _, t, x: x[..., None] * t),
        rows([[0.1, 0.2]] * 2),
    ),
    "constant coefficients": lambda: (
        variant(drift=lambda _, t, x: 0.5, diffusion=lambda _, t, x: torch.tensor([1.0])),
        rows([0.1, 0.2]),
    ),
    "log_potential": lambda: (
        variant(log_potential=lambda _, t, previous, x, y: -(x - previous - y).square().sum(-1)),
        rows([0.1, NAN]),
    ),
    "covariate": lambda: (variant(drift=lambda _, t, x: RAIN(t) - x), rows([0.1, 0.2])),
}


@pytest.mark.parametrize("params", [None, {"theta": [0.5, 1.0, 2.0]}], ids=["one", "params"])
@pytest.mark.parametrize("case", CASES)
def test_kinds_of_data_and_models(case, params):
    walk(*CASES[case](), rung(), params=params, functional=torch.exp)


@pytest.mark.parametrize("drifts", [False, True])
@pytest.mark.parametrize(
    "measure",
    [
        ml.TruncatedStable(0.5),
        ml.TemperedStable(0.5, skew=0.5),
        ml.CompoundPoisson(2.0, laws.Normal(0.0, 0.3)),
        ml.CompoundPoisson(2.0, laws.Gamma(2.0, 3.0)),
    ],
    ids=["truncated", "tempered", "normal", "gamma"],
)
def test_jumps(measure, drifts):
    """Whether any jump is left is the one thing that an accelerator must report."""
    members = {"initial": Plain.initial, "observation": Plain.observation, "measure": measure}
    members |= {"drift": lambda _, t, x: -x, "diffusion": lambda _, t, x: 0.3} if drifts else {}
    walk(variant(ml.LevySDE, **members, jump=lambda _, t, x: x), rows([0.1, 0.2]), rung())


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_with_a_gradient(scheme):
    model = Plain(theta=torch.nn.Parameter(torch.tensor(1.0)))
    walk(model, rows([0.1, 0.2]), rung(scheme=scheme, discount=0.9))


def test_a_read_and_a_stray_tensor_would_be_found():
    x = torch.zeros(3, device="meta")
    with OneDevice():
        with pytest.raises(RuntimeError, match="meta"):
            bool(x.any())
        with pytest.raises(RuntimeError, match="stray"):
            x.gather(0, torch.zeros(3, dtype=torch.long))
