"""A layer of the package imports only from itself and from the layers above it."""

import ast
import importlib.util
from pathlib import Path

import pytest

import torchmlpf

ROOT = Path(torchmlpf.__file__).parent
PACKAGES = ["sde", "resampling", "engines", "accuracy", "filters", "mcmc", "models"]
FILES = sorted(set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"})


def layer(name):
    """Of `torchmlpf.name`. What is no module comes from the top `__init__`, which is last."""
    if name in PACKAGES:
        return 2 + PACKAGES.index(name)
    if name in ("errors", "plots"):
        return 0
    return 1 if (ROOT / f"{name}.py").exists() else 2 + len(PACKAGES)


def imported(source, package):
    """The names directly under `torchmlpf` that a module imports, wherever it does so."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
        for top, *rest in (name.split(".") for name in names):
            if top == "torchmlpf":
                yield rest[0] if rest else ""


def upward(source, path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    package = ".".join(["torchmlpf", *parts[:-1]])
    return [name for name in imported(source, package) if layer(name) > layer(parts[0])]


def test_every_package_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/*.py")} == set(PACKAGES)


def test_no_module_imports_from_a_later_layer():
    found = {str(p.relative_to(ROOT)): upward(p.read_text(encoding="utf-8"), p) for p in FILES}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from ..engines.rung import Rung",
        "from .. import filters",
        "from .. import particle_filter",
        "import torchmlpf",
        "def late():\n    import torchmlpf.resampling.single",
    ],
)
def test_a_wrong_import_would_be_found(source):
    assert upward(source, ROOT / "sde" / "schemes.py")
