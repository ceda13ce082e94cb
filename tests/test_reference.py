"""Holds docs/reference.md, and the docstrings that fill it, to the public names and results."""

import dataclasses
import inspect
import pkgutil
import re
import typing
from pathlib import Path

import pytest

import torchmlpf as ml

PAGE = (Path(__file__).parent.parent / "docs/reference.md").read_text("utf-8")
ENTRY = re.compile(r"^### `(\w+)`\n\n::: (\S+)\n(.*?)(?=^#|\Z)", re.M | re.S)
ENTRIES = {name: (pkgutil.resolve_name(path), text) for name, path, text in ENTRY.findall(PAGE)}
SHARED = re.search(r"^## Results\n(.*?)^#", PAGE, re.M | re.S)[1]
PUBLIC = {name: getattr(module, name) for module in (ml, ml.models) for name in module.__all__}
del PUBLIC["models"]
# A printed summary is described by the method that returns it, and `Rates` by `Convergence`.
MINOR = {"FitSummary", "Summary", "Rates"}


def is_public(name):
    return not name.startswith("_")


def classes_in(hint):
    return {hint}.union(*map(classes_in, typing.get_args(hint)))


def results_of(owner):
    """The results that a function returns, or that a result holds or returns, and theirs."""
    if inspect.isfunction(owner):
        hints = [typing.get_type_hints(owner)["return"]]
    else:
        hints = [hint for name, hint in typing.get_type_hints(owner).items() if is_public(name)]
        methods = inspect.getmembers(owner, inspect.isfunction)
        hints += [typing.get_type_hints(m)["return"] for name, m in methods if is_public(name)]
    found = set(filter(dataclasses.is_dataclass, set().union(*map(classes_in, hints))))
    return found.union(*map(results_of, found))


RESULTS = set().union(*map(results_of, filter(inspect.isfunction, PUBLIC.values())))
RESULTS = {result.__name__: result for result in RESULTS if result.__name__ not in MINOR}


def described(owner):
    """The names in a docstring's lists, and those that its text or its entry's sets as code."""
    listed = re.findall(r"^    (\w[\w, ]*): ", inspect.getdoc(owner), re.M)
    text = inspect.getdoc(owner) + ENTRIES.get(owner.__name__, (None, ""))[1]
    return {*", ".join(listed).split(", "), *re.findall(r"`(\w+)[`(=]", text)}


def test_the_page_has_every_public_name_and_every_result():
    shown = {name: value for name, (value, _) in ENTRIES.items()}
    assert set(PUBLIC | RESULTS) - set(shown) == set()
    assert {name: shown[name] for name in PUBLIC | RESULTS} == PUBLIC | RESULTS
    others = [shown[name] for name in set(shown) - set(PUBLIC)]
    assert all(map(dataclasses.is_dataclass, others)), "only results need not be in __all__"
    assert [name for name, value in shown.items() if not value.__doc__] == []


@pytest.mark.parametrize("name", sorted(set(ENTRIES) - set(PUBLIC) | {"FilterResult", "Signed"}))
def test_every_attribute_of_a_result_is_described(name):
    result = ENTRIES[name][0]
    known = set(re.findall(r"`(\w+)`", SHARED))
    known = known.union(*map(described, filter(dataclasses.is_dataclass, result.__mro__)))
    fields = {field.name for field in dataclasses.fields(result)}
    assert set(filter(is_public, fields)) - known == set()
    others = filter(is_public, set(dir(result)) - fields)
    assert [member for member in others if not getattr(result, member).__doc__] == []


CALLED = [name for name, value in PUBLIC.items() if "Args:" in value.__doc__]


@pytest.mark.parametrize("name", CALLED)
def test_the_arguments_that_are_described_exist(name):
    section = re.search(r"Args:\n((?:    .*\n?)+)", inspect.getdoc(PUBLIC[name]))[1]
    listed = ", ".join(re.findall(r"^    (\w[\w, ]*): ", section, re.M)).split(", ")
    assert set(listed) <= set(inspect.signature(PUBLIC[name]).parameters)


@pytest.mark.parametrize("name", [name for name in CALLED if name.islower()])
def test_every_argument_of_a_call_is_described(name):
    """It may be in the call's own docstring, or in that of a call which it names."""
    known, waiting = {"model"}, {name}
    while waiting:
        new = described(PUBLIC[waiting.pop()]) - known
        known |= new
        waiting |= {other for other in new if inspect.isfunction(PUBLIC.get(other))}
        waiting |= new & {"Observations"}
    assert set(inspect.signature(PUBLIC[name]).parameters) - known == set()
