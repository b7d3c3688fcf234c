"""MkDocs hooks. They add the files that live outside docs/, and a reference of the public names."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import cbma

ROOT = Path(__file__).parents[1]
PAGES = {
    "index.md": "README.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}


def reference():
    lines = ["# Reference"]
    for module in (cbma, cbma.adapters, cbma.plot, cbma.sklearn):
        names = [name for name in module.__all__ if not name.startswith("_")]
        names.sort(key=lambda name: (not name.startswith("from_"), name[0].isupper(), name))
        lines += [f"::: {module.__name__}.{name}" for name in names]
    return "\n\n".join(lines)


def on_files(files, config):
    added = {name: (ROOT / source).read_text() for name, source in PAGES.items()}
    for path in (ROOT / "CITATION.cff", *ROOT.glob("examples/*.*")):
        added[f"{path.relative_to(ROOT).as_posix()}.txt"] = path.read_text()
    for name, content in (added | {"reference.md": reference()}).items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, **_):
    """Links are written for the repository, and the site is flat."""
    markdown = re.sub(r"\]\((?:\.\./)?(examples/[^)]+|CITATION\.cff)\)", r"](\1.txt)", markdown)
    return re.sub(r"\]\((?:docs|\.\.)/", "](", markdown)
