import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch import nn
from torch.distributions import Laplace, LogNormal, Normal
from torch.utils.data import DataLoader

import torchmlpf as ml
from tests import oracles
from torchmlpf.compiler.tracer import Tracer
from torchmlpf.engines.fused import programs
from torchmlpf.models import OrnsteinUhlenbeck
from torchmlpf.recent import Recent

Y = oracles.simulate("ou")
DATA = ml.Observations(torch.tensor(Y[:10], dtype=torch.float32), dt=0.5)
SHIFT = 0.0


def filtered(model, data=DATA, **options):
    return ml.particle_filter(model, data, 1, 200, seed=0, **options).log_likelihood


def kalman_maximum(y, level):
    best = minimize(lambda p: -oracles.ou_log_likelihood(y, level, *np.exp(p)), [0.0, 0.0])
    return -best.fun


@pytest.fixture
def tracings(monkeypatch):
    """One entry for each time that a method of a model is traced."""
    monkeypatch.setattr(programs, "_TRACED", Recent())
    seen, original = [], Tracer.recording
    monkeypatch.setattr(Tracer, "recording", lambda *args: seen.append(1) or original(*args))
    return seen


def test_it_is_the_filters_log_likelihood(engine):
    model, options = OrnsteinUhlenbeck(), {"engine": engine, "seed": 0, "replicates": 2}
    single = ml.Likelihood(model, level=1, particles=200, **options)
    torch.testing.assert_close(single(DATA), filtered(model, engine=engine, replicates=2))
    options |= {"coupling": "sorted", "ess_threshold": 1.0}
    several = ml.Likelihood(model, levels=2, particles=[300, 200, 100], **options)
    result = ml.multilevel_filter(model, [DATA, DATA], 2, [300, 200, 100], **options)
    torch.testing.assert_close(several([DATA, DATA]), result.log_likelihood)


def test_seeds():
    state = torch.get_rng_state()
    fixed, free = (ml.Likelihood(OrnsteinUhlenbeck(), 1, 200, seed=s) for s in (0, None))
    assert fixed(DATA) == fixed(DATA) == free(DATA, seed=0) != fixed(DATA, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    assert free(DATA) != free(DATA)


def test_tracing_is_paid_once(tracings):
    model = OrnsteinUhlenbeck(theta=nn.Parameter(torch.tensor(1.0)))
    likelihood = ml.Likelihood(model, 1, 200, seed=0)
    longer = ml.Observations(torch.tensor(Y[:17], dtype=torch.float32), dt=0.25)
    with torch.no_grad():
        likelihood(DATA)
        count = len(tracings)
        model.theta.mul_(2)
        model.sigma = 0.7
        found = [likelihood(DATA), likelihood([DATA, longer], {"mu": [0.1, 0.2, 0.3]})]
    likelihood(DATA).backward()
    with torch.inference_mode():
        assert likelihood(DATA) == found[0]
    assert len(tracings) == count > 0
    with torch.no_grad():
        assert found[0] == filtered(model)
        assert found[1].equal(filtered(model, [DATA, longer], params={"mu": [0.1, 0.2, 0.3]}))


class Changeable(OrnsteinUhlenbeck):
    def __init__(self):
        super().__init__()
        self.heavy, self.wall, self.table = False, 0.9, [torch.tensor([0.0])]
        self.squash = nn.Tanh()
        self.register_buffer("power", torch.tensor(1))
        self.rain = ml.Covariate([0.0, 2.0, 3.0, 9.0], [0.0, 0.0, 0.0, 0.0])

    def drift(self, t, x):
        pull = self.squash(x).clamp(min=-self.wall) * self.power
        return SHIFT + self.table[0] + self.rain(t) - pull

    def observation(self, t, x):
        return (Laplace if self.heavy else Normal)(x, self.noise)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: setattr(model, "heavy", True),
        lambda model: setattr(model, "wall", 0.1),
        lambda model: setattr(model, "squash", nn.Identity()),
        lambda model: setattr(model, "rain", ml.Covariate([0, 2, 3, 9], [0, 0, 1, 0])),
        lambda model: setattr(model, "sigma", torch.tensor([0.9])),
        lambda model: model.power.add_(1),
        lambda model: model.table[0].add_(0.5),
        lambda model: globals().update(SHIFT=0.5),
    ],
)
def test_a_changed_model_never_meets_a_stale_trace(change, monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 0.0)
    likelihood = ml.Likelihood(Changeable(), 1, 200, seed=0, engine="fused")
    before = likelihood(DATA)
    change(likelihood.model)
    after = likelihood(DATA)
    monkeypatch.setattr(programs, "_TRACED", Recent())
    assert before != after == filtered(likelihood.model, engine="fused")


