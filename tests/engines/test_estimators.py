"""What the papers prove: unbiasedness at any size, and the rates of the variance."""

import math

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.checks import as_array, assert_rejects, assert_within
from tests.engines.agreement import MANY, assert_unbiased, observations, over, sides, standard_error
from tests.engines.parts import make_rung, runner_for
from torchmlpf.problem.validation import validate
from torchmlpf.steps import schemes
from torchmlpf.steps.schemes.euler import Euler

VALUES = np.array([0.7, -0.6, 0.7, -0.6, 0.5])


def ou(device, levels, particles, replicates, values=VALUES, **options):
    data = observations(values, device, dt=0.5)
    return ml.multilevel_filter(
        ml.models.OrnsteinUhlenbeck(), data, levels, [particles] * (levels + 1),
        replicates=replicates, seed=0, **options,
    )  # fmt: skip


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
def test_the_signed_estimators_are_unbiased_at_20_particles(coupling, engine, device):
    each = ou(device, 2, 20, 8000, coupling=coupling, engine=engine).replicates
    exact, coarser = oracles.ou_filter(VALUES, 2), oracles.ou_filter(VALUES, 0)
    ratios = over(each.unbiased_likelihood, exact.log_likelihood)
    assert_within(ratios.mean(), 1, standard_error(ratios))
    coarser_ratio = math.exp(coarser.log_likelihood - exact.log_likelihood)
    assert_rejects(ratios.mean(), coarser_ratio, standard_error(ratios))
    means = over(each.unnormalized, exact.increments.cumsum()[:, None])
    assert_within(means.mean(0), exact.mean, standard_error(means))
    # Averaging logarithms, or normalised means, would not do.
    logs = each.log_likelihood
    assert_rejects(logs.mean(), exact.log_likelihood, standard_error(logs))
    assert_rejects(each.mean.mean(0), exact.mean, standard_error(each.mean))


def test_the_signed_sum_can_be_negative_and_the_product_cannot(engine, device):
    each = ou(device, 2, 3, 500, engine=engine).replicates
    assert (each.unbiased_likelihood.sign < 0).any() and each.log_likelihood.isfinite().all()


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("particles", "resampling", "coupling"),
    [
        (1, "systematic", "sorted"),
        (1, "multinomial", "maximal"),
        (3, "systematic", "maximal"),
        (3, "stratified", "sorted"),
        (3, "multinomial", "maximal"),
    ],
)
def test_every_side_is_unbiased_with_very_few_particles(
    particles, resampling, coupling, threshold, engine, device
):
    options = {"resampling": resampling, "coupling": coupling, "ess_threshold": threshold}
    result = ou(device, 1, particles, 10_000, VALUES[:3], engine=engine, **options)
    for level, _, each in sides(result):
        assert_unbiased(each.log_likelihood, oracles.ou_filter(VALUES[:3], level).log_likelihood)


def test_standard_errors_match_the_real_spread(engine, device):
    result = ou(device, 2, 60, 12, params={"theta": torch.ones(300)}, engine=engine)
    for name in ("log_likelihood", "mean"):
        claimed = getattr(result.stderr, name).square().mean(0).sqrt()
        ratio = claimed / getattr(result, name).std(0)
        assert_within(ratio, 1, 1 / math.sqrt(2 * 300), MANY)


@pytest.mark.parametrize("threshold", [0.5, 1])
@pytest.mark.parametrize(("joint", "resampling"), [("max", "systematic"), ("mean", "multinomial")])
def test_each_side_of_a_pair_with_one_ancestry_is_a_filter(
    joint, resampling, threshold, engine, device
):
    problem = validate(ml.models.OrnsteinUhlenbeck(), observations(VALUES, device, dt=0.5))
    rung = make_rung(1, 20, 4000, True, resampling=resampling, ess_threshold=threshold, joint=joint)
    histories = []
    run = runner_for(problem, engine).run(rung, 0, callback=histories.append)
    for side in (0, 1):
        exact = oracles.ou_filter(VALUES, 1 - side)
        running = as_array(run.increments[0, :, side].cumsum(-1))
        assert_unbiased(running[:, -1], exact.log_likelihood)
        means = np.exp(running - exact.increments.cumsum())[..., None] * as_array(
            run.mean[0, :, side]
        )
        assert_within(means.mean(0), exact.mean, standard_error(means))

    ancestors = torch.cat([history.ancestors for history in histories])
    assert torch.equal(*ancestors.unbind(3))
    potentials = (
        torch.distributions.Normal(histories[0].states[0, ..., 0], 0.2**0.5)
        .log_prob(0.7 + 0 * ancestors[0])
        .exp()
    )
    shared = potentials.amax(2) if joint == "max" else potentials.mean(2)
    torch.testing.assert_close(run.increments[:, :, 2, 0].float(), shared.mean(-1).log())


