"""Results as plain data, and the labels that keep their rows and columns apart."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """Equal if all fields are, where arrays and tables compare as wholes and NaN equals NaN."""

    def _compared(self) -> Any:
        return list(vars(self).values())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _frozen(self._compared()) == _frozen(other._compared())

    def __hash__(self) -> int:
        return hash(_frozen(self._compared()))

    def to_frame(self) -> "pd.DataFrame":
        """Return the fields as a DataFrame of one row."""
        import pandas as pd

        return pd.DataFrame([{name: x for name, x in vars(self).items() if name[0] != "_"}])

    def _repr_html_(self) -> str:
        return html_of(self.to_frame())


def labelled(columns: object, index: object, name: str | None = "parameter") -> "pd.DataFrame":
    """A DataFrame whose index means something, so that `format_table` writes it too."""
    import pandas as pd

    table = pd.DataFrame(columns, index=pd.Index(index, name=name) if name else index)
    table.attrs["labelled"] = True
    return table


def numbered(table: "pd.DataFrame") -> "pd.DataFrame":
    """Record a study's rows and columns, so that `format_table` knows them in any part of it."""
    table.attrs["columns"] = tuple(table.columns)
    table.attrs["rows"] = len(table)
    return table


def html_of(table: "pd.DataFrame", above: str = "", below: str = "") -> str:
    """The class keeps a notebook from reading a user's dollar signs as mathematics."""
    cells = table.to_html(index=table.attrs.get("labelled", False))
    return f'<div class="tex2jax_ignore mathjax_ignore">{above}{cells}{below}</div>'


def _frozen(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        value = value.to_dict("split")
    elif hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict | list | tuple):
        return tuple(map(_frozen, value.items() if isinstance(value, dict) else value))
    return value if value == value else "NaN"


# Names that most results give their own columns. `labels_beside` protects against the others.
_TAKEN = re.compile(
    r"method|process|k|n|level|calibration|output|value\w*|mean|sd|\w*stderr|coverage|width\w*"
    r"|bound|unbounded|alternative|\w*power|\w+_error|p_\w+|grid|replications|failures|seed"
    r"|precision|device|note|source|exact|tail"
)


def own_column(
    name: str, owner: str, taken: Collection[str] = (), siblings: Collection[str] = ()
) -> str:
    """The column for a user's parameter. ``siblings`` are the owner's other parameters."""
    if _TAKEN.fullmatch(name) or name in taken:
        return free_name(name, owner, {*taken, *siblings})
    return name


def free_name(name: str, owner: str, taken: Collection[str]) -> str:
    """The name with its owner in front, as often as is needed."""
    longer = f"{owner}_{name}"
    return free_name(longer, owner, taken) if longer in taken else longer


def labels_beside(
    labels: Sequence[Mapping[str, Any]], owner: str, others: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """The labels of some rows, renamed where another part of the table has the same column."""
    own = {name for row in labels for name in row}
    theirs = {name for row in others for name in row}
    renamed = {name: free_name(name, owner, own | theirs) for name in own & theirs}
    return [{renamed.get(name, name): value for name, value in row.items()} for row in labels]


def marks_for(items: Sequence[object], looks: Sequence[Hashable]) -> list[str]:
    """For each item: nothing, or its number among the different ones that look the same."""
    alike: dict[Hashable, list[object]] = {}
    for item, look in zip(items, looks, strict=True):
        if item not in alike.setdefault(look, []):
            alike[look].append(item)
    return [
        f" #{alike[look].index(item) + 1}" if len(alike[look]) > 1 else ""
        for item, look in zip(items, looks, strict=True)
    ]


def without_addresses(text: str) -> str:
    """The same in every process."""
    return re.sub(" at 0x[0-9a-fA-F]+", "", text)
