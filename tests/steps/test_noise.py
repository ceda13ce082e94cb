import math

import pytest
import torch
from scipy import stats

from torchmlpf.steps import noise


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("count", [5001, 1_000_001])
def test_the_numbers_are_normal_and_uncorrelated(dtype, count):
    z = noise.scaled_normals((count,), torch.tensor(3.0, dtype=dtype), seed=0) / 3
    assert z.dtype == dtype and stats.kstest(z.numpy(), "norm").pvalue > 1e-3
    for sample, exact in ((z**2, 1), (z**4, 3), (z[1:] * z[:-1], 0)):
        assert abs(sample.mean() - exact) < 4 * sample.std() / math.sqrt(count)
    expected = count * 2 * stats.norm.sf(3.5)
    assert abs((z.abs() > 3.5).sum() - expected) < 4 * math.sqrt(expected)


@pytest.mark.parametrize(("dtype", "reach"), [(torch.int32, 5.4), (torch.int64, 8.2)])
def test_the_extreme_bits_give_finite_symmetric_numbers(dtype, reach):
    limits = torch.iinfo(dtype)
    low, high = math.sqrt(2) * noise.from_bits(torch.tensor([limits.min, limits.max], dtype=dtype))
    assert reach < high == -low < reach + 0.2


def test_coarse_increments_are_sums_of_fine_ones_across_blocks(monkeypatch):
    monkeypatch.setattr(noise, "_CPU_BLOCK", 20)
    drawn = list(noise.increments((2, 2), 10, torch.tensor(0.5), True, seed=0))
    fine = torch.stack([dw for dw, _ in drawn])
    assert fine.unique().numel() == 40 and all(summed is None for _, summed in drawn[::2])
    assert torch.stack([summed for _, summed in drawn[1::2]]).equal(fine[::2] + fine[1::2])