def test_other_kinds_of_data_never_meet_a_stale_trace(monkeypatch):
    class Both(OrnsteinUhlenbeck):
        def drift(self, t, x):
            return torch.sin(t) - x

        def sensor(self, t, x):
            return x

    likelihood = ml.Likelihood(Both(), 1, 200, seed=0, engine="fused")
    late = ml.Observations(DATA.values, dt=0.5, t0=1.7e9)
    path = ml.ObservedPath(torch.linspace(0, 1, 9), dt=0.25)
    for data in (DATA, late, path, ml.Observations(Y[:10], dt=0.5), DATA):
        found = likelihood(data)
        with monkeypatch.context() as afresh:
            afresh.setattr(programs, "_TRACED", Recent())
            assert found == filtered(Both(), data)


def test_a_model_that_does_not_trace_is_tried_once(tracings):
    class Special(OrnsteinUhlenbeck):
        def drift(self, t, x):
            return -torch.special.bessel_j1(x)

    likelihood = ml.Likelihood(Special(), 1, 200, seed=0)
    first, count = likelihood(DATA), len(tracings)
    assert likelihood(DATA) == first and len(tracings) == count > 0
    likelihood.engine = "fused"
    with pytest.raises(ml.NotFusable):
        likelihood(DATA)


@pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated")
@torch.no_grad()
def test_a_scripted_submodule_is_neither_stale_nor_passed_over():
    class Scripted(OrnsteinUhlenbeck):
        def drift(self, t, x):
            return -self.layer(x)

    model = Scripted()
    model.layer = torch.jit.script(nn.PReLU())  # its weight acts on negative states alone
    likelihood = ml.Likelihood(model, 1, 200, seed=0)
    before = likelihood(DATA)
    model.layer.weight.fill_(2.0)
    assert before != likelihood(DATA) == filtered(model)
    for value in (1.0, [1.0, 2.0]):
        with pytest.raises(ValueError, match="TorchScript"):
            likelihood(DATA, {"layer.weight": value})


def test_it_behaves_as_a_module():
    def made(theta):
        model = OrnsteinUhlenbeck(theta=nn.Parameter(torch.tensor(theta)))
        return ml.Likelihood(model, 1, 200, seed=0)

    likelihood, other, file = made(2.0), made(1.0), io.BytesIO()
    assert [name for name, _ in likelihood.named_parameters()] == ["model.theta"]
    with torch.no_grad():
        value = likelihood(DATA)
        assert other(DATA) != value
        torch.save(likelihood.state_dict(), file)
        file.seek(0)
        other.load_state_dict(torch.load(file, weights_only=True))
        for twin in (other, copy.deepcopy(likelihood), pickle.loads(pickle.dumps(likelihood))):
            assert twin(DATA) == value
        wide = filtered(likelihood.model, dtype=torch.float64)
        assert likelihood.to(torch.float64)(DATA) == wide != value
    assert likelihood.to("meta")._placed([DATA])[0].values.is_meta and not DATA.values.is_meta


