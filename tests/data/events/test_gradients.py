"""Scores through events, each series' own parameters and tuple starts, and their refusals."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Normal

import torchmlpf as ml
from tests.checks import assert_rejects, assert_within
from tests.data.events.subjects import (
    ANN,
    BOB,
    CAT,
    EVERYONE,
    Drug,
    Still,
    Uncertain,
    assert_exact,
    variant,
)


def learned(value, dtype=torch.float64):
    return torch.nn.Parameter(torch.tensor(value, dtype=dtype))


def slope(function, at):
    """Differentiate the log-likelihood of the Kalman filter that `function` returns."""
    return (function(at + 1e-5).log_likelihood - function(at - 1e-5).log_likelihood) / 2e-5


def with_first_dose(subject, amount):
    (time, _, factor), *others = subject.doses
    return subject.but(doses=((time, amount, factor), *others))


def test_without_noise_every_score_is_kalmans():
    """The weight is read by `event` alone, and the model's own serves two of the subjects."""
    rate, weight, start, dose, own = map(learned, (0.6, 2.0, 0.3, 4.0, 3.0))
    bob = BOB.but(params={"weight": own, "start": 0.5})
    data = [with_first_dose(ANN, dose).data(), bob.data(), CAT.data()]
    model = Drug(rate=rate, weight=weight, start=start)
    ml.Likelihood(model, levels=1, particles=2, scheme="milstein")(data).sum().backward()
    for found, exact in [
        (rate, sum(slope(lambda v, s=s: s.kalman(1, rate=v), 0.6) for s in EVERYONE)),
        (start, sum(slope(lambda v, s=s: s.kalman(1, start=v), 0.3) for s in (ANN, CAT))),
        (weight, slope(lambda v: ANN.kalman(1, weight=v), 2.0)),
        (own, slope(lambda v: BOB.kalman(1, weight=v), 3.0)),
        (dose, slope(lambda v: with_first_dose(ANN, v).kalman(1), 4.0)),
    ]:
        assert_exact(found.grad, exact, 1e-6)


def test_a_learned_dose_is_read_anew_by_each_call():
    doses = learned([1.0], torch.float32)
    data = ml.Observations([3.0], dt=1.0, events=ml.Events([0.5], doses))
    for expected in (2.0, 2.5):
        (score,) = torch.autograd.grad(ml.Likelihood(Still(), 0, 2)(data), doses)
        with torch.no_grad():
            doses += 0.5 * score
        assert doses.item() == pytest.approx(expected)


@pytest.mark.parametrize("call", [ml.particle_filter, ml.enkf])
def test_with_noise_the_scores_are_kalmans(call):
    """Each copy of the subject has tensors of its own, so their gradients are independent."""
    names, centre, fixed = ("weight", "start"), (3.0, 0.5), {"sigma": 0.5, "spread": 0.4}
    rows = learned([centre] * 24)
    data = [BOB.data(params=dict(zip(names, row, strict=True))) for row in rows]
    result = call(Uncertain(sigma=0.5), data, 0, 1000, replicates=1, seed=0)
    result.log_likelihood.sum().backward()

    def scores(**changes):
        bob, options = BOB.but(drip=None), fixed | changes
        return [
            slope(lambda v, name=name: bob.kalman(0, **options, **{name: v}), at)
            for name, at in zip(names, centre, strict=True)
        ]

    mean, stderr = rows.grad.mean(0), rows.grad.std(0) / 24**0.5
    assert_within(mean, scores(), stderr, slack=2e-3)
    assert_rejects(mean, scores(spread=0.0), stderr, 8)


def test_each_kind_of_part_of_a_start_has_its_score(engine):
    class Mixed(Still):
        known, centre, chance = 0.2, -0.3, 0.4

        def initial(self):
            return self.known, Normal(self.centre, 1.0), Bernoulli(self.chance)

    rows, data = learned([[0.2, -0.3, 0.4]] * 24), ml.Observations([[1.0, 0.5, 1.5]], dt=1.0)
    params = dict(zip(("known", "centre", "chance"), rows.T, strict=True))
    ml.Likelihood(Mixed(), 0, 2000, engine=engine, seed=0)(data, params).sum().backward()
    on, off = stats.norm.pdf([0.5, 1.5])
    exact = [0.8, 0.4, (on - off) / (0.4 * on + 0.6 * off)]
    assert_within(rows.grad.mean(0), exact, rows.grad.std(0) / 24**0.5, slack=1e-5)


def backward(model, events=None, engine="auto"):
    data = ml.Observations([101.0], dt=1.0, events=events)
    ml.Likelihood(model, 0, 200, engine=engine, seed=0)(data).backward()


class Capped(Still):
    """An event of the second kind forgets the state, but for the side of 0 that it was on."""

    centre, level = 0.0, 100.0

    def initial(self):
        return Normal(self.centre, 1.0)

    def event(self, t, x, value):
        return torch.where(value > 0, self.level + (x > 0), x)


def test_a_step_in_an_event_is_refused_only_if_particles_move_across_it(engine):
    """The step is in the second event, and far from the states at the row."""
    events = ml.Events([0.2, 0.6], [0, 1])
    with pytest.raises(RuntimeError, match=r"the event changes by a step .* at time 0\.6"):
        backward(Capped(centre=learned(0.0)), events, engine)
    model = Capped(level=learned(100.0))
    backward(model, events, engine)
    assert 0 < model.level.grad < 1


def test_a_discrete_part_of_a_start_does_not_hide_a_step_from_the_audit(engine):
    model = variant(
        Still,
        centre=0.0,
        initial=lambda self: (Normal(self.centre, 1.0), Bernoulli(logits=self.centre)),
        observation=lambda _, t, x: Normal(100.0 + (x[..., 0] > 0), 1.0),
    )
    with pytest.raises(RuntimeError, match="changes by a step"):
        backward(model(centre=learned(0.0)), engine=engine)


def test_a_number_taken_from_a_learned_dose_is_refused():
    model = variant(Still, event=lambda _, t, x, value: x + value.item())()
    with pytest.raises(RuntimeError, match="plain number"):
        backward(model, ml.Events([0.5], learned(np.array([100.0]))))
