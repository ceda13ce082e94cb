"""A parameter that a call varies or learns changes what runs, or the call names it."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.distributions import Distribution, Normal, Uniform

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_rejects, assert_within
from tests.hard_cases.common import OU, VALUES

DATA = ml.Observations(VALUES, dt=0.5)
ROWS = {"theta": torch.tensor([0.2, 3.0])}


class Chooses(OU):
    def __init__(self, **parameters):
        super().__init__(**parameters)
        self.force = self.linear

    def linear(self, x):
        return -self.theta * x

    def drift(self, t, x):
        return self.force(x)


class Spring(nn.Module):
    def pull(self, x):
        return -self.rate * x


class Borrows(OU):
    def __init__(self):
        super().__init__()
        self.spring = Spring()
        self.spring.register_buffer("rate", torch.tensor(1.0))
        self.force = self.spring.pull

    drift = Chooses.drift


def keeping(keep, use, **parameters):
    """Build an OU model whose constructor stores `keep(self)` and whose drift uses that."""

    class Keeps(OU):
        def __init__(self):
            super().__init__(**parameters)
            self.kept = keep(self)

        def drift(self, t, x):
            return use(self, x)

    return Keeps()


KEPT = {
    "tensor": (lambda m: -m.theta, lambda m, x: m.kept * x),
    "number": (lambda m: -float(m.theta.detach()), lambda m, x: m.kept * x),
    "closure": (lambda m: lambda x: -m.theta * x, lambda m, x: m.kept(x)),
    "list": (lambda m: [m.theta], lambda m, x: -m.kept[0] * x),
    "law": (lambda m: Normal(2 * m.theta, 1.0), lambda m, x: -m.kept.loc / 2 * x),
    "half": (lambda m: m.theta / 2, lambda m, x: -(m.kept + m.theta / 2) * x),
    "half closure": (lambda m: lambda: m.theta / 2, lambda m, x: -(m.kept() + m.theta / 2) * x),
}


@pytest.mark.parametrize(("model", "name"), [(Chooses, "theta"), (Borrows, "spring.rate")])
def test_a_stored_method_reads_the_varied_parameter(model, name, engine):
    result = ml.particle_filter(
        model(), DATA, 2, 500, replicates=32, params={name: ROWS["theta"]}, engine=engine, seed=0
    )
    exact = [oracles.ou_filter(VALUES, 2, theta=theta).log_likelihood for theta in (0.2, 3.0)]
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)
    assert_rejects(result.log_likelihood, exact[::-1], result.stderr.log_likelihood)


@pytest.mark.parametrize("kind", KEPT)
@pytest.mark.parametrize(
    "call",
    [
        lambda m: ml.particle_filter(m, DATA, params=ROWS),
        lambda m: ml.multilevel_filter(m, DATA, rmse=0.1, params=ROWS),
        lambda m: ml.enkf(m, DATA, params=ROWS),
        lambda m: ml.simulate(m, [1.0], params=ROWS),
        lambda m: ml.OnlineFilter(m, params=ROWS),
        lambda m: ml.Likelihood(m)(DATA, {"theta": 3.0}),
        lambda m: ml.pmmh(m, DATA, {"theta": Uniform(0.2, 3.0)}),
    ],
)
def test_what_a_constructor_kept_is_refused_by_name(kind, call):
    with pytest.raises(ValueError, match="varies 'theta'"):
        call(keeping(*KEPT[kind]))


@pytest.mark.parametrize("kind", KEPT)
def test_such_a_model_still_runs_while_that_parameter_stays(kind):
    rows = {"sigma": torch.tensor([0.5, 0.8])}
    found, plain = (
        ml.particle_filter(model, DATA, 1, 100, params=rows, engine="torch", seed=0).log_likelihood
        for model in (keeping(*KEPT[kind]), OU())
    )
    torch.testing.assert_close(found, plain, rtol=1e-5, atol=0)


def test_a_copy_of_such_a_model_is_refused_too():
    with pytest.raises(ValueError, match="never reads the new value"):
        ml.particle_filter(copy.deepcopy(keeping(*KEPT["tensor"])), DATA, params=ROWS)
    assert isinstance(pickle.loads(pickle.dumps(Chooses(theta=2.0))), Chooses)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_compiled_submodule_gets_the_new_values(in_place, monkeypatch):
    monkeypatch.setattr(Distribution, "_validate_args", True)  # Compiling turns it off for good.

    class Neural(OU):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(1, 1).requires_grad_(False)
            if in_place:
                self.net.compile(backend="eager")
            else:
                self.net = torch.compile(self.net, backend="eager")

        def drift(self, t, x):
            return self.net(x)

    model = Neural()
    (weight, _), (bias, _) = model.named_parameters()
    rows = {weight: -ROWS["theta"][:, None, None], bias: torch.zeros(2, 1)}
    result = ml.particle_filter(model, DATA, 2, 500, replicates=32, params=rows, seed=0)
    exact = [oracles.ou_filter(VALUES, 2, theta=theta).log_likelihood for theta in (0.2, 3.0)]
    assert_within(result.log_likelihood, exact, result.stderr.log_likelihood)


def test_a_measure_that_the_constructor_built_is_refused():
    class Claims(ml.LevySDE):
        intensity = 2.0

        def __init__(self):
            super().__init__()
            self.measure = ml.CompoundPoisson(self.intensity, Normal(0.0, 1.0))

        def initial(self):
            return torch.zeros(1)

        def jump(self, t, x):
            return 1.0

    with pytest.raises(ValueError, match="varies 'intensity'"):
        ml.simulate(Claims(), [1.0], params={"intensity": torch.ones(2)})


def test_a_parameter_that_nothing_reads_is_warned_of():
    class Spare(OU):
        spare = 1.0

    with pytest.warns(ml.FilterWarning, match="varies 'spare', but no method"):
        ml.particle_filter(Spare(), DATA, 0, 100, params={"spare": torch.ones(2)}, seed=0)


def test_a_number_kept_beside_a_parameter_that_is_read_is_warned_of():
    model = keeping(lambda m: float(m.theta), lambda m, x: -(m.kept + m.theta) / 2 * x)
    with pytest.warns(ml.FilterWarning, match="'theta'.*plain number"):
        ml.particle_filter(model, DATA, 1, 100, params=ROWS, seed=0)


def test_harmless_uses_of_a_parameter_pass():
    class Careful(OU):
        late = 0.0

        def __init__(self):
            super().__init__()
            assert self.theta > 0
            self.zero, self.unused = torch.zeros_like(self.theta), 2 * self.theta

        def drift(self, t, x):
            return self.zero - self.theta * x + (self.late if 2 < t < 3 else 0)

    rows = {"theta": torch.ones(1), "late": torch.ones(1), "noise": torch.ones(1)}
    assert ml.expectation(Careful(), levels=0, horizon=4.0, params=rows).value.isfinite().all()


@pytest.mark.parametrize("kind", ["tensor", "number"])
def test_a_parameter_that_was_set_after_the_constructor_is_refused(kind):
    model = keeping(*KEPT[kind])
    model.theta = 3.0
    with pytest.raises(ValueError, match="'theta' has changed since"):
        ml.particle_filter(model, DATA)


def test_a_derived_tensor_has_the_gradient_until_the_optimiser_moves_its_source():
    models = [
        make(theta=nn.Parameter(torch.tensor(1.0)))
        for make in (lambda **given: keeping(*KEPT["tensor"], **given), OU)
    ]
    for model in models:
        ml.Likelihood(model, 1, 100, seed=0)(DATA).backward()
    torch.testing.assert_close(models[0].theta.grad, models[1].theta.grad, rtol=1e-4, atol=0)
    torch.optim.SGD(models[0].parameters(), 0.1).step()
    with pytest.raises(ValueError, match="'theta' has changed since"):
        ml.Likelihood(models[0], 1, 100)(DATA)


@pytest.mark.parametrize("keep", [lambda m: -m.theta.item(), lambda m: -m.theta.detach()])
def test_a_learned_parameter_that_was_cut_off_is_refused(keep):
    model = keeping(keep, lambda m, x: m.kept * x, theta=nn.Parameter(torch.tensor(1.0)))
    with pytest.raises(ValueError, match="'theta' requires a gradient"):
        ml.Likelihood(model)(DATA)
