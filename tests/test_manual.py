"""The examples in the manual and the notebooks run, and print what they show."""

import inspect
import re

import nbformat
import pytest
from refresh_examples import NOTEBOOKS, PAGES, ROOT, rerun_notebook, rerun_page
from write_tables import rewritten

import jaxel
import jaxel.reproduce

NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")


def assert_same_text(found, shown):
    """The last digit of a decimal depends on the processor."""
    pieces = [NUMBER.split(" ".join(text.split())) for text in (found, shown)]
    assert pieces[0][::2] == pieces[1][::2]
    for new, old in zip(pieces[0][1::2], pieces[1][1::2], strict=True):
        unit = 10.0 ** -len(old.partition(".")[2])
        assert float(new) == pytest.approx(float(old), rel=1e-3, abs=1.5 * unit)


def printed(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text") or output.data["text/plain"] for output in outputs)
    return re.sub(r"<Figure size \S+", "<Figure", text)  # its width follows the legend's font


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(notebook, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTEBOOK_SIZE", "small")
    saved = nbformat.read(notebook, 4)
    rerun = rerun_notebook(notebook)
    if not any("NOTEBOOK_SIZE" in cell.source for cell in saved.cells):
        assert_same_text(printed(rerun), printed(saved))
        return
    # Its first output states its size, and what is saved must be the full run.
    assert printed(rerun).splitlines()[0] != printed(saved).splitlines()[0]
    assert printed(rerun).count("<Figure") == printed(saved).count("<Figure") > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_same_text(rerun_page(page), text := page.read_text(encoding="utf-8"))
    assert rewritten(text) == text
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
        jaxel.dual,
        jaxel.reproduce,
    ],
    ids=lambda module: module.__name__,
)
def test_every_public_name_has_an_example_and_is_in_the_api_page(module):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in module.__all__:
        assert inspect.ismodule(item := getattr(module, name)) or ">>>" in item.__doc__, name
        assert re.search(rf"`(\w+\.)*{name}\b", page), name
