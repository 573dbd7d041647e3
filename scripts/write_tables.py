"""Write the manual's tables of results from the CSV files beside it, and from the shipped laws.

A table follows a line such as <!-- table: level hostile -->, which names a function here and its
arguments.
"""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxel._statistics.laws import shipped

DOCS = Path(__file__).resolve().parents[1] / "docs"
_TABLE = re.compile(r"^<!-- table: (.*) -->\n\n(?:\|.*\n)*", re.M)
METHODS = {
    "default": "**default**",
    "EWC": "EWC, fixed-b",
    "PBEL(0.1, 0.01)": "PBEL, c = 0.01, fixed-b",
    "PEBEL(0.1)": "PEBEL, c = 0.1, fixed-b",
    "BEL(0.1)": "BEL, fixed-b",
    "Newey-West chi2": "Newey-West, normal",
    "BEL(0.1) chi2": "BEL, χ²",
    "EBEL": "EBEL, fixed-b",
}


def level(*groups: str) -> list[dict[str, str]]:
    table = pd.read_csv(DOCS / "level.csv")
    table = table[table.group.str.replace(" ", "-").isin(groups)]
    rows = []
    for design, part in table.groupby("design", sort=False):
        tests = 100 * part.set_index("test").select_dtypes("number")
        default = tests.loc["default"]
        row = {"design": design}
        for name in ("default", "EWC"):
            cell = "{size:.1f} / {power_below:.0f}, {power_above:.0f}".format(**tests.loc[name])
            row[name] = cell.replace(" ", "\N{NO-BREAK SPACE}")
        row["Newey-West"] = f"{tests.loc['Newey-West, normal', 'size']:.1f}"
        row["warned"] = f"{default.warned:.0f}"
        if "conservative" in tests.index:
            conservative = tests.loc["conservative"]
            row["silent"] = f"{default.silent:.1f}"
            row["conservative"] = f"{conservative['size']:.1f}"
            if conservative.width_median > 0:
                row["its width"] = f"{conservative.width_median / default.width_median:.1f}"
        rows.append(row)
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
            fixed, auto = (part[part.calibration == name].iloc[0] for name in ("fixed-b", "auto"))
            row[design] = ", ".join(
                f"{100 * x:.0f}" for x in (fixed.coverage, auto.coverage, auto.power)
            )
        rows.append(row)
    return rows


def benchmark(script: str) -> list[dict[str, str]]:
    table = pd.read_csv(DOCS / "benchmarks.csv", dtype=str)
    table = table[table.script == script]
    versions = table.jax.unique()
    return [
        {"measure": measure}
        | {f"on JAX {x}": dict(part[["jax", "result"]].to_numpy()).get(x, "") for x in versions}
        for measure, part in table.groupby("measure", sort=False)
    ]


def agreement() -> list[dict[str, str]]:
    return [
        {
            "table": f"{row.part.removeprefix('table')}. {row.title}",
            "cells that agree": f"{row.agree:.0f} of {row.cells:.0f}",
            "failed replications": f"{row.failures:.0f}",
        }
        for row in pd.read_csv(DOCS / "agreement.csv").itertuples()
    ]


def chosen_penalty() -> list[dict[str, str]]:
    return [
        {
            "critical values": row.critical_values,
            "ρ": f"{row.rho}",
            "the rule covers": f"{100 * row.rule:.1f} ± {row.rule_stderr:.1%}",
            "some candidate c covers": f"{100 * row.some:.1f} ± {row.some_stderr:.1%}",
            "c chosen most often": f"{row.usual_c:g}",
        }
        for row in pd.read_csv(DOCS / "chosen-penalty.csv").itertuples()
    ]


def temperature() -> list[dict[str, str]]:
    return [
        {
            "method": row.method,
            "m": f"{row.block_size:g}".replace("nan", ""),
            "c": f"{row.c:g}".replace("nan", ""),
            "critical value: the paper's": f"{row.paper_critical_value:.2f}",
            "jaxel's": f"{row.critical_value:.3f} ± {row.critical_stderr:.3f}",
            "cells that differ, of 8": f"{row.differing}",
        }
        for row in pd.read_csv(DOCS / "temperature.csv").query("differing > 0").itertuples()
    ]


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
    methods,
    cures,
    benchmark,
    agreement,
    chosen_penalty,
    temperature,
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
