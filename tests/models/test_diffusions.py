import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.checks import assert_within


@pytest.mark.parametrize(
    ("name", "model", "dt"),
    [
        ("ou", ml.models.OrnsteinUhlenbeck, 0.5),
        ("gbm", ml.models.GeometricBrownianMotion, 0.001),
        ("langevin", ml.models.Langevin, 1.0),
        ("nlm", ml.models.NLM, 0.5),
        ("cir", ml.models.CIR, 0.25),
    ],
)
def test_the_defaults_are_the_standard_settings(engine, device, name, model, dt):
    values = ml.models.treasury_bill_rates()[:8] if name == "cir" else oracles.simulate(name, 8)
    exact = getattr(oracles, f"{name}_filter")(np.asarray(values, dtype=float), 1)
    data = ml.Observations(torch.as_tensor(values, dtype=torch.float32, device=device), dt=dt)
    result = ml.particle_filter(model(), data, 1, 1000, replicates=32, engine=engine, seed=0)
    assert_within(result.log_likelihood, exact.log_likelihood, result.stderr.log_likelihood)
    assert_within(result.mean, exact.mean, result.stderr.mean, sigmas=5)


def test_the_treasury_bill_series():
    rates = ml.models.treasury_bill_rates()
    assert rates.shape == (4 * (2009 - 1959) + 3,)
    assert rates[[0, -1]].tolist() == pytest.approx([2.82, 0.12])
    assert 1959 + rates.argmax() // 4 == 1981 and rates.max().item() == pytest.approx(15.33)
    rates.zero_()
    assert ml.models.treasury_bill_rates().min() > 0
