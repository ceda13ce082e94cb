"""A check gives the CPU's values on the stand-in accelerator, which needs a process of its own."""

import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This version of torch cannot register a device that is written in Python.",
)
def test_the_device_gives_the_values_of_the_cpu():
    command = [sys.executable, "-m", "tests.inference.checking.test_devices"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[3], timeout=300)


def main():
    import torchmlpf as ml
    from tests.devices import cases, stand_in
    from torchmlpf.steps import noise

    noise._MANY, noise._CPU_BLOCK = math.inf, noise.BLOCK  # as in tests.devices.compare

    def run(device):
        return ml.check_fit(cases.Dosed(), cases.subjects(device), 1, 24, **cases.TORCH)

    expected = run(torch.device("cpu"))
    with stand_in.running(lambda kind, frame: None):
        found = run(stand_in.DEVICE)
        for name in ("pit", "residuals", "stderr", "quantiles", "log_scores", "p_value"):
            own = getattr(found, name)
            assert not own.is_cpu, name
            torch.testing.assert_close(own.cpu(), getattr(expected, name), equal_nan=True)
        assert repr(found) == repr(expected)


if __name__ == "__main__":
    main()
