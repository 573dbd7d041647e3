"""The notebooks run, and so does every Python example and jaxel command in the manual."""

import inspect
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from typer.testing import CliRunner

import jaxel
import jaxel.reproduce
from jaxel._cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
def test_notebook(notebook, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    content = nbformat.read(notebook, 4)
    assert not any(cell.get("outputs") for cell in content.cells)
    client = NotebookClient(content, timeout=300, resources={"metadata": {"path": tmp_path}})
    assert any(cell.get("outputs") for cell in client.execute().cells)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(
        r"^```(python|console)\n(.*?)^```", text, re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for command in re.findall(r"^\$ jaxel (.*)", code, re.MULTILINE):
            result = CliRunner().invoke(app, shlex.split(command))
            assert result.exit_code == 0, (command, result.stderr)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "module",
    [
        jaxel,
        jaxel.calibrations,
        jaxel.models,
        jaxel.processes,
        jaxel.plots,
        jaxel.differentiable,
        jaxel.reproduce,
    ],
    ids=lambda module: module.__name__,
)
def test_every_public_name_has_an_example_and_is_in_the_api_page(module):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in module.__all__:
        assert inspect.ismodule(item := getattr(module, name)) or ">>>" in item.__doc__, name
        assert re.search(rf"`(\w+\.)*{name}\b", page), name
