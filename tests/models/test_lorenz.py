import numpy as np
import pytest
import torch

import torchmlpf as ml


def test_lorenz_63_has_its_known_rest_points_and_divergence():
    model, side = ml.models.Lorenz63(), 72**0.5
    rest = torch.tensor([[0, 0, 0], [side, side, 27], [-side, -side, 27]], dtype=torch.float64)
    torch.testing.assert_close(model.drift(0.0, rest), torch.zeros_like(rest))
    slope = torch.autograd.functional.jacobian(lambda x: model.drift(0.0, x), rest[1] + 1)
    assert float(slope.trace()) == pytest.approx(-41 / 3)


def test_lorenz_96_follows_its_formula_around_the_ring():
    x = np.random.default_rng(0).normal(size=6)
    expected = [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 5 for i in range(6)]
    model = ml.models.Lorenz96(dim=6, forcing=5.0)
    np.testing.assert_allclose(model.drift(0.0, torch.tensor(x)), expected)
    points = model.positions()
    np.testing.assert_allclose((points - points.roll(1, 0)).norm(dim=1), 1)
    with pytest.raises(ValueError, match="Pass dim="):
        ml.models.Lorenz96(x0=torch.zeros(6))


def test_on_lorenz_63_the_ensemble_agrees_with_the_particle_filter():
    model, options = ml.models.Lorenz63(sigma=2.0), {"seed": 0, "progress": False}
    truth = ml.simulate(model, 0.05 * np.arange(1, 31), 3, engine="torch", **options)
    data = ml.Observations(truth.observations, dt=0.05)
    exact = ml.particle_filter(model, data, 3, 5000, engine="torch", **options)
    result = ml.enkf(model, data, 3, 1000, **options)
    assert ((result.mean - exact.mean) / exact.variance.sqrt()).square().mean().sqrt() < 0.2
