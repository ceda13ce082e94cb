"""Resampling inside the engines, seen through a callback."""

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import torchmlpf as ml
from tests.checks import assert_within
from tests.engines.agreement import MANY, observations, standard_error
from tests.engines.parts import make_rung, runner_for
from torchmlpf.problem.validation import validate

METHODS = {
    "systematic": {},
    "stratified": {"resampling": "stratified"},
    "multinomial": {"resampling": "multinomial"},
    "maximal": {"coupled": True},
    "sorted": {"coupled": True, "coupling": "sorted"},
    "joint": {"coupled": True, "joint": "mean"},
}
SIZES = [1, 2, 15, 16, 17, 63, 64, 65, 127, 129, 255, 256, 257, 511, 512, 513, 1025, 2049]


class Sieve(ml.Diffusion):
    """It keeps a share `y` of the particles, with weights over many orders of magnitude."""

    start = np.zeros(1)
    pull = 0.5

    def initial(self):
        return Uniform(self.start - 1, self.start + 1)

    def drift(self, t, x):
        return -self.pull * x

    def diffusion(self, t, x):
        return 1.0

    def log_potential(self, t, previous, x, y):
        kept = (3 * x[..., 0]) % 1 < y[0]
        return torch.where(kept, -y[1] * x.square().sum(-1), -torch.inf)


def watched(model, data, rung, engine):
    """The run, and its states, normalised weights and ancestors: `(T, R, sides, N, ...)`."""
    histories = []
    run = runner_for(validate(model, data), engine).run(rung, 0, callback=histories.append)
    states, log_weights, ancestors = (
        torch.cat([getattr(history, name) for history in histories])[:, 0]
        for name in ("states", "log_weights", "ancestors")
    )
    return run, states, log_weights.double().softmax(-1).nan_to_num(0.0), ancestors


def offspring(ancestors):
    zeros = torch.zeros(ancestors.shape, dtype=torch.float64, device=ancestors.device)
    return zeros.scatter_add(-1, ancestors, zeros + 1)


@pytest.mark.parametrize("method", METHODS)
def test_ancestors_exist_and_have_weight_at_any_size(method, engine, device):
    rows = [[0.5, 0.0], [1.0, 30.0], [0.01, 0.0], [0.9, 1.0], [1.0, 0.0], [1.0, 0.0]]
    data = observations(rows, device, dt=1.0)
    for size in SIZES if engine == "fused" else SIZES[:3]:
        rung = make_rung(1, size, 8, ess_threshold=1, **METHODS[method])
        run, states, weights, ancestors = watched(Sieve(), data, rung, engine)
        assert ancestors.min() >= 0 and ancestors.max() < size
        drawn_by = (weights[:-1, :, 2:] if rung.joint else weights[:-1]).expand(ancestors[1:].shape)
        alive = drawn_by.sum(-1) > 0
        assert (drawn_by.gather(-1, ancestors[1:]) > 0)[alive].all()
        if method in ("systematic", "sorted", "joint"):
            assert (offspring(ancestors[1:]) - size * drawn_by)[alive].abs().max() < 1.001

        # The summaries are those of exactly these particles, with no padding among them.
        weights, x = weights[:, :, : rung.sides], states[..., 0].double()
        mean = (weights * x).sum(-1)
        expected = {
            "mean": mean,
            "variance": (weights * (x - mean[..., None]).square()).sum(-1),
            "ess": 1 / weights.square().sum(-1),
        }
        for name, value in expected.items():
            found = getattr(run, name)[0, :, : rung.sides].flatten(2).movedim(2, 0)
            alive = weights.sum(-1) > 0
            torch.testing.assert_close(found[alive], value[alive], rtol=1e-4, atol=1e-5)
        assert torch.equal(run.states[0], states[-1])


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("method", METHODS)
def test_offspring_are_unbiased_by_place_and_by_weight(method, dim, engine, device):
    data = observations([[0.8, 1.0], [1.0, 0.0]], device, dt=1.0)
    rung = make_rung(1, 600, 200, ess_threshold=1, **METHODS[method])
    _, states, weights, ancestors = watched(Sieve(start=np.zeros(dim)), data, rung, engine)
    weights = (weights[0, :, 2:] if rung.joint else weights[0]).expand(ancestors[1].shape)
    excess = offspring(ancestors[1]) - 600 * weights
    places = [0, 1, 255, 256, 511, 512, 599]
    by_state = excess.gather(-1, states[0, ..., 0].argsort(-1))[..., [60, 300, 540]]
    features = torch.stack([weights, weights.flip(1), states[0, ..., -1]], -1)
    sums = torch.cat([excess[..., places], by_state, (excess[..., None] * features).sum(-2)], -1)
    assert_within(sums.mean(0), 0, standard_error(sums), MANY)


