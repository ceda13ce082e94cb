"""Every kind of call gives the CPU's values on a stand-in accelerator, with few transfers."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

from tests.devices.cases import CASES, ROWS

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This version of torch cannot register a device that is written in Python.",
)

ROOT = Path(__file__).parents[2]
T, FIRST_USE = len(ROWS), "send in constants"
EVENTS, SPANS = {"read in motion": None}, {"read in recompute": None}

# These are the transfers that docs/devices.md lists, by file, and their number if it is fixed.
# Any other case must have none.
LISTED = {
    "constant diffusion": {FIRST_USE: 1},
    "constants": {FIRST_USE: 5},
    "changing constants": {FIRST_USE: 1 + 2 * T, "read in batched": 2 * T},
    "binomial": {FIRST_USE: 1},
    "cholesky factor": {FIRST_USE: 2},
    "covariance": {FIRST_USE: 2, "read in densities": T},
    "hilbert": {FIRST_USE: 2},
    "guided": {FIRST_USE: 9},  # once in each run, of which the moments have a check of their own
    "smooth": {},
    "events": {FIRST_USE: 4},
    "gradient with events": {**SPANS, FIRST_USE: 2},
    "pure jumps": EVENTS,
    "normal jumps": EVENTS,
    "jumps with a law on the host": EVENTS,
    "sampled jumps": {**EVENTS, "send in constants": None},
    "enkf": {FIRST_USE: 1},
    "multilevel enkf": {"read in gain": T},
    "barrier": {"read in pilot": 6, "send in pilot": 2},
    "simulate": {"read in simulation": None, "send in simulation": 2},
    "gradient": SPANS,
    "gradient of a pair": {**SPANS, FIRST_USE: 2},
    "gradient of a path": SPANS,
    "gradient with jumps": {**SPANS, **EVENTS},
    "gradient over a missing row": SPANS,
    "gradient of enkf": SPANS,
}
UNKEPT = {
    "number not kept": {"send in densities": T},
    "diffusion not kept": {"send in densities": T, "send in batched": 2 * T},
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    file = tmp_path_factory.mktemp("stand_in") / "outcomes.pt"
    command = [sys.executable, "-X", "faulthandler", "-m", "tests.devices.compare", str(file)]
    subprocess.run(command, check=True, cwd=ROOT, timeout=600)
    return torch.load(file, weights_only=True)


@pytest.fixture
def outcome(outcomes, name):
    if isinstance(outcomes[name], str):
        pytest.fail(outcomes[name], pytrace=False)
    return outcomes[name]


@pytest.mark.parametrize("name", CASES)
def test_the_device_gives_the_values_of_the_cpu(name, outcome):
    expected = outcome["expected"]
    assert expected and all(value.isfinite().all() for value in expected.values())
    tolerance = 1e-5 if name == "float32" else 1e-9
    torch.testing.assert_close(outcome["found"], expected, rtol=tolerance, atol=tolerance)
    assert not outcome["on host"] or "pmmh" in name  # A chain lives on the host.


@pytest.mark.parametrize("name", [name for name in CASES if name not in UNKEPT])
def test_the_time_loop_makes_only_the_listed_transfers(name, outcome):
    found, listed = outcome["transfers"], LISTED.get(name, {})
    assert found == {place: count or found.get(place) for place, count in listed.items()}


@pytest.mark.parametrize("name", UNKEPT)
def test_a_copy_at_every_row_or_step_would_be_found(name, outcome):
    assert outcome["transfers"] == UNKEPT[name]


def test_the_device_keeps_the_rules_of_cuda(outcomes):
    assert outcomes["rules"] == {
        "mixed devices": "refused",
        "an index on the device into the host": "refused",
        "a generator of the host": "refused",
        "numpy": "refused",
        "a single number on the host": [],
        "torch.tensor": ["send"],
        "a list of indices": ["send"],
        "a mask": ["read"],
        "a condition": ["read"],
        "tolist": ["read"],
    }


def test_the_device_stays_out_of_this_process(outcomes):
    assert "tests.devices.stand_in" not in sys.modules
