"""What a trial of a model may swallow, and what it must let through."""

import pytest

import torchmlpf as ml
from torchmlpf.errors import Attempt
from torchmlpf.filters import guiding

DATA = ml.Observations([0.3, 0.9, 0.1, -0.4] * 5, dt=0.5)


def test_a_model_may_raise_an_error_of_its_own_where_no_particle_goes():
    class OutOfRange(Exception):
        pass

    class Fussy(ml.models.NLM):
        def drift(self, t, x):
            if (x.abs() > 12).any():
                raise OutOfRange
            return super().drift(t, x)

    assert ml.multilevel_filter(Fussy(), DATA, 2, 200, seed=0).log_likelihood.isfinite()


@pytest.mark.parametrize("error", [ml.RankError, MemoryError, KeyboardInterrupt])
def test_a_guides_trial_never_hides_another_ranks_failure(error, monkeypatch):
    def fail(_):
        raise error

    monkeypatch.setattr(guiding, "has_settled", fail)
    with pytest.raises(error):
        ml.multilevel_filter(ml.models.OrnsteinUhlenbeck(noise=0.05), DATA, rmse=0.005, seed=0)


def test_a_bug_in_the_library_is_not_taken_for_a_models_fault():
    source = "with Attempt():\n    None.drift"
    with pytest.raises(AttributeError):
        exec(source, {"__name__": "torchmlpf.filters", "Attempt": Attempt})
    exec(source, {"__name__": "a_users_module", "Attempt": Attempt})
