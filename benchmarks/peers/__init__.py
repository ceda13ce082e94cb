"""Other libraries' filters, to time ours against. They run on the CPU, on every core they can use.

`particles` 0.4 needs NumPy 1, so the peers live in an environment of their own, which the first
call creates. Each call is one subprocess that reads a request and writes an answer, both in JSON.
"""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

_HERE = Path(__file__).resolve().parent


def run_peer(peer, model, values, **settings):
    """Time a peer on `values`, under the model "ou", "nlm" or "cir" with its usual parameters.

    | peer | what runs |
    |---|---|
    | "particles" | the bootstrap filter of `particles`; replicates share the cores |
    | "jax" | a filter under one `jit`, with a hand-written generator that XLA vectorises |
    | "jax.random" | the same filter with JAX's own generator, as most people would write it |
    | "particles.pmmh" | the PMMH of `particles` for `theta` and `sigma`; chains share the cores |

    Filters take `level`, `particles`, `replicates=1`, `ess_threshold=0.5`, `repeats=3` and
    `seed=0`. They compute only the likelihood. They return `seconds`, the wall time of each warm
    call, and `log_likelihoods`, `(repeats, replicates)`, all independent.

    PMMH takes `level`, `particles`, `iterations`, `chains=1`, `ess_threshold=0.5` and `seed=0`. It
    returns `seconds`, `iterations_per_second` (of all chains together), `acceptance` and `draws`,
    `{name: (chains, iterations)}`. The priors are exponential, with rates 1 and 2.
    """
    request = {"peer": peer, "model": model, "values": [float(y) for y in values], **settings}
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    answer = subprocess.run(
        [_interpreter(), "-m", "benchmarks.peers"],
        input=json.dumps(request),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        cwd=_HERE.parents[1],
        env=environment | {"JAX_PLATFORMS": "cpu"},
    )
    return json.loads(answer.stdout)


def _interpreter():
    """The peers' Python, set up anew if an install was cut short or the requirements changed."""
    folder, requirements = _HERE / ".venv", _HERE / "requirements.txt"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    installed = folder / "installed.txt"
    if not (installed.exists() and installed.read_text() == requirements.read_text()):
        print(f"Setting up the peers' environment in {folder}", file=sys.stderr)
        venv.create(folder, clear=True, symlinks=os.name != "nt", with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", requirements], check=True)
        installed.write_text(requirements.read_text())
    return python
