"""Runs every case on the CPU and on the stand-in device, and saves what each gave.

python -m tests.devices.compare FILE [CASE ...]
"""

import collections
import inspect
import math
import sys
import traceback
import warnings
from pathlib import Path

import torch

import torchmlpf as ml
from tests.devices import stand_in
from tests.devices.cases import CASES
from torchmlpf.engines.tensor.filter import TensorFilter
from torchmlpf.filters import simulation
from torchmlpf.filters.barrier import pilot
from torchmlpf.filters.ensemble.sweep import sweep
from torchmlpf.gradients.recompute import _Recomputed
from torchmlpf.steps import noise

PACKAGE = str(Path(ml.__file__).parent)
# A time loop runs while one of these functions has given a value to the variable beside it.
LOOPS = {
    TensorFilter.run.__code__: "row",
    TensorFilter.step.__code__: "row",
    sweep.__code__: "i",
    pilot._run_pilot.__code__: "date",
    simulation._draw_row.__code__: "t",
    inspect.unwrap(_Recomputed.backward).__code__: "ctx",
}


def place_in_loop(frame):
    """Name the package's innermost file on the stack, or return `None` outside a time loop."""
    frames = [f for f, _ in traceback.walk_stack(frame) if f.f_code.co_filename.startswith(PACKAGE)]
    frames = [f for f in frames if not f.f_code.co_name.startswith("__torch_")]
    if any(f.f_code in LOOPS and LOOPS[f.f_code] in f.f_locals for f in frames):
        return Path(frames[0].f_code.co_filename).stem
    return None


def outcome(case):
    transfers = collections.Counter()

    def record(kind, frame):
        if place := place_in_loop(frame):
            transfers[f"{kind} in {place}"] += 1

    expected = {name: value.detach() for name, value in case(torch.device("cpu")).items()}
    with stand_in.running(record):
        found = case(stand_in.DEVICE)
        on_host = [name for name, value in found.items() if value.is_cpu]
        found = {name: value.detach().cpu() for name, value in found.items()}
    return {"expected": expected, "found": found, "on host": on_host, "transfers": dict(transfers)}


def rules():
    """Try what CUDA refuses or waits for, and say what the stand-in did."""
    host = torch.zeros(2)
    trials = {
        "mixed devices": lambda x: x + host,
        "an index on the device into the host": lambda x: host[x.long()],
        "a generator of the host": lambda x: x.normal_(generator=torch.Generator()),
        "numpy": lambda x: x.numpy(),
        "a single number on the host": lambda x: x + host[0],
        "torch.tensor": lambda x: torch.tensor(1.0, device=x.device),
        "a list of indices": lambda x: x[[1, 0]],
        "a mask": lambda x: x[x > 0],
        "a condition": lambda x: bool(x.any()),
        "tolist": lambda x: x.tolist(),
    }

    def result(trial):
        transfers = []
        try:
            with stand_in.running(lambda kind, frame: transfers.append(kind)):
                trial(torch.zeros(2, device=stand_in.DEVICE))
        except (RuntimeError, TypeError):
            return "refused"
        return transfers

    return {name: result(trial) for name, trial in trials.items()}


def main(file, *names):
    warnings.simplefilter("ignore", ml.FilterWarning)  # The clouds are tiny.
    # The CPU's own way of drawing many normal numbers would give it other ones than the device.
    noise._MANY, noise._CPU_BLOCK = math.inf, noise.BLOCK
    outcomes = {"rules": rules()}
    for name in names or CASES:
        try:
            outcomes[name] = outcome(CASES[name])
        except Exception:
            outcomes[name] = traceback.format_exc()
    torch.save(outcomes, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
