"""Holds docs/reference.md to the public names, their signatures and their results."""

import dataclasses
import inspect
import re
import typing
from pathlib import Path

import pytest

import torchmlpf as ml

PAGE = (Path(__file__).parent.parent / "docs/reference.md").read_text("utf-8")
SECTIONS = dict(re.findall(r"^##+ `(\w+)`\n(.*?)(?=^#|\Z)", PAGE, re.M | re.S))
ERRORS = dict(re.findall(r"^\| `(\w+)` \| `(\w+)` \|", PAGE, re.M))
MODELS = dict(re.findall(r"^\| `(\w+)\((.*?)\)` \|", SECTIONS["models"], re.M))
CALLED = sorted(set(ml.__all__) - set(ERRORS) - {"models", "FilterResult"})


def signature(function):
    """As the page writes it: without annotations, `self` or white space."""
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return re.sub(r"\s", "", str(inspect.Signature(bare))).replace("'", '"')


def members(result):
    names = {field.name for field in dataclasses.fields(result)} | set(dir(result))
    return {name for name in names if not name.startswith("_")}


def test_the_page_lists_the_public_names_and_no_others():
    assert sorted([*SECTIONS, *ERRORS]) == sorted(ml.__all__)
    assert sorted(MODELS) == sorted(ml.models.__all__)


@pytest.mark.parametrize("name", CALLED)
def test_signatures_are_the_real_ones(name):
    public = getattr(ml, name)
    block = re.search(r"```text\n(.*?)```", SECTIONS[name], re.S)[1]
    head, *methods = re.sub(r"\s", "", block).split(").")
    assert head.removesuffix(")") + ")" == name + signature(public)
    for written in methods:
        method = written.partition("(")[0]
        assert written.removesuffix(")") + ")" == method + signature(getattr(public, method))


@pytest.mark.parametrize("name", ERRORS)
def test_errors_have_their_base_classes(name):
    assert getattr(ml, name).__base__.__name__ == ERRORS[name]


@pytest.mark.parametrize("name", ml.models.__all__)
def test_models_have_their_parameters_and_defaults(name):
    public = getattr(ml.models, name)
    parameters = inspect.signature(public).parameters.values()
    real = {p.name: p.default for p in parameters if p.kind is not p.VAR_KEYWORD}
    if inspect.isclass(public):
        real |= {key: value.tolist() for key, value in public().named_buffers()}
    written = eval(f"dict({MODELS[name]})")
    assert list(written) == list(real)
    for key, value in real.items():
        assert written[key] == pytest.approx(value, rel=5e-4), key


@pytest.mark.parametrize("name", [name for name in CALLED if name.islower()])
def test_results_have_their_attributes(name):
    """In the call's own section, or in one that it refers to."""
    result = typing.get_type_hints(getattr(ml, name))["return"]
    if not dataclasses.is_dataclass(result):
        assert f"`{result.__name__}`" in SECTIONS[name]
        return
    others = [*re.findall(r"\[`(\w+)`\]\(#", SECTIONS[name]), name.removeprefix("multilevel_")]
    text = "".join(SECTIONS.get(section, "") for section in [name, *others])
    assert members(result) - set(re.findall(r"`(\w+)[`(]", text)) == set()
