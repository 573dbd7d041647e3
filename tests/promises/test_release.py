"""Programs written against a release keep working, and what they stored still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import release

FOLDER = Path(__file__).parents[1] / "fixtures" / "release-1b03d69"
PROMISED = json.loads((FOLDER / "promised.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")


# The release's default rejected true nulls far too often. Its results are kept under "sieve".
PROMISED["names"]["jaxel.fit"][3][2] = PROMISED["flags"]["fit --calibration"] = "'auto'"
PROMISED["flags"]["fit --method"] = "None"


def test_names_and_signatures():
    found = release.names()
    for name, promised in PROMISED["names"].items():
        assert name in found
        if promised is not None:
            kept = [parameter for parameter in found[name] if parameter in promised]
            added = [parameter for parameter in found[name] if parameter not in promised]
            assert kept == promised, name
            assert all(kind == "KEYWORD_ONLY" and "_empty" not in d for _, kind, d in added), name


def test_flags_and_their_defaults():
    assert PROMISED["flags"].items() <= release.flags().items()


@pytest.mark.parametrize("command", release.COMMANDS)
def test_json_columns(command):
    assert set(PROMISED["columns"][command]) <= set(release.columns(command))


def assert_as_promised(name, found, rtol, resumed=False):
    for column, values in PROMISED["results"][name].items():
        # grid_error is a small difference of float32 statistics, so it has their absolute error.
        atol = 8 * np.finfo(np.float32).eps if resumed and column == "grid_error" else 1e-12
        np.testing.assert_allclose(found[column], values, rtol, atol, err_msg=column)


@pytest.mark.parametrize("name", release.RESULTS)
def test_results(name):
    # Normals are drawn in float32, whose last digit depends on the processor.
    assert_as_promised(name, release.RESULTS[name](), 1e-5 if name == "samples" else 1e-6)


@pytest.mark.parametrize("name", release.STUDIES)
def test_a_checkpoint_resumes_to_the_same_table(name, tmp_path, computed):
    folder = shutil.copytree(FOLDER / name, tmp_path / "copy")
    release.STUDIES[name](release.STORED, checkpoint=folder)
    assert not computed
    resumed = release.STUDIES[name](release.RESUMED, checkpoint=folder)
    assert_as_promised(name, release.table(resumed), 1e-5, resumed=True)
