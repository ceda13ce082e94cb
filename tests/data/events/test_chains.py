"""Chains on several subjects, and their checkpoints."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchmlpf as ml
from tests.checks import assert_rejects, assert_within
from tests.data.events.subjects import (
    ANN,
    BOB,
    EVERYONE,
    Drug,
    Subject,
    Uncertain,
    assert_exact,
    variant,
)
from tests.engines.parts import make_rung
from tests.inference.mcmc.common import short
from torchmlpf.calls.call import Call
from torchmlpf.calls.options import Options
from torchmlpf.inference.mcmc.target import FINE, Target

PRIOR = {"rate": Uniform(0.0, 2.0)}
FIRST = Subject((0.5,), ((0.9, 0.4),))


def posterior_mean(subjects, level):
    rates = np.linspace(0.05, 1.95, 20)
    weights = np.exp([sum(s.kalman(level, rate=r).log_likelihood for s in subjects) for r in rates])
    return rates @ weights / weights.sum()


def test_the_posterior_sums_the_subjects_own_likelihoods():
    sizes = {"levels": 1, "particles": 2, "samples": 24, "warmup": 12, "chains": 12}
    both = [ANN, BOB.but(drip=None)]
    result = short(ml.multilevel_pmmh, Drug(), [s.data() for s in both], PRIOR, **sizes)
    mean, stderr = result.mean["rate"], result.stderr["rate"]
    assert_within(mean, posterior_mean(both, 1), stderr)
    assert_rejects(mean, posterior_mean([s.but(params={}) for s in both], 1), stderr)


def test_each_point_of_a_chain_meets_every_subject(engine):
    """There are as many points as subjects, so that a mix-up of the two axes would not raise."""
    data, z = [subject.data() for subject in EVERYONE], np.array([[-1.0], [0.0], [1.5]])
    target = Target(Call(Options(engine=engine)), Drug(), data, PRIOR, None)
    params, log_prior = target.parameters(z)
    exact = [
        sum(s.kalman(0, rate=r).log_likelihood for s in EVERYONE) for r in params["rate"].tolist()
    ]
    assert_exact(target(z, make_rung(0, 2), seed=0)[:, FINE] - log_prior, exact)


def test_a_name_in_both_the_prior_and_a_series_is_refused():
    with pytest.raises(ValueError, match="'weight' is given both"):
        short(ml.pmmh, Drug(), [ANN.data(), BOB.data()], {"weight": Uniform(1.0, 4.0)})


def test_a_checkpoint_notices_what_has_changed(tmp_path):
    def run(model=Uncertain, bob=BOB):
        options = {"particles": 2, "samples": 8, "warmup": 0, "checkpoint": tmp_path / "run.pt"}
        return short(ml.pmmh, model(), [FIRST.data(), bob.data()], PRIOR, **options)

    def late(self, t, x, value):
        return Drug.event(self, t, x, value) + (t > 1.3) * (t < 1.4)

    assert torch.equal(run().draws["rate"], run().draws["rate"])
    for bob in [
        BOB.but(doses=(BOB.doses[0], (1.38, 1, 0.6))),
        BOB.but(doses=(BOB.doses[0], (1.37, 2, 0.6))),
        BOB.but(params={"weight": 3.1, "start": 0.5}),
        BOB.but(drip=(BOB.drip[0], [0.1, 0.4, 2.0, 0.0, 0.0])),
    ]:
        with pytest.raises(ValueError, match="other events, params or covariates"):
            run(bob=bob)
    for members, message in [
        ({"event": late}, "another event method"),
        ({"accumulators": ()}, r"the accumulators \(2,\), not \(\)"),
        ({"initial": lambda self: (0.0, Normal(self.start, 0.4), 0.2)}, "another model"),
        ({"initial": lambda self: (0.0, Normal(self.start, 0.5), 0.1)}, "another model"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(variant(Uncertain, **members))


def test_a_checkpoint_takes_a_tuple_of_tensors_for_the_point_that_it_spells(tmp_path):
    point = variant(Drug, initial=lambda _: torch.tensor([0.0, 0.3, 0.1]))
    parts = variant(Drug, initial=lambda self: (torch.zeros(1, 1), self.start, 0.1))
    options = {"particles": 2, "samples": 8, "warmup": 0, "checkpoint": tmp_path / "run.pt"}
    first, again = (short(ml.pmmh, m(), FIRST.data(), PRIOR, **options) for m in (point, parts))
    assert torch.equal(first.draws["rate"], again.draws["rate"])
