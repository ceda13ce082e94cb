"""An online filter with events is the batch filter."""

import io

import pandas as pd
import pytest
import torch

import torchmlpf as ml
from tests.data.events.subjects import ANN, BOB, STEP, Drug, Still, Uncertain, assert_exact

SETTINGS = {"levels": 1, "particles": 30, "dtype": torch.float64, "seed": 3}


def stream(subject, events):
    return ml.OnlineFilter(
        Uncertain(sigma=0.5), t0=subject.t0, step=STEP, events=events, **SETTINGS
    )


def reloaded(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(("subject", "scheduled"), [(ANN, 2), (BOB, 2)])
def test_a_stream_that_is_saved_after_every_row_is_the_batch_filter(subject, scheduled):
    """The first few doses are known in advance, and the others come with the rows."""
    subject = subject.but(params={}, drip=None)
    batch = ml.multilevel_filter(
        Uncertain(sigma=0.5), subject.data(), replicates=1, engine="torch", **SETTINGS
    )
    schedule = subject.but(doses=subject.doses[:scheduled]).events()
    online = stream(subject, schedule)
    for row, (t, y) in enumerate(zip(subject.times, subject.values, strict=True)):
        state, online = reloaded(online.state_dict()), stream(subject, schedule)
        online.load_state_dict(state)
        recent = [dose for dose in subject.doses[scheduled:] if online.time <= dose[0] < t]
        online.update(t, y, events=subject.but(doses=recent).events())
        assert_exact(online.mean, batch.mean[row], 1e-12)
    assert_exact(online.log_likelihood, batch.log_likelihood, 1e-12)


def counting(events=None, **options):
    return ml.OnlineFilter(Still(), level=0, particles=2, events=events, **options)


def test_an_event_that_rounds_to_a_row_takes_place_once_and_after_it():
    online = counting(ml.Events([1 - 5e-10, 1.001 + 1e-13], [1, 10]))
    for t, expected in [(1.0, 0), (1.0, 0), (1.001, 1), (2.0, 11), (3.0, 11)]:
        online.update(t, None)
        assert online.mean.item() == expected


def test_a_refused_event_changes_nothing():
    online = counting(ml.Events([1.5], [1]))
    online.update(1.0, None)
    for events, message in [
        (ml.Events([2.0], [1]), "event 0 is at 2. A row is observed before .* the next update"),
        (ml.Events([0.9], [1]), "has passed that time"),
        (ml.Events([1.2], [[1, 1]]), "own have 1 and this update's have 2"),
        (ml.Events(pd.to_datetime(["2024-01-01"]), [1]), "times as numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            online.update(2.0, None, events=events)
    online.update(2.0, None, events=ml.Events([1.0], [10]))
    assert online.mean.item() == 11


def test_a_schedule_is_checked_at_once():
    with pytest.raises(ValueError, match="earlier t0"):
        counting(ml.Events([0.5], [1]), t0=1.0)
    with pytest.raises(TypeError, match="no method to apply them"):
        ml.OnlineFilter(ml.models.NLM(), events=ml.Events([9.0], [1]))
    with pytest.raises(IndexError):
        ml.OnlineFilter(Drug(), events=ml.Events([9.0], [1]))


def test_a_state_opens_only_under_its_own_schedule_or_a_first_one_that_lies_ahead():
    plain, dosed = counting(), counting(ml.Events([1.0], [1]))
    for online in (plain, dosed):
        online.update(1.0, None)
    assert [online.state_dict()["format"] for online in (plain, dosed)] == [1, 2]
    for saver, events in [
        (dosed, None),
        (dosed, ml.Events([1.0], [2])),
        (plain, ml.Events([0.5], [1])),
    ]:
        with pytest.raises(ValueError, match="other events"):
            counting(events).load_state_dict(saver.state_dict())
    dosed.load_state_dict(plain.state_dict())
    dosed.update(2.0, None)
    assert dosed.mean.item() == 1
