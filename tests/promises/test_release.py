"""Programs written against a release keep working, and what they stored still opens."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import release

import jaxel
from jaxel._statistics.laws import unrefined

FOLDERS = {
    path.name.removeprefix("release-"): path
    for path in sorted((Path(__file__).parents[1] / "fixtures").glob("release-*"))
}
PROMISED = {
    name: json.loads((path / "promised.json").read_text()) for name, path in FOLDERS.items()
}

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")

# The first release's default rejected true nulls far too often. Its results are those of "sieve".
FIRST = PROMISED["1b03d69"]
FIRST["names"]["jaxel.fit"][3][2] = FIRST["flags"]["fit --calibration"] = "'auto'"
FIRST["flags"]["fit --method"] = "None"
# Like a Fit, it is made from private objects, so no user can have called its constructor.
PROMISED["ed77aa6"]["names"]["jaxel.Transformed"] = None


@dataclasses.dataclass(frozen=True)
class OfMoments(jaxel.calibrations.Auto):
    refits = False


@pytest.mark.parametrize("commit", PROMISED)
def test_names_and_signatures(commit):
    names = release.names()
    for name, promised in PROMISED[commit]["names"].items():
        assert name in names
        if promised is not None:
            kept = [parameter for parameter in names[name] if parameter in promised]
            added = [parameter for parameter in names[name] if parameter not in promised]
            assert kept == promised, name
            assert all(kind == "KEYWORD_ONLY" and "_empty" not in d for _, kind, d in added), name


@pytest.mark.parametrize("commit", PROMISED)
def test_flags_and_their_defaults(commit):
    assert PROMISED[commit]["flags"].items() <= release.flags().items()


@pytest.mark.parametrize("command", release.COMMANDS)
def test_json_columns(command):
    columns = set(release.columns(command))
    assert all(set(promised["columns"][command]) <= columns for promised in PROMISED.values())


def assert_as_promised(promised, actual, rtol):
    for column, values in promised.items():
        atol = 1e-12
        if column == "grid_error":
            # It weights three quantiles by (4, -5, 1)/27, and each is rounded to float32.
            atol = 10 / 27 * np.finfo(np.float32).eps * np.abs(promised["value"])
        if column == "critical_stderr":  # half the difference of two draws
            atol += rtol * np.abs(promised["critical_value"])
        assert np.isclose(actual[column], values, rtol, atol, equal_nan=True).all(), column


@pytest.mark.parametrize(
    ("name", "commit"),
    [(name, x) for name in release.RESULTS for x in PROMISED if name in PROMISED[x]["results"]],
)
def test_results(name, commit, monkeypatch):
    if PROMISED[commit] is FIRST:
        monkeypatch.setitem(release.CORRECTED, "calibration", "sieve")
    # These defaults rejected true nulls too often. Asked for by name, they give what they gave.
    if name in ("default instruments", "logit"):
        monkeypatch.setitem(release.CORRECTED, "method", jaxel.PBEL(block_size=21))
    if name == "logit":
        monkeypatch.setitem(release.CORRECTED, "calibration", OfMoments())
    # Normals are drawn in float32, whose last digit depends on the processor.
    # A draw that needs a search is solved to five digits.
    rtol = 1e-5 if name in ("samples", "default instruments") else 1e-6
    with unrefined(True):  # test_critical_values.py holds the refined tables to the old ones
        assert_as_promised(PROMISED[commit]["results"][name], release.RESULTS[name](), rtol)


@pytest.mark.parametrize("name", release.STUDIES)
def test_a_checkpoint_resumes_to_the_same_table(name, tmp_path, computed):
    for commit, stored in FOLDERS.items():
        folder = shutil.copytree(stored / name, tmp_path / commit)
        computed.clear()
        release.STUDIES[name](release.STORED, checkpoint=folder)
        assert not computed
        resumed = release.STUDIES[name](release.RESUMED, checkpoint=folder)
        assert_as_promised(PROMISED[commit]["results"][name], release.table(resumed), 1e-5)


def test_an_old_checkpoint_of_a_users_rule_is_kept_and_said_to_be_unproved(tmp_path):
    folder = shutil.copytree(FOLDERS["ed77aa6"] / "limit", tmp_path / "copy")
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    for _ in range(2):
        with pytest.warns(jaxel.JaxelWarning, match="cannot be shown to come from your functions"):
            release.STUDIES["limit"](release.STORED, checkpoint=folder)
    assert before == {path: path.read_bytes() for path in before}
