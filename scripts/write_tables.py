"""Write the manual's tables of results from the CSV files beside it.

A table follows a line such as <!-- table: level hostile -->, which names a function here and its
arguments.
"""

import re
from pathlib import Path

import pandas as pd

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
            row[name] = "{size:.1f} / {power_below:.0f}, {power_above:.0f}".format(
                **tests.loc[name]
            )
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


def rewritten(page: str) -> str:
    def table(marker: re.Match) -> str:
        name, *arguments = marker[1].split()
        rows = {f.__name__: f for f in (level, methods, cures, benchmark)}[name](*arguments)
        head, *body = (f"| {' | '.join(cells)} |\n" for cells in [rows[0], *map(dict.values, rows)])
        return f"<!-- table: {marker[1]} -->\n\n{head}{'|---' * len(rows[0])}|\n{''.join(body)}"

    return _TABLE.sub(table, page)


if __name__ == "__main__":
    for path in DOCS.glob("*.md"):
        path.write_text(rewritten(path.read_text(encoding="utf-8")), encoding="utf-8")
