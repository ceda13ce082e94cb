"""What a result stores, works out later, and shows."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from torch.utils._python_dispatch import TorchDispatchMode

import torchmlpf as ml
from tests.filters.ensemble.linear import FILTERS, OU, linear_model, observations, with_gaps


class Largest(TorchDispatchMode):
    """Notes the most entries that any operation's result holds."""

    entries = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        out = operation(*args, **(kwargs or {}))
        for part in out if isinstance(out, tuple) else [out]:
            if isinstance(part, torch.Tensor):
                self.entries = max(self.entries, part.numel())
        return out


@pytest.mark.parametrize(("levels", "particles"), [(0, [20]), (1, [20, 5])])
def test_no_square_matrix_is_formed_until_the_covariance_is_read(levels, particles):
    model, data = ml.models.Lorenz96(dim=1000), observations(np.zeros((3, 1000)), dt=0.05)
    with Largest() as largest, warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.FilterWarning)  # so few members are far off
        result = ml.multilevel_enkf(model, data, levels, particles, seed=0)
    assert largest.entries <= 1000**2 / 10
    with largest:
        assert result.covariance.shape == (3, 1000, 1000)
    assert largest.entries >= 1000**2


@pytest.mark.parametrize("run", FILTERS.values(), ids=FILTERS)
def test_a_later_covariance_is_that_of_the_run_even_if_the_model_has_changed(run):
    (model, _), data = linear_model(3, 2), observations(with_gaps(3, 2))
    # So little memory that the replicates run in several pieces.
    kept, later = (
        run(model, data, replicates=3, seed=0, memory=3e6, covariance=keep)
        for keep in (True, False)
    )
    model.b.mul_(3)
    data.values.add_(1)
    assert torch.equal(later.covariance, kept.covariance)
    assert torch.equal(later.covariance.diagonal(dim1=-2, dim2=-1), later.variance)
    torch.testing.assert_close(later.replicates.covariance.mean(0), later.covariance)


def test_a_covariance_that_cannot_be_had_again_is_refused():
    scale, model, data = [1.0], OU(x0=torch.zeros(2)), observations(np.zeros((3, 2)))
    result = ml.enkf(model, data, 0, 20, functional=lambda x: scale[0] * x, seed=0)
    scale[0] = 2.0
    with pytest.raises(RuntimeError, match="covariance=True"):
        _ = result.covariance
    result = ml.enkf(model, data, 0, 20, functional=lambda x: x.tile(500), seed=0, memory=1e7)
    with pytest.raises(ml.BudgetError, match="Use variance"):
        _ = result.covariance


def test_a_result_prints_plots_and_pickles():
    result = ml.multilevel_enkf(OU(), observations(), 2, 800, inflation=1.02, replicates=4, seed=0)
    assert result.particles == (800, 283, 100)
    assert result.cost - result.pilot_cost == 4 * 10 * (800 + 3 * 283 + 6 * 100)
    for text in ("±", "time-step bias", "283", "4 replicates", "inflation 1.02"):
        assert text in repr(result)
    assert "pass replicates=" in repr(ml.enkf(OU(), observations(), 0, 10, seed=0))
    assert list(result.to_pandas()) == ["mean", "variance", "stderr", "bias"]
    figure = result.plot()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), result.mean[:, 0])
    pyplot.close(figure)
    assert torch.equal(pickle.loads(pickle.dumps(result)).mean, result.mean)