def test_params_with_and_without_a_batch_axis():
    likelihood = ml.Likelihood(OrnsteinUhlenbeck(x0=torch.zeros(1)), 1, 200, seed=0)
    one = likelihood(DATA, {"theta": np.float64(2.0), "sigma": 1, "x0": 0.3})
    assert one.shape == () and one == filtered(OrnsteinUhlenbeck(theta=2.0, sigma=1.0, x0=0.3))
    rows = likelihood(DATA, {"theta": np.array([2.0, 3.0]), "sigma": 1.0})
    assert rows.equal(filtered(OrnsteinUhlenbeck(sigma=1.0), params={"theta": [2.0, 3.0]}))
    assert likelihood([DATA], {"x0": torch.ones(1)}, paired=True).shape == (1,)
    assert likelihood.model.theta == 1
    theta = torch.tensor(2.0, requires_grad=True)
    assert torch.autograd.grad(likelihood(DATA, {"theta": theta}), theta)[0] != 0
    with pytest.raises(ValueError, match=r"Its parameters are: .*theta"):
        likelihood(DATA, {"thetta": 2.0})


def test_data_that_the_model_rules_out_give_minus_infinity():
    class Positive(OrnsteinUhlenbeck):
        def observation(self, t, x):
            return LogNormal(x, 1.0)

    data = [ml.Observations([1.0, y], dt=1.0) for y in (2.0, -2.0)]
    with pytest.warns(ml.FilterWarning, match="weight zero"):
        values = ml.Likelihood(Positive(), levels=1, particles=100, seed=0)(data)
    assert values[0].isfinite() and values[1] == -math.inf


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"level": 1, "levels": 2}, ValueError, "got both"),
        ({"level": -1}, ValueError, "level must be"),
        ({"particles": 0}, ValueError, "particles must be"),
        ({"particles": 10**12}, ml.BudgetError, "budget"),
        ({"level": 60}, ml.BudgetError, "budget"),
        ({"discount": 2}, ValueError, "discount must"),
        ({"dtype": torch.float16}, ValueError, "dtype must"),
    ],
)
def test_bad_settings(options, error, message):
    with pytest.raises(error, match=message):
        ml.Likelihood(OrnsteinUhlenbeck(), **options)(DATA)


def test_scipy_finds_the_maximum_without_gradients():
    likelihood = ml.Likelihood(OrnsteinUhlenbeck(), level=1, particles=4000, seed=0)
    data = ml.Observations(Y, dt=0.5)

    def loss(p):
        return -likelihood(data, {"theta": np.exp(p[0]), "sigma": np.exp(p[1])}).item()

    start = np.log([[3.0, 2.0], [1.0, 2.0], [3.0, 1.0]])
    options = {"initial_simplex": start, "maxfev": 40}
    best = minimize(loss, start[0], method="Nelder-Mead", options=options).x
    assert oracles.ou_log_likelihood(Y, 1, *np.exp(best)) > kalman_maximum(Y, 1) - 0.5


def test_adam_finds_the_maximum_from_a_poor_start_with_a_loader():
    class Positive(OrnsteinUhlenbeck):
        def drift(self, t, x):
            return -self.theta.exp() * x

        def diffusion(self, t, x):
            return self.sigma.exp()

    pieces = Y.reshape(10, 10)

    def exact(p):
        return sum(oracles.ou_log_likelihood(piece, 0, *np.exp(p)) for piece in pieces)

    start, best = np.log([0.1, 2.5]), -minimize(lambda p: -exact(p), [0.0, 0.0]).fun
    model = Positive(
        theta=nn.Parameter(torch.tensor(start[0])), sigma=nn.Parameter(torch.tensor(start[1]))
    )
    likelihood = ml.Likelihood(model, level=0, particles=200)
    series = [ml.Observations(piece, dt=0.5) for piece in pieces]
    torch.manual_seed(0)
    loader = DataLoader(series, batch_size=5, shuffle=True, collate_fn=list)
    optimiser = torch.optim.Adam(likelihood.parameters(), lr=0.3, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 25)
    for _ in range(25):
        for batch in loader:
            optimiser.zero_grad()
            likelihood(batch).sum().neg().backward()
            optimiser.step()
        schedule.step()
    assert exact(start) < best - 30
    assert exact([model.theta.item(), model.sigma.item()]) > best - 0.5
