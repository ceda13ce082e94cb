"""What `Constants` serves, and what it leaves to torch. `tests/devices` checks the values."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchmlpf.engines.tensor import constants
from torchmlpf.engines.tensor.constants import Constants

META = torch.device("meta")
X = torch.zeros(3, 2, dtype=torch.float64, device=META)


class Sends(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        self.count += func is torch.ops.aten._to_copy.default and args[0].is_cpu and out.is_meta
        return out


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.tensor(1.0, device="meta"),
        lambda: torch.tensor([[True]], device=META),
        lambda: torch.tensor([1, 2], device=META),
        lambda: torch.tensor([], device=META),
        lambda: torch.tensor([1.0, 2.0]),
        lambda: torch.tensor([1.0, 2.0], device=META, requires_grad=True),
        lambda: torch.as_tensor(torch.ones(2), dtype=torch.float64, device=META),
        lambda: torch.as_tensor(X, device=META),
        lambda: X.new_tensor([1, 2]),
        lambda: X.new_tensor([1, 2], dtype=None, device="cpu"),
        lambda: torch.ones(2, 3).T.to(X),
        lambda: torch.ones(2).type_as(X),
        lambda: torch.ones(2).to(device="meta", dtype=torch.bfloat16),
        lambda: torch.ones(2).to(META, non_blocking=True),
        lambda: torch.ones(2).to(torch.float64),
        lambda: torch.ones(2, requires_grad=True).to(X),
        lambda: X[[2, 0]],
        lambda: X[[0, 1], [1, 0]],
        lambda: X[..., torch.tensor(1)],
    ],
)
def test_a_constant_comes_out_as_torch_makes_it(make):
    def described(t):
        return t.device, t.dtype, t.shape, t.stride(), t.requires_grad

    with Constants(META).kept():
        found = [make(), make()]
    assert [described(t) for t in found] == [described(make())] * 2


def test_a_constant_is_sent_again_only_if_it_has_changed():
    host = torch.zeros(2)
    with Sends() as sends, Constants(META).kept():
        for value in (1.0, 1.0, 0.0, -0.0, 1.0):
            host.numpy()[0] = value
            host.to(X)
    assert sends.count == 3


def test_few_and_small_constants_are_held():
    held = Constants(META)
    with held.kept():
        torch.zeros(constants._MOST_BYTES).to(X)
        assert not held._copies
        for i in range(3 * constants._MOST_KEPT):
            X.new_tensor([0, i])
    assert 0 < len(held._copies) <= constants._MOST_KEPT


def test_nothing_is_watched_on_the_cpu_or_where_there_are_no_constants():
    with Constants(torch.device("cpu")).kept():
        assert not torch.overrides.has_torch_function([X])
    held = Constants(META)
    for watched in (True, False):
        with held.kept():
            assert torch.overrides.has_torch_function([X + 1.0]) == watched
