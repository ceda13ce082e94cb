"""An engine that exists in this file alone serves the public calls, once it is listed."""

import pytest
from torch.distributions import LogNormal

import torchmlpf as ml
from torchmlpf.engines.choice import ENGINES
from torchmlpf.engines.tensor.engine import TensorEngine

OU = ml.models.OrnsteinUhlenbeck
DATA = ml.Observations([0.3, 0.9, 0.1, -0.4], dt=0.5)
CALLS = {
    "request": lambda **o: ml.multilevel_filter(OU(), DATA, rmse=0.2, **o),
    "guided": lambda **o: ml.particle_filter(OU(), DATA, 1, 64, proposal="guided", **o),
    "smooth": lambda **o: ml.smooth(OU(), DATA, 1, 64, paths=2, **o),
    "check": lambda **o: ml.check_fit(OU(), DATA, 1, **o),
    "fit": lambda **o: ml.fit(OU(), DATA, {"mu": (None, None)}, level=0, tolerance=0.5, **o),
    "chain": lambda **o: ml.pmmh(OU(), DATA, {"theta": LogNormal(0, 1)}, 0, 32, 8, warmup=4, **o),
}


class Third(TensorEngine):
    name, runs = "third", 0

    def prepare(self, rung):
        if rung.step.scheme.name == "milstein":
            raise ml.NotFusable("it takes no slopes")

    def run(self, *arguments):
        Third.runs += 1
        return super().run(*arguments)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(ENGINES, "third", Third)
    monkeypatch.setattr(Third, "runs", 0)


@pytest.mark.tolerates("")  # The sizes are tiny.
@pytest.mark.parametrize("name", CALLS)
def test_every_call_runs_on_it(name):
    found, expected = (CALLS[name](engine=engine, seed=0) for engine in ("third", "torch"))
    assert found.engine == "third" and Third.runs
    assert repr(found).replace("third", "torch") == repr(expected)


def test_an_open_choice_goes_on_to_the_next_engine_and_says_why():
    assert ml.particle_filter(OU(), DATA, 1, 200, seed=0).engine == "third"
    result = ml.particle_filter(OU(), DATA, 1, 200, scheme="milstein", seed=0)
    assert (result.engine, result.engine_reason) == ("fused", "it takes no slopes")
    with pytest.raises(ml.NotFusable, match="The third engine cannot run this model: it takes no"):
        ml.particle_filter(OU(), DATA, 1, 200, scheme="milstein", engine="third")