@pytest.mark.parametrize("options", [{}, {"coupling": "sorted"}, {"joint": "max"}], ids=str)
def test_a_side_is_unbiased_though_the_other_often_dies(options, engine, device):
    class Boxed(ml.models.OrnsteinUhlenbeck):
        def observation(self, t, x):
            return torch.distributions.Uniform(x - 0.5, x + 0.5)

    values = np.array([0.3, 0.5, -0.1])
    problem = validate(Boxed(theta=3.0), observations(values, device, dt=0.5))
    rung = make_rung(1, 3, 20_000, coupled=True, **options)
    totals = runner_for(problem, engine).run(rung, 0).increments[0, :, :2].sum(-1)
    assert (totals.isinf().sum(-1) == 1).double().mean() > 0.1
    for side in (0, 1):
        exact = oracles.grid_filter(
            lambda x: -3 * x, lambda x: 0.5, lambda y, x: np.where(abs(y - x) < 0.5, 0, -np.inf),
            values, 1 - side, start=0.0, grid=np.linspace(-2.49, 2.49, 250), dt=0.5,
        )  # fmt: skip
        assert_unbiased(totals[:, side], exact.log_likelihood)


def variance_rate(model, name, engine, device, **options):
    """Over levels 2 to 6, of the fine less the coarse log-likelihood."""
    problem = validate(model, observations(oracles.simulate(name, 12), device, dt=0.5))
    runner, variances = runner_for(problem, engine), []
    for level in range(2, 7):
        rung = make_rung(level, 200, 100, coupled=True, **options)
        fine, coarse = runner.run(rung, level).increments[0].sum(-1).unbind(1)
        variances.append(float((fine - coarse).var()))
    return -np.polyfit(range(5), np.log2(variances), 1)[0]


@pytest.mark.parametrize(
    ("name", "options", "least"),
    [
        ("ou", {"coupling": "maximal"}, 0.8),
        ("ou", {"coupling": "sorted"}, 1.6),
        ("nlm", {"coupling": "sorted", "scheme": "milstein"}, 1.6),
    ],
)
def test_the_variance_of_a_pair_falls_at_its_rate(name, options, least, engine, device):
    model = ml.models.OrnsteinUhlenbeck() if name == "ou" else ml.models.NLM()
    assert variance_rate(model, name, engine, device, **options) >= least


def test_the_coarse_increment_as_the_paper_prints_it_fails(monkeypatch, engine, device):
    """Scaling the sum of two normals by the root of the coarse step doubles its variance."""

    class Misprinted(Euler):
        def advance(self, dynamics, t, x, dt, dw):
            return super().advance(dynamics, t, x, dt, dw * (dt / 0.25).sqrt())

    exact = oracles.ou_filter(VALUES, 0).log_likelihood
    for scheme, check in ((Euler(), assert_within), (Misprinted(), assert_rejects)):
        monkeypatch.setitem(schemes.SCHEMES, "euler", scheme)
        each = ou(device, 1, 200, 100, engine=engine).replicates.levels[1].coarse
        ratios = (each.log_likelihood - exact).exp()
        check(ratios.mean(), 1, standard_error(ratios))


def test_an_increment_is_the_weighted_mean_of_the_potentials(engine, device):
    """Between resamplings, the plain mean would estimate another likelihood."""
    values = np.full(5, 0.6)
    problem = validate(ml.models.OrnsteinUhlenbeck(), observations(values, device, dt=0.5))
    histories = []
    run = runner_for(problem, engine).run(make_rung(0, 200, 100), 0, callback=histories.append)
    states = torch.cat([history.states for history in histories])[:, 0, :, 0, :, 0]
    potentials = (-((states - 0.6) ** 2) / 0.4).exp() / math.sqrt(0.4 * math.pi)
    exact = oracles.ou_filter(values, 0).log_likelihood
    assert_unbiased(run.increments.sum(-1)[0, :, 0], exact)
    plain = potentials.mean(-1).prod(0) / math.exp(exact)
    assert_rejects(plain.mean(), 1, standard_error(plain))


def test_nlm_is_observed_through_laplace_noise(engine, device):
    """The paper's table says log-normal, under which a negative value could not be seen."""

    class Misprinted(ml.models.NLM):
        def observation(self, t, x):
            return torch.distributions.LogNormal(x, self.noise)

    data = observations(VALUES, device, dt=0.5)
    right = ml.particle_filter(ml.models.NLM(), data, 0, 500, replicates=50, engine=engine, seed=0)
    with pytest.warns(ml.FilterWarning, match="weight zero"):
        wrong = ml.particle_filter(Misprinted(), data, 0, 500, engine=engine, seed=0)
    assert_unbiased(right.replicates.log_likelihood, oracles.nlm_filter(VALUES, 0).log_likelihood)
    assert wrong.log_likelihood == -math.inf
