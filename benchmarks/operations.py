"""Operations that the tensor engine issues, each of which is a kernel launch on an accelerator.

python -m benchmarks.operations

They are counted on the `meta` device, which takes an accelerator's path through the code. Views
and allocations launch nothing and are left out. The model is NLM, whose own drift and diffusion
are 6 operations.
"""

import argparse
import dataclasses

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchmlpf as ml
from tests.engines.parts import make_rung, runner_for
from torchmlpf.problem.validation import validate

RUNGS = {
    "one filter": make_rung(4, 1000),
    "pair, maximal": make_rung(4, 1000, coupled=True),
    "pair, sorted": make_rung(4, 1000, coupled=True, coupling="sorted"),
    "one filter, Milstein": make_rung(4, 1000, scheme="milstein"),
}


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.__name__
        self.count += not (func.is_view or "empty" in name or name.startswith("_unsafe_view"))
        return func(*args, **(kwargs or {}))


def launches(rung, rows):
    problem = validate(ml.models.NLM(), ml.Observations(torch.zeros(rows, device="meta"), dt=0.5))
    with Counter() as counter:
        runner_for(problem, "torch").run(rung, seed=0)
    return counter.count


def per_observation(rung):
    return launches(rung, 3) - launches(rung, 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="count for one filter only")
    rungs = list(RUNGS.items())[: 1 if parser.parse_args().quick else None]
    print(f"{'':22}{'per fine step':>15}{'rest of an observation':>24}{'in all, at level 4':>20}")
    for name, rung in rungs:
        whole = per_observation(rung)
        step = (whole - per_observation(dataclasses.replace(rung, level=3))) / 8
        print(f"{name:22}{step:15.1f}{whole - 16 * step:24.0f}{whole:20}")


if __name__ == "__main__":
    main()
