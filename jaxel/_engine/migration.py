"""Read the checkpoints of jaxel 0.3 and earlier as if today's jaxel had made them.

Their files are never changed. Formats 1 to 3 listed the cells in the settings. A subfolder was
named by a digest of the settings and a label, which gave the positions of its cells in that list.
The labels were not stored, so they are found again by trying each that a study could have made.
"""

import collections
import hashlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxel._base.checks import warn
from jaxel._base.fingerprint import digest
from jaxel._compile import UNKNOWN
from jaxel._numerics import BINS

from .cell import Cell, grouped
from .stored import DESCRIPTION, Record, StoredColumn, Subfolder, differences, read_json
from .task import Chunk

_NEW_FIELDS = ("grid", "paths", "output", "coordinates", "numbers", "thresholds")
_STRATIFIED = ("ConditionalKernel", "BlockwiseKernel", "TiltedKernel")
_LAW_BINS = BINS + 1026 * 64  # for each grid

Label = tuple[object, list[Cell]]  # and the cell of each column


def manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """Today's form of a manifest of any format."""
    # Under rtol, all the cells of a group were looked at whenever one of them asked to be.
    defaults = {"choices": {}, "shared stops": stored["format"] < 5}
    if stored["format"] >= 4:
        return defaults | stored
    shared = {name: x for name, x in stored["settings"].items() if not isinstance(x, list)}
    shared.pop("grid", None)  # it is now a part of each cell's identity
    return defaults | {"settings": shared, "old": stored}


