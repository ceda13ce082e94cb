"""Other libraries' filters, to time ours against. They get as many cores as torch has threads.

`particles` 0.4 needs NumPy 1, so the peers live in an environment of their own, which the first
call creates, in `.venv` beside this file or in the folder that the variable `PEERS_VENV` names.
Each call is one subprocess that reads a request and writes an answer, both in JSON.
"""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np

_HERE = Path(__file__).resolve().parent


def run_peer(peer, model, values, **settings):
    """Time a peer on `values`, under the model that has this name in `models.MODELS`.

    | peer | what runs |
    |---|---|
    | "particles" | the bootstrap filter of `particles`; replicates share the cores |
    | "jax" | one compiled filter, with a generator that XLA vectorises; likewise |
    | "jax.random" | the same filter with JAX's own generator, as most people would write it |
    | "particles.pmmh" | the PMMH of `particles` for `theta` and `sigma`; chains share the cores |

    Filters take `level`, `particles`, `replicates=1`, `ess_threshold=0.5`, `repeats=3` and
    `seed=0`. They compute only the likelihood. They return `seconds`, the wall time of each warm
    call, and `log_likelihoods`, `(repeats, replicates)`, all independent.

    PMMH takes `level`, `particles`, `iterations`, `chains=1`, `ess_threshold=0.5` and `seed=0`. It
    returns `seconds`, `iterations_per_second` (of all chains together), `acceptance` and `draws`,
    `{name: (chains, iterations)}`. The priors are exponential, with rates 1 and 2.
    """
    rows = np.asarray(values, float).reshape(len(values), -1).tolist()
    return ask(peer, model=model, values=rows, **settings)


def ask(peer, **request):
    """Send one request. Beside those of `run_peer`, there are those of `with_pypomp`."""
    import torch  # The peers' environment, which also reads this file, has none.

    cores = torch.get_num_threads()
    # Left alone, XLA uses half of an AVX-512 register, and one core for all the replicates.
    devices = min(cores, request.get("replicates", 1))
    flags = f"--xla_cpu_prefer_vector_width=512 --xla_force_host_platform_device_count={devices}"
    settings = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags, "PEER_CORES": str(cores)}
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    answer = subprocess.run(
        [_interpreter(), "-m", "benchmarks.peers"],
        input=json.dumps({"peer": peer, **request}),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        cwd=_HERE.parents[1],
        env=environment | settings,
    )
    return json.loads(answer.stdout)


def _interpreter():
    """The peers' Python, set up again if an install was cut short or the requirements changed."""
    folder = Path(os.environ.get("PEERS_VENV", _HERE / ".venv")).absolute()
    requirements = _HERE / "requirements.txt"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    installed = folder / "installed.txt"
    if not (installed.exists() and installed.read_text() == requirements.read_text()):
        print(f"Setting up the peers' environment in {folder}", file=sys.stderr)
        venv.create(folder, symlinks=os.name != "nt", with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", requirements], check=True)
        installed.write_text(requirements.read_text())
    return python
