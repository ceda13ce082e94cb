"""The shape of the package: the order of its layers, and the names of its classes."""

import ast
import collections
import graphlib
import importlib.util
from pathlib import Path

import pytest

import torchmlpf as ml

ROOT = Path(ml.__file__).parent
PACKAGES = [
    "data", "resampling", "multilevel", "compiler", "laws", "dynamics", "steps", "gradients",
    "problem", "engines", "clouds", "gaussian", "guides", "calls", "results", "filters",
    "inference", "models", "stored",
]  # fmt: skip
FILES = sorted(set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"})


def module_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(path) for path in FILES} | {"torchmlpf"}


def layer(module):
    """The files at the top come first, then `PACKAGES`, and last the package's own `__init__`."""
    _, *parts = module.split(".")
    if not parts:
        return len(PACKAGES)
    return PACKAGES.index(parts[0]) if parts[0] in PACKAGES else -1


def imported(source, path):
    """The package's modules that a file imports, wherever and for whatever reason it does so."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [
                f"{base}.{a.name}" if f"{base}.{a.name}" in MODULES else base for a in node.names
            ]
    return set(names) & MODULES


def upward(source, path):
    return [name for name in imported(source, path) if layer(name) > layer(module_of(path))]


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
        "def late():\n    import torchmlpf.gradients.cuts",
    ],
)
def test_a_wrong_import_would_be_found(source):
    assert upward(source, ROOT / "steps" / "step.py")


def test_no_files_import_each_other_even_by_way_of_others():
    imports = {module_of(path): imported(path.read_text(encoding="utf-8"), path) for path in FILES}
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


def test_no_two_classes_share_a_name():
    classes = [
        node.name
        for path in FILES
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef)
    ]
    assert [name for name, count in collections.Counter(classes).items() if count > 1] == []
