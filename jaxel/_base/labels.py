"""No two rows of a result may look alike while meaning different things."""

import re
from collections.abc import Hashable, Sequence

# The names that results give their own columns.
_TAKEN = re.compile(
    r"method|process|k|n|level|calibration|output|value\w*|mean|sd|\w*stderr|coverage|width\w*"
    r"|bound|unbounded|alternative|\w*power|\w+_error|p_\w+|grid|replications|failures|seed"
    r"|precision|device|note|source|exact|tail"
)


def own_column(name: str, owner: str, taken: Sequence[str] = ()) -> str:
    """The column for a user's parameter."""
    return f"{owner}_{name}" if _TAKEN.fullmatch(name) or name in taken else name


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