@pytest.mark.parametrize("method", ["systematic", "maximal", "sorted", "joint"])
def test_particles_descend_from_their_ancestors_when_the_ess_is_low(method, engine, device):
    class Frozen(Sieve):
        def diffusion(self, t, x):
            return 0.0

    data = observations([[1.0, 3.0]] * 8, device, dt=1.0)
    rung = make_rung(1, 300, 20, ess_threshold=0.7, **METHODS[method])
    run, states, _, ancestors = watched(Frozen(pull=-0.3), data, rung, engine)
    growth = states.new_tensor([1.15**2, 1.3])[: rung.sides, None]
    parents = states[:-1, ..., 0].gather(-1, ancestors[1:])
    torch.testing.assert_close(states[1:, ..., 0], parents * growth)
    resampled = (ancestors[1:] != torch.arange(300, device=device)).flatten(2).any(-1)
    ess = run.ess[0, :, 2 if rung.joint else 0 :, :-1].amin(1).T
    assert torch.equal(resampled, ess <= 210) and 0 < resampled.sum() < resampled.numel()


def test_the_maximal_coupling_shares_as_often_as_any_can(engine, device):
    data = observations([[0.9, 1.0], [1.0, 0.0]], device, dt=1.0)
    rung = make_rung(1, 300, 100, coupled=True, ess_threshold=1)
    _, _, weights, ancestors = watched(Sieve(), data, rung, engine)
    shared = (ancestors[1, :, 0] == ancestors[1, :, 1]).double().mean(-1)
    excess = shared - weights[0].amin(1).sum(-1)
    assert_within(excess.mean(), 0, standard_error(excess))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sorted_coupling_keeps_pairs_close_in_every_component(dim, engine, device):
    data = observations([[0.5, 0.0], [1.0, 0.0]], device, dt=1.0)
    rung = make_rung(1, 8000, coupled=True, coupling="sorted", ess_threshold=1)
    _, states, _, ancestors = watched(Sieve(start=np.zeros(dim)), data, rung, engine)
    fine, coarse = states[0, 0].take_along_dim(ancestors[1, 0, ..., None], -2)
    # Unrelated components would be 1.13 standard deviations apart.
    assert ((fine - coarse).abs().mean(0) < 0.7 * fine.std(0)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("tail", "functional"),
    [
        (-400.0, lambda x: x + 1e5),
        (-400.0, lambda x: torch.where(x > -0.9, x, 1e30)),
        (-60.0, lambda x: torch.where(x > -0.9, x, 1e9)),
        (-torch.inf, lambda x: (x + 0.9).log()),
    ],
    ids=["far from zero", "huge without weight", "large with little weight", "nan without weight"],
)
def test_moments_are_not_spoilt_by_rounding(tail, functional, dtype, engine, device):
    class Cut(Sieve):
        def log_potential(self, t, previous, x, y):
            return torch.where(x[..., 0] > -0.9, -x[..., 0].square(), tail)

    data = observations([0.0, 0.0], device, dtype, dt=1.0)
    run = runner_for(validate(Cut(), data, functional=functional), engine).run(
        make_rung(0, 1100, 20), 0
    )
    weights = run.log_weights[0, :, 0].double().softmax(-1)
    values = functional(run.states[0, :, 0, :, 0]).double().nan_to_num()
    mean = (weights * values).sum(-1)
    variance = (weights * (values - mean[:, None]).square()).sum(-1)
    torch.testing.assert_close(run.mean[0, :, 0, -1, 0], mean, rtol=1e-7, atol=1e-5)
    torch.testing.assert_close(run.variance[0, :, 0, -1, 0], variance, rtol=1e-4, atol=0)


@pytest.mark.parametrize("method", ["systematic", "sorted", "joint"])
def test_watching_changes_nothing(method, engine, device):
    """The cloud is large enough that the fused engine stops and starts again on the way."""
    problem = validate(Sieve(), observations([[0.9, 0.5]] * 6, device, dt=1.0))
    rung, histories = make_rung(1, 3000, 200 if engine == "fused" else 2, **METHODS[method]), []
    plain = runner_for(problem, engine).run(rung, 0)
    seen = runner_for(problem, engine).run(
        rung, 0, callback=lambda history: histories.append(history.first)
    )
    assert len(histories) > 1 and torch.equal(plain.states, seen.states)
    torch.testing.assert_close(plain.increments, seen.increments)
