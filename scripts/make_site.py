"""Build the manual as a site, with no network:  scripts/run python scripts/make_site.py [FOLDER]

The pages stay plain Markdown, to be read in the repository. The contents and the reference are
added to a copy of them. A warning is an error.
"""

import importlib
import inspect
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[1]
MODULES = [
    "",
    ".models",
    ".processes",
    ".calibrations",
    ".plots",
    ".differentiable",
    ".dual",
    ".reproduce",
]
CONTENTS = {
    "Start": "install tutorial hull which-method coming-from",
    "How to": "large-table coverage-experiment own-moments own-method own-statistic "
    "any-estimator composite-null simulation-section "
    "differentiate cluster",
    "Notebooks": "../notebooks/*",
    "Reference": "api ../reference/* data command-line scaling",
    "Background": "from-scratch methods glossary bibliography differences performance",
    "Project": "architecture ../CONTRIBUTING ../CHANGELOG",
}


def contents() -> str:
    trees = []
    for caption, pages in CONTENTS.items():
        paths = [page[3:] if page.startswith("../") else f"docs/{page}" for page in pages.split()]
        options = f":caption: {caption}\n:hidden:\n:glob:\n\n"
        trees.append("\n```{toctree}\n" + options + "\n".join(paths) + "\n```\n")
    return "".join(trees)


def reference(name: str) -> str:
    module, lines = importlib.import_module(name), [name, "=" * len(name), ""]
    lines += [f".. automodule:: {name}", ""]
    for member in sorted(module.__all__, key=lambda member: not member.islower()):
        if inspect.isclass(item := getattr(module, member)):
            members = "" if issubclass(item, tuple) else "   :members:"
            lines += [f".. autoclass:: {name}.{member}", members, ""]
        elif callable(item):
            lines += [f".. autofunction:: {name}.{member}", ""]
    return "\n".join(lines)


def build(target: Path) -> int:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder)
        for name in ("docs", "notebooks"):
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns(".*"))
        for name in ("CONTRIBUTING.md", "CHANGELOG.md"):
            shutil.copy(ROOT / name, source)
        front = (ROOT / "README.md").read_text(encoding="utf-8")
        (source / "index.md").write_text(front + contents(), encoding="utf-8")
        (source / "reference").mkdir()
        for name in (f"jaxel{suffix}" for suffix in MODULES):
            (source / "reference" / f"{name}.rst").write_text(reference(name), encoding="utf-8")
        options = ["-q", "-W", "-c", source / "docs", "-d", source / ".cache"]
        return build_main([str(word) for word in (*options, source, target / "html")])


if __name__ == "__main__":
    site = Path(sys.argv[1] if sys.argv[1:] else ROOT / "site")
    if status := build(site):
        sys.exit(status)
    print(f"open {site / 'html' / 'index.html'}")
