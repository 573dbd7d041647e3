"""One self-contained HTML page."""

import base64
import html
from pathlib import Path
from typing import Any

import pandas as pd

import jaxel

from ._compare import FAMILY_ERROR
from ._parts import Part

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; font-size: 12px; } .wide { overflow-x: auto; }
th, td { border: 1px solid #ccc; padding: 2px 6px; text-align: right; white-space: nowrap; }
th { background: #f3f3f3; } .differs { background: #ffd9d4; font-weight: bold; }
small { color: #555; } img { max-width: 100%; }
"""


def _comparison(part: Part) -> str:
    def label(names: tuple[str, ...], values: Any) -> str:
        return html.escape(
            ", ".join(
                value if isinstance(value, str) else f"{name} = {value:g}"
                for name, value in zip(names, values, strict=True)
                if value == value
            )
        )

    def cell(row: "pd.Series") -> str:
        error = f" ± {row.stderr:.2g}" if row.stderr > 1e-4 else ""
        marked = "" if row.agrees else ' class="differs"'
        return (
            f"<td{marked}>{row.paper:g}<br>{row.ours:.4g}<small>{error}<br>z = "
            f"{row.z:.1f}</small></td>"
        )

    lines: list[str] = []
    for key, cells in part.compared.groupby(list(part.rows), sort=False, dropna=False):
        cells = cells.sort_values(list(part.columns), kind="stable")
        if not lines:
            heads = (label(part.columns, values) for values in cells[list(part.columns)].to_numpy())
            lines.append("<tr><th></th>" + "".join(f"<th>{head}</th>" for head in heads) + "</tr>")
        lines.append(
            f"<tr><th>{label(part.rows, key)}</th>{''.join(map(cell, cells.itertuples()))}</tr>"
        )
    return f"<table>{''.join(lines)}</table>"


def _plain(table: pd.DataFrame) -> str:
    return str(
        table.to_html(index=False, na_rep="", border=0, float_format=lambda value: f"{value:.4g}")
    )


def section(name: str, part: Part, images: list[Path]) -> str:
    pieces = [f"<h2>{html.escape(f'{name}: {part.title}')}</h2><p>{html.escape(part.remark)}</p>"]
    if "replications" in part.table:
        pieces.append(f"<p>Up to {part.table.replications.max():,.0f} replications a cell.</p>")
    for image in images:
        encoded = base64.b64encode(image.read_bytes()).decode()
        pieces.append(
            f'<img alt="{html.escape(part.title)}" src="data:image/png;base64,{encoded}">'
        )
    if not images:
        pieces.append(
            f'<div class="wide">{_comparison(part) if part.rows else _plain(part.table)}</div>'
        )
    return "\n".join(pieces)


def page(summary: pd.DataFrame, sections: list[str]) -> str:
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><title>Zhang and Shao, recomputed</title>
<style>{_STYLE}</style>
<h1>Zhang and Shao, recomputed</h1>
<p>The tables and figures of “On the Coverage Bound Problem of Empirical Likelihood Methods for Time
Series”, by jaxel {jaxel.__version__}. Each cell shows the printed value, ours with its standard
error, and the difference z in standard errors of both, after allowing for rounding. A cell is
shaded if z passes the Bonferroni limit that keeps false alarms to {FAMILY_ERROR:.0%} a table.</p>
{_plain(summary)}
{"".join(sections)}
</html>
"""
