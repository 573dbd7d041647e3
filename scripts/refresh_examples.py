"""Write the output of the manual's examples and notebooks:  refresh_examples.py [FILE ...]"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from typer.testing import CliRunner

from jaxel._cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
_EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.S | re.M)


def examples_in(path: Path) -> list[str]:
    """The code of each example of a page, or of each cell of a notebook."""
    if path.suffix == ".ipynb":
        cells = nbformat.read(path, 4).cells
        return [cell.source + "\n" for cell in cells if cell.cell_type == "code"]
    return [code for _, code, _ in _EXAMPLE.findall(path.read_text(encoding="utf-8"))]


def is_console(code: str) -> bool:
    return code.startswith("$ ")


def run_example(code: str, names: dict, source: str) -> str:
    """Run Python among these names, or a console's jaxel commands. Returns what Python printed."""
    if is_console(code):
        for command in re.findall(r"^\$ jaxel (.*)", code, re.M):
            if (result := CliRunner().invoke(app, shlex.split(command))).exit_code:
                raise RuntimeError(f"{command}: {result.stderr}")
        return ""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, source, "exec"), names)
    return printed.getvalue()


def rerun_page(page: Path) -> str:
    """The page with fresh output. The examples write their files into the working folder."""
    names = {"__name__": "__main__"}

    def run(found: re.Match) -> str:
        language, code, shown = found.groups()
        printed = run_example(code, names, page.name)
        output = f"\n```text\n{printed}```\n" if shown else ""
        return f"```{language}\n{code}```\n{output}"

    return _EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


def rerun_notebook(path: Path) -> nbformat.NotebookNode:
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300, record_timing=False).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if "outputs" in cell:  # progress and warnings name this machine's files
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES + NOTEBOOKS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if path.suffix == ".ipynb":
                nbformat.write(rerun_notebook(path), path)
                continue
            path.write_text(rerun_page(path), encoding="utf-8")
            for picture in re.findall(r"!\[.*?\]\((.*?)\)", path.read_text(encoding="utf-8")):
                if Path(name := Path(picture).name).exists():
                    shutil.copy(name, path.parent / picture)
