"""The gain against dense formulas, and where the multilevel covariance is indefinite."""

import numpy as np
import pytest
import torch

import torchmlpf as ml
from tests import oracles
from tests.filters.ensemble.linear import OU, observations
from torchmlpf.filters.ensemble import analysis
from torchmlpf.filters.ensemble.gain import ObservationNoise, kalman_gain, positive_root, telescoped


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng([seed, *shape]).normal(size=shape))


@pytest.mark.parametrize("rows", [3, 20], ids=["ensemble space", "observation space"])
@pytest.mark.parametrize("diagonal", [True, False])
def test_both_spaces_give_the_textbook_gain(rows, diagonal):
    state, predicted, innovation, mixing = normal(rows, 5), normal(rows, 7), normal(7), normal(7, 7)
    noise = mixing @ mixing.T * (torch.eye(7) if diagonal else 1)
    given = ObservationNoise.of(noise.diagonal() if diagonal else noise, diagonal)
    gain, total = kalman_gain(state, predicted, given, innovation), predicted.T @ predicted + noise
    identity = torch.eye(7, dtype=torch.float64)
    torch.testing.assert_close(gain.times(identity).T, state.T @ predicted @ total.inverse())
    torch.testing.assert_close(gain.misfit, innovation @ total.inverse() @ innovation)
    torch.testing.assert_close(gain.log_determinant, total.logdet())
    torch.testing.assert_close(given.colour(identity).T @ given.colour(identity), noise)


@pytest.mark.parametrize("dim", [4, 30], ids=["more members", "more components"])
def test_the_positive_part_drops_the_negative_eigenvalues_in_any_units(dim):
    roots = [normal(1, 1, 1, 4, dim), normal(1, 1, 2, 3, dim)]
    size = torch.cat([root.flatten(0, 3) for root in roots]).norm(dim=0)
    roots = [root / size for root in roots]
    lowest, fine, coarse = (r.T @ r for r in (roots[0][0, 0, 0], *roots[1][0, 0]))
    values, vectors = np.linalg.eigh((lowest + fine - coarse).numpy())
    assert values.min() < -0.05
    units = torch.logspace(-8, 8, dim, dtype=torch.float64)
    root = positive_root([root * units for root in roots])[0, 0] / units
    np.testing.assert_allclose(root.T @ root, vectors * values.clip(0) @ vectors.T, atol=1e-12)


@pytest.mark.parametrize("dim", [3, 40], ids=["more members", "more components"])
def test_the_gain_stays_sound_when_the_covariance_is_indefinite(dim, monkeypatch):
    """Pairs of two members, a coarse level that is far off, and little observation noise."""
    sums, gains = [], []

    def root_seen(roots):
        sums.append(telescoped([root.mT @ root for root in roots])[..., :dim, :dim])
        return positive_root(roots)

    def gain_seen(*arguments):
        gain = kalman_gain(*arguments)
        gains.append(gain.times(torch.eye(dim, dtype=torch.float64)))
        return gain

    monkeypatch.setattr(analysis, "positive_root", root_seen)
    monkeypatch.setattr(analysis, "kalman_gain", gain_seen)
    model, values = OU(theta=2.0, noise=0.03, x0=torch.zeros(dim)), 0.25 * normal(12, dim)
    with pytest.warns(ml.FilterWarning):  # that so few members are not to be trusted
        result = ml.multilevel_enkf(model, observations(values), 1, [8, 2], replicates=16, seed=0)

    sums, gains, noise = torch.stack(sums), torch.stack(gains), 0.03**2 * torch.eye(dim)
    assert (torch.linalg.eigvalsh(sums + noise)[..., 0] < 0).float().mean() > 0.5
    # A sound gain moves a member part of the way to the data. With the plain sum on both sides it
    # would overshoot, and with the plain sum on the left alone it would push members far away.
    shares = torch.linalg.eigvalsh(gains)
    assert shares.min() > -1e-9 and 0.9 < shares.max() < 1
    signed = torch.linalg.eigvalsh(sums)
    assert (signed / (signed + 0.03**2)).max() > 1
    assert (signed / (signed.clamp(min=0) + 0.03**2)).min() < -10
    exact = oracles.kalman_filter(
        oracles.LinearSDE(-2 * np.eye(dim), 0.5, R=9e-4), values, 1, dt=0.5
    )
    assert result.log_likelihood.isfinite() and (result.variance >= 0).all()
    assert np.sqrt(np.mean((result.mean.numpy() - exact.mean) ** 2)) < 0.25


def test_members_that_are_not_sound_are_replaced_evenly():
    members = torch.arange(6.0).reshape(1, 1, 1, 6, 1).expand(1, 1, 2, 6, 1)
    sound = torch.tensor([[[False, True, False, False, True, False]]])
    for side in analysis.replace_lost(members, sound)[0, 0, :, :, 0]:
        assert sorted(side.tolist()) == [1, 1, 1, 4, 4, 4] and side[[1, 4]].tolist() == [1, 4]
