"""Makes a site of pages and docstrings that are written to be read in the repository."""

import posixpath
import re
from collections import Counter
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+(?=[)#])")
SECTION = re.compile(r"^(Args|Attributes):\n((?:    .*\n?)+)", re.M)


def target(page, link):
    """Return the path in the repository that a link on this page of the site leads to."""
    folder = "" if page == "index.md" else posixpath.dirname(f"docs/{page}")
    return posixpath.normpath(posixpath.join(folder, link))


def page_of(path):
    """Return the page of the site that shows this file of the repository."""
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"repository/{path}.md"


def on_files(files, config):
    """Add the README as the home page, and a page for each script that the manual links to."""
    home = (ROOT / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=home))
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            path = target(page.src_uri, link)
            is_new = files.get_file_from_path(page_of(path)) is None
            if is_new and not path.startswith("docs/") and (ROOT / path).is_file():
                language = "python" if path.endswith(".py") else "text"
                text = f"# {path}\n\n```{language}\n{(ROOT / path).read_text('utf-8')}```\n"
                files.append(File.generated(config, page_of(path), content=text))


def on_page_markdown(markdown, page, config, files):
    here = page.file.src_uri
    if here.startswith("repository/"):
        return markdown

    def moved(link):
        return posixpath.relpath(page_of(target(here, link[0])), posixpath.dirname(here))

    seen = Counter()

    def anchor(heading):
        name = heading[1].lower()  # `Fit` comes after `fit`, so it is "fit-1", as on GitHub
        suffix = f"-{seen[name]}" if seen[name] else ""
        seen[name] += 1
        return f'<a id="{name}{suffix}"></a>'

    # A directive writes its own heading, so the one that serves the repository becomes an anchor.
    markdown = re.sub(r"^### `(\w+)`(?=\n\n:::)", anchor, markdown, flags=re.M)
    return LINK.sub(moved, markdown)


def table(kind, rows):
    lines = [
        f"| `{names.replace(', ', '`, `')}` | {' '.join(text.split())} |" for names, text in rows
    ]
    return "\n".join([f"| {kind} | meaning |", "|---|---|", *lines, ""])


class Tables(griffe.Extension):
    """Turns `Args:` and `Attributes:` into tables, in which a row may describe several names."""

    def on_function(self, *, func, **_):
        self.tabulate(func, [])

    def on_class(self, *, cls, **_):
        attributes = {
            name: member
            for name, member in cls.members.items()
            if member.kind is griffe.Kind.ATTRIBUTE and not name.startswith("_")
        }
        rows = [(name, a.docstring.value) for name, a in attributes.items() if a.docstring]
        self.tabulate(cls, rows)
        for name, _text in rows:
            cls.del_member(name)
        if cls.path.startswith("torchmlpf.models.") and cls.docstring:
            values = [
                (name, a.value) for name, a in attributes.items() if "class-attribute" in a.labels
            ]
            listed = ", ".join(f"`{name} = {value}`" for name, value in values)
            cls.docstring.value += f"\n\nThe class sets {listed}."

    def tabulate(self, owner, properties):
        if owner.docstring is None:
            return
        sections = {"Args": [], "Attributes": []}
        for kind, body in SECTION.findall(owner.docstring.value):
            sections[kind] = re.findall(r"^    (\w[\w, ]*): (.*(?:\n     .*)*)", body, re.M)
        parts = {"argument": sections["Args"], "attribute": sections["Attributes"] + properties}
        tables = [table(kind, rows) for kind, rows in parts.items() if rows]
        owner.docstring.value = "\n\n".join([SECTION.sub("", owner.docstring.value), *tables])