def choices(folder: Path, manifest: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 to 3 recorded none. This is the estimator that carries on from their draws."""
    if (old := manifest.get("old")) is None:
        return {}
    if old["format"] < 3:
        return {"estimator": "plain", "fineness": 1.0} if given["asked"] != "conditional" else {}
    # Only a conditional run, or a long one without rtol, began with a tally.
    tallies = folder.glob("*/0-*.tally.npz")
    began_with_one = any(not path.with_name(DESCRIPTION).exists() for path in tallies)
    if given["asked"] == "conditional":
        return {"estimator": "conditional", "rays": False} if began_with_one else {}
    is_conditional = began_with_one and given["rtol"] and given["asked"] == "auto"
    return {"estimator": "auto", "rays": False} if is_conditional else {"estimator": "plain"}


def records(description: dict[str, Any]) -> list[Record]:
    """Those of the columns of a subfolder, from its description of any format."""
    found = []
    for stored in description["cells"]:
        record = Record(**{name: stored[name] for name in Record._fields if name in stored})
        if description["format"] < 5:
            record = record._replace(identity=_todays_identity(record.identity))
        found.append(record)
    return found


def _todays_identity(stored: dict[str, Any]) -> dict[str, Any]:
    """It held the digest of a sample, which changes with the draws; and "auto" was short memory."""
    identity = {name: value for name, value in stored.items() if name != "sample"}
    if (calibration := identity.get("calibration")) == "auto":
        identity["calibration"] = "short-memory"
    elif calibration and calibration.startswith("Auto("):
        identity["calibration"] = calibration.replace("Auto", "ShortMemory")
    return identity


class _OldSubfolder(Subfolder):
    """One of formats 1 to 3."""

    def chunks(self, start: int, stop: int) -> Iterator[Chunk | None]:
        return (chunk and _upgraded(chunk) for chunk in super().chunks(start, stop))


def _upgraded(stored: Chunk) -> Chunk:
    """All cells used to share one column of weights, and format 1 lacked the ratios."""
    outputs = dict(stored.outputs)
    if "weight" in outputs and outputs["weight"].ndim == 1:
        shape = outputs["statistic"].shape[:2]
        outputs["weight"] = np.broadcast_to(outputs["weight"][:, None], shape)
    if "verdict" in outputs and outputs["verdict"].shape[2] > 1:
        outputs.setdefault("ratio", np.full(outputs["verdict"].shape, np.nan, np.float32))
    if "tally" in outputs and outputs["tally"].shape[2] % _LAW_BINS == 2:
        columns = [_unwrapped(column) for column in outputs["tally"][0]]
        outputs["tally"] = np.array(columns)[None]
    return stored._replace(outputs=outputs)


def _unwrapped(tally: np.ndarray) -> np.ndarray:
    """A law's histograms by group had 32 bins for each power of 2, and wrapped after 1,024.

    For one moment there was also a cruder copy of the finest grid, after the others.
    """
    grids = tally[:-2].reshape(-1, _LAW_BINS).copy()
    grids = grids if len(grids) % 2 else grids[:-1]
    for grid in grids:
        groups = grid[BINS:].reshape(1026, -1)
        masses = np.pad(grid[: BINS - 2], (0, 2**15 + 2 - BINS)).reshape(8, 1024, 4).sum(axis=2)
        wrapped = groups[:1024].copy()
        groups[:1024] = 0
        np.add.at(groups, (1024 * masses.argmax(axis=0) + np.arange(1024)) // 8, wrapped)
    return np.append(grids, tally[-2:])


def undescribed(
    folder: Path, manifest: dict[str, Any], records: dict[Cell, Record]
) -> list[StoredColumn]:
    """The columns of today's cells in the subfolders of formats 1 to 3."""
    if (old := manifest.get("old")) is None:
        return []
    settings = old["settings"]
    entries = [_todays_identity(entry) for entry in settings.get("methods") or settings["cells"]]
    positions = _positions(entries, settings.get("grid"), records)
    unread = {
        path.parent for path in folder.glob("*/*.npz") if not path.with_name(DESCRIPTION).exists()
    }
    start = hashlib.sha256(f"[{json.dumps(settings, sort_keys=True)}, ".encode())
    found: dict[Path, list[Cell]] = {}
    for label, cells in _labels(settings, positions):
        if len(found) == len(unread):
            break
        name = start.copy()
        name.update(f"{json.dumps(label)}]".encode())
        if (subfolder := folder / name.hexdigest()[:16]) in unread:
            found[subfolder] = cells
    lacking = [entry for i, entry in enumerate(entries) if i not in positions.values()]
    if lacking and len(found) < len(unread):
        today = [record.identity for record in records.values()]
        pairs = ((lacking[0] | {"grid": settings.get("grid")}, one) for one in today)
        changes = (differences(old, {name: new.get(name) for name in old}) for old, new in pairs)
        closest = min(map("; ".join, changes), key=len)
        raise ValueError(
            f"checkpoint {folder} comes from other settings ({closest}); an earlier jaxel began "
            "it, so keep all of its cells, or name a new folder"
        )
    inputs = _inputs(old, list(positions))
    unrecorded = ("ratio",) if old["format"] == 1 else ()
    columns = []
    for subfolder, cells in found.items():
        code = read_json(subfolder / "code.json") if (subfolder / "code.json").exists() else {}
        traced = [UNKNOWN] if code.get("unproved", True) else code["traced"]
        for place, cell in enumerate(cells):
            if old["format"] == 1 and _rests_on_a_table(cell):
                continue
            began_with = inputs.get(cell, cell.inputs)
            record = records[cell]._replace(traced=traced, version=[], inputs=began_with)
            columns.append(StoredColumn(_OldSubfolder(subfolder, unrecorded), place, record))
    kept = [column for column in columns if old["format"] == 3 or not _was_corrected(column.record)]
    if len(kept) < len(columns):
        warn(f"checkpoint {folder} holds a GLM's bootstrap, since corrected; it is redone")
    return kept


def _rests_on_a_table(cell: Cell) -> bool:
    """Format 1 did not record its fixed-b critical values, and they have been corrected since."""
    chooses_c = bool(cell.inputs and cell.inputs[1])
    return cell.identity.get("calibration") == "fixed-b" or chooses_c


def _was_corrected(record: Record) -> bool:
    is_glm = "GLM(" in str(record.identity.get("model"))
    return is_glm and str(record.identity.get("calibration")).lower().startswith("short")


def _positions(
    entries: list[dict], grid: int | None, records: dict[Cell, Record]
) -> dict[Cell, int]:
    """Today's cells that the old list has, in its order, and where each is in it."""
    alike = collections.defaultdict(list)
    for cell, record in records.items():
        if record.identity.get("grid") == grid:
            entry = {name: x for name, x in record.identity.items() if name not in _NEW_FIELDS}
            alike[digest(entry), record.identity.get("output")].append(cell)
    by_entry = collections.defaultdict(list)
    for (key, _), cells in alike.items():
        by_entry[key].append(iter(cells))
    waiting = ((i, cells) for i, entry in enumerate(entries) for cells in by_entry[digest(entry)])
    return {cell: i for i, cells in waiting for cell in itertools.islice(cells, 1)}


def _labels(settings: dict[str, Any], positions: dict[Cell, int]) -> Iterator[Label]:
    def labelled(cells: list[Cell]) -> Label:
        return [positions[cell] for cell in cells], cells

    order = list(positions)
    if settings["study"] == "simulation":  # a design's position, and the names of its outputs
        for position, outputs in itertools.groupby(order, positions.get):
            cells = list(outputs)
            yield [position, [cell.identity["output"] for cell in cells]], cells
    elif "methods" in settings:
        yield from _labels_of_laws(order, positions)
    elif settings["study"] == "critical values":  # neighbours
        for start, count in itertools.product(range(len(order)), range(1, 17)):
            yield labelled(order[start : start + count])
    else:  # a group, in which the rows of each bootstrap were apart from the others
        for group in grouped(order):
            names = {cell.identity.get("calibration") for cell in group}
            for count in range(len(names), 0, -1):
                for chosen in itertools.combinations(names, count):
                    rows = [cell for cell in group if cell.identity.get("calibration") in chosen]
                    yield from (labelled(rows[at : at + 16]) for at in range(0, len(rows), 16))


def _labels_of_laws(order: list[Cell], positions: dict[Cell, int]) -> Iterator[Label]:
    """Under rtol, any of a group's cells may have been left in a later stage."""
    order = [cell for cell in order if "rays" not in cell.identity["paths"]]
    if any(cell.identity["paths"]["conditional"] for cell in order):
        order = sorted(order, key=lambda cell: getattr(cell.member, "b", None) or 0)
    families = collections.defaultdict(list)
    for cell in order:
        families[_family(cell)].append(cell)
    groups = [cells[at : at + 16] for cells in families.values() for at in range(0, len(cells), 16)]
    for dropped, group in itertools.product(range(16), groups):
        paths = group[0].identity["paths"]
        kinds = _STRATIFIED if paths["conditional"] else ("NullKernel", "VanishingKernel")
        for cells in itertools.combinations(group, max(len(group) - dropped, 0)):
            label = [positions[cell] for cell in cells]
            if paths["conditional"] or paths["finer"]:
                yield from (([label, kind, paths["points"]], list(cells)) for kind in kinds)
            else:
                yield label, list(cells)


def _family(cell: Cell) -> object:
    """What cells had in common to run together. Only a conditional BEL shared PBEL's paths."""
    identity = cell.identity
    is_usual = not identity.keys() & {"divergence", "adjust", "fingerprint"}
    if identity["paths"]["conditional"] and identity["method"] in ("BEL", "PBEL") and is_usual:
        window = (
            ("bartlett", 1.0)
            if identity["c"] in (None, np.inf)
            else (identity["kernel"], identity["bandwidth"])
        )
        return identity["k"], identity["paths"]["points"], window
    return cell.setup, identity["c"] in (None, np.inf)


def _inputs(old: dict[str, Any], order: list[Cell]) -> dict[Cell, list[list[float]]]:
    """One list held each design's critical values, and then those that tune its c."""
    waiting = iter(map(float, old.get("inputs", ())))
    inputs = {}
    designs = (itertools.groupby(group, lambda cell: id(cell.member)) for group in grouped(order))
    for _, rows in itertools.chain(*designs) if old.get("inputs") else ():
        own = {cell: [next(waiting) for _ in cell.inputs[0]] for cell in rows}
        levels = {cell.identity["level"]: cell.inputs[1] for cell in own}
        tuning = {level: [next(waiting) for _ in values] for level, values in levels.items()}
        for cell, values in own.items():
            # NaN stood for a bootstrap's rank.
            values = np.where(np.isnan(values), cell.inputs[0], values).tolist()
            inputs[cell] = [values, tuning[cell.identity["level"]]]
    return inputs
