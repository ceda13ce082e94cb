"""Runs the README, the manual and the examples, and follows their links."""

import re
import runpy
import sys
import types
from collections import Counter
from pathlib import Path
from urllib.parse import unquote

import pytest
import torch

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.M | re.S)


def name(path):
    return path.relative_to(ROOT).as_posix()


def python_blocks(page):
    """Each block, behind enough blank lines that a traceback shows the page's own line."""
    text = page.read_text("utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(3)) + re.sub(f"(?m)^{match[1]}", "", match[3])
        for match in FENCED.finditer(text)
        if match[2] == "python"
    ]


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def anchors(page):
    """A heading that is repeated also gives "-1", "-2" and so on."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.M)
    counts = Counter(re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings)
    return {*counts, *(f"{text}-{i}" for text, count in counts.items() for i in range(1, count))}


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [unquote(target) for target in targets if not re.match(r"[a-z]+:", target)]


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """An empty folder and a seeded generator. What the code changes in torch is put back."""
    monkeypatch.chdir(tmp_path)
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield tmp_path
    torch.set_default_dtype(dtype)
    torch.set_num_threads(threads)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name)
def test_the_code_of_a_page_runs(page, sandbox, monkeypatch):
    module = types.ModuleType("page")  # a real module, so that its classes can be pickled
    monkeypatch.setitem(sys.modules, "page", module)
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), vars(module))


@pytest.mark.parametrize("example", EXAMPLES, ids=name)
def test_an_example_runs(example, sandbox, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example), "--quick"])
    monkeypatch.syspath_prepend(example.parent)
    try:
        runpy.run_path(str(example), run_name="__main__")
    except SystemExit as stop:
        assert not stop.code
    assert capsys.readouterr().out.strip(), "it printed nothing"
    assert not list(sandbox.iterdir()), "it left files that nobody asked for"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    def resolves(link):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        return target.exists() and (
            not anchor or target.suffix != ".md" or anchor in anchors(target)
        )

    assert [link for link in links(page) if not resolves(link)] == []


def test_the_readme_lists_every_page():
    assert {name(page) for page in PAGES[1:]} <= set(links(PAGES[0]))


def test_no_python_block_is_missed():
    for page in PAGES:
        opened = re.findall(r"^\W*```\s*py", page.read_text("utf-8"), re.M | re.I)
        assert len(opened) == len(python_blocks(page)), name(page)


def test_the_manual_gives_the_tested_versions():
    manual = (ROOT / "docs/limits.md").read_text("utf-8").lower()
    pinned = dict(re.findall(r"^(\w+)==(\S+)", (ROOT / "constraints.txt").read_text(), re.M))
    listed = dict(re.findall(r"^\| (\w+) \| \S+ and later \| (\S+) \|", manual, re.M))
    del listed["python"]
    assert "torch" in listed and listed.items() <= pinned.items()
