"""Write the manual's tables of results from the CSV files beside it, and from the shipped laws.

A table follows a line such as <!-- table: level hostile -->, which names a function here and its
arguments.
"""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxel._tables import shipped

DOCS = Path(__file__).resolve().parents[1] / "docs"
_TABLE = re.compile(r"^<!-- table: (.*) -->\n\n(?:\|.*\n)*", re.M)
METHODS = {
    "short-memory": '**"short-memory"**',
    "EWC": "EWC, fixed-b",
    "PBEL(0.1, 0.01)": "PBEL, c = 0.01, fixed-b",
    "PEBEL(0.1)": "PEBEL, c = 0.1, fixed-b",
    "BEL(0.1)": "BEL, fixed-b",
    "Newey-West chi2": "Newey-West, normal",
    "BEL(0.1) chi2": "BEL, χ²",
    "EBEL": "EBEL, fixed-b",
}


def _sizes(table: pd.DataFrame) -> pd.DataFrame:
    """In percent, with a row for each design and a column for each test."""
    sizes = 100 * table.pivot_table("size", "design", "test", sort=False)
    return sizes.filter(["auto", "short-memory", "conservative", "EWC", "Newey-West"])


def level(group: str) -> list[dict[str, str]]:
    table = pd.read_csv(DOCS / "level.csv").query("group == @group")
    widths = table.pivot_table("width_median", "design", "test")
    rows = []
    for design, sizes in _sizes(table).iterrows():
        row = {"design": design} | {test: f"{size:.1f}" for test, size in sizes.items()}
        if design in widths.index:
            ratios = widths.loc[design] / widths.loc[design, "short-memory"]
            row["width of auto"] = f"{ratios['auto']:.2f}"
            row["of conservative"] = f"{ratios['conservative']:.1f}"
        rows.append(row)
    return rows


def level_ranges() -> list[dict[str, str]]:
    table = pd.read_csv(DOCS / "level.csv")
    groups = {
        "means and regressions, tuned on": ["field"],
        "means and regressions, others": ["held-out", "further"],
        "GLMs, quantiles and instruments, tuned on": ["models"],
        "GLMs, quantiles and instruments, others": ["other models"],
    }
    rows = []
    for name, members in groups.items():
        sizes = _sizes(table[table.group.isin(members)])
        ranges = {test: f"{size.min():.1f}–{size.max():.1f}" for test, size in sizes.items()}
        rows.append({"designs": name, "number": str(len(sizes))} | ranges)
    return rows


def methods() -> list[dict[str, str]]:
    table = pd.read_csv(DOCS / "which-method.csv")
    is_mild = (table.n == 400) & table.process.str.fullmatch(r"AR\((-?0.5|0.2)\)")
    groups = {
        "paper: mean": "means, %",
        "paper: regression": "regressions, %",
        "other": "others, %",
    }
    rows = []
    for label, name in METHODS.items():
        row = {"method": name}
        for group, heading in groups.items():
            coverage = 100 * table.coverage[(table.label == label) & (table.group == group)]
            row[heading] = f"{coverage.min():.1f}–{coverage.max():.1f}"
        widths = table.width_ratio[(table.label == label) & is_mild]
        rows.append(row | {"width": f"{widths.min():.2f}–{widths.max():.2f}"})
    return rows


def cures() -> list[dict[str, str]]:
    rows = []
    for cure, designs in pd.read_csv(DOCS / "cures.csv").groupby("cure", sort=False):
        row = {"cure": cure}
        for design, part in designs.groupby("design", sort=False):
            fixed, auto = (
                part[part.calibration == name].iloc[0] for name in ("fixed-b", "short-memory")
            )
            row[design] = ", ".join(
                f"{100 * x:.0f}" for x in (fixed.coverage, auto.coverage, auto.power)
            )
        rows.append(row)
    return rows


def shipped_errors() -> list[dict[str, str]]:
    """Of the 95% values at the knots, where P(inf) is under 1% and c is at most 10."""
    rows = []
    for table in shipped.TABLES:
        knots = itertools.product(table.fractions, table.penalties)
        methods = [x for knot in knots if (x := table.method(*knot)) and getattr(x, "c", 0) <= 10]
        for dimensions in (range(1, 3), range(3, 6), range(6, table.max_k + 1)):
            laws = [shipped.shipped_law(method, k) for method in methods for k in dimensions]
            if readings := [law.quantile(0.05) for law in laws if law.p_infinite < 0.01]:
                value, stderr, grid_error, *_ = np.transpose(readings)
                rows.append(
                    {
                        "table": table.name,
                        "k": f"{dimensions[0]} to {dimensions[-1]}",
                        "median standard error": f"{np.median(stderr / value):.2%}",
                        "largest": f"{np.max(stderr / value):.2%}",
                        "median grid error": f"{np.median(grid_error / value):.3%}",
                    }
                )
    return rows


_WRITERS = (
    level,
    level_ranges,
    methods,
    cures,
    shipped_errors,
)


def rewritten(page: str) -> str:
    def table(marker: re.Match) -> str:
        name, *arguments = marker[1].split()
        rows = {f.__name__: f for f in _WRITERS}[name](*arguments)
        head, *body = (f"| {' | '.join(cells)} |\n" for cells in [rows[0], *map(dict.values, rows)])
        cells = "".join(body).replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")
        return f"<!-- table: {marker[1]} -->\n\n{head}{'|---' * len(rows[0])}|\n{cells}"

    return _TABLE.sub(table, page)


if __name__ == "__main__":
    for path in DOCS.glob("*.md"):
        path.write_text(rewritten(path.read_text(encoding="utf-8")), encoding="utf-8")
