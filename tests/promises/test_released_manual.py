"""A program that follows the manual of a release keeps working.

The examples that today's manual still has are run by tests/test_manual.py, and the others here.
Those of the notebooks, which compile for long, are among the slow tests.
To record the examples of a new release, run this in its checkout:

    PYTHONPATH=scripts python tests/promises/test_released_manual.py > manual.toml
"""

import ast
import re
import tomllib
from pathlib import Path

import pytest
from matplotlib import pyplot
from refresh_examples import NOTEBOOKS, PAGES, ROOT, examples_in, is_console, run_example

RECORD = Path(__file__).parents[1] / "fixtures" / "release-7b2817f" / "manual.toml"
# What must be edited in the released examples. The changelog gives the gain of each break.
UPGRADES = {
    # The default now allows for a slow component, so it has no fragile rejection to warn of.
    "pvalue\nprint(textwrap.fill(str(caught[0].message)))": "pvalue",
    # The fourth notebook's size for tests, unlike its full one, left two draws beyond a quantile.
    "200 if IS_SMALL": "1000 if IS_SMALL",
}


def released_examples():
    text = RECORD.read_text(encoding="utf-8")
    for old, new in UPGRADES.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return tomllib.loads(text)


def names_in(statement, context):
    nodes = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return {node.id for node in nodes if isinstance(node.ctx, context)}


def files_in(statement):
    return set(re.findall(r"\w+\.(?:csv|json)\b", ast.unparse(statement)))


def defined_by(statement):
    """The names that it sets, or the files that it may write."""
    if isinstance(statement, ast.Expr):
        return files_in(statement)
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    if isinstance(statement, ast.Assign):  # table["x"] = 1 counts for table
        return set().union(*(names_in(target, ast.expr_context) for target in statement.targets))
    return names_in(statement, ast.Store)


def to_run(released, today):
    """The examples that today's page lacks, after the earlier statements that they need."""
    chosen = []
    needed = set()
    for example in reversed(released):
        is_changed = example not in today
        if is_console(example):
            if is_changed:
                chosen.append(example)
            continue
        for statement in reversed(ast.parse(example).body):
            is_import = isinstance(statement, ast.Import | ast.ImportFrom)
            if is_changed or defined_by(statement) & needed or (is_import and needed):
                needed -= defined_by(statement)
                needed |= names_in(statement, ast.Load) | files_in(statement)
                chosen.append(ast.unparse(statement))
    return chosen[::-1]


def changed_pages():
    for page, released in released_examples().items():
        today = examples_in(ROOT / page) if (ROOT / page).exists() else []
        if pieces := to_run(released, today):
            marks = [pytest.mark.slow] if page.endswith(".ipynb") else []
            yield pytest.param(page, pieces, id=Path(page).stem, marks=marks)


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
@pytest.mark.parametrize(("page", "pieces"), list(changed_pages()))
def test_the_examples_that_have_changed_still_run(page, pieces, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTEBOOK_SIZE", "small")
    names = {"__name__": "__main__"}
    for code in pieces:
        run_example(code, names, page)
    pyplot.close("all")


def test_a_changed_example_is_run_with_what_it_needs_and_no_more():
    kept = ["import math\na = 1\nb = {}", "a = 2\nb['x'] = a\nprint(b)", "$ jaxel devices"]
    changed = ["c = math.exp(b['x'])", "$ jaxel benchmark"]
    assert to_run(kept, kept) == []
    needs = ["import math", "b = {}", "a = 2", "b['x'] = a"]
    assert to_run(kept + changed, kept) == needs + changed


if __name__ == "__main__":
    for path in PAGES + NOTEBOOKS:
        if examples := "".join(f"'''\n{code}''',\n" for code in examples_in(path)):
            print(f'"{path.relative_to(ROOT).as_posix()}" = [\n{examples}]\n')
