"""What users stored with a release opens, and gives the figures that the release gave."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stored import REPLICATIONS, STUDIES, bootstrap, surface_figures

import jaxel

FIXTURES = Path(__file__).parents[1] / "fixtures"
# By the format of their checkpoints.
RELEASES = {1: "1b03d69", 2: "ed77aa6", 3: "54eae17", 4: "7b2817f", 5: "0.4.0"}

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")


def figures(format):
    return json.loads((FIXTURES / f"release-{RELEASES[format]}" / "figures.json").read_text())


def copied(format, study, folder):
    return shutil.copytree(FIXTURES / f"release-{RELEASES[format]}" / study, folder / "copy")


@pytest.mark.parametrize(
    ("format", "study"),
    [(format, study) for study in STUDIES for format in RELEASES if study in figures(format)],
)
def test_a_checkpoint_gives_the_figures_of_its_release(format, study, tmp_path, computed):
    folder = copied(format, study, tmp_path)
    stored = {path: path.read_bytes() for path in folder.rglob("*.npz")}
    table = STUDIES[study](replications=REPLICATIONS, checkpoint=folder)
    expected = pd.DataFrame(figures(format)[study])
    is_corrected = format < 4 and study == "coverage"
    if is_corrected:  # its fixed-b critical values have changed, so those cells are run again
        expected = expected[table.calibration != "fixed-b"]
    if format < 4 and study == "limit":  # the same draws, under the corrected extrapolation
        expected["value"] = figures(4)["limit"]["value"]
    # The draws of formats 1 and 4 were solved apart, each to five digits.
    np.testing.assert_allclose(table.loc[expected.index, expected.columns], expected, rtol=1e-5)
    assert all(path.read_bytes() == content for path, content in stored.items())
    if not is_corrected:  # some draws may be computed to check a user's function, but none is saved
        assert set(folder.rglob("*.npz")) == set(stored)
    if study == "bounds":
        assert not computed


@pytest.mark.parametrize("format", RELEASES)
def test_a_checkpoint_goes_on_to_the_table_of_one_run_but_only_with_its_seed(format, tmp_path):
    folder = copied(format, "bounds", tmp_path)
    with pytest.raises(ValueError, match="seed: 0 there, 1 here"):
        STUDIES["bounds"](replications=REPLICATIONS, checkpoint=folder, seed=1)
    resumed = STUDIES["bounds"](replications=320, checkpoint=folder)
    pd.testing.assert_frame_equal(resumed, STUDIES["bounds"](replications=320))


@pytest.mark.parametrize(
    ("format", "same", "other"),
    [(3, "short-memory", "auto"), (4, "short-memory", "auto"), (5, "auto", "short-memory")],
)
def test_coverage_under_auto_is_resumed_by_what_auto_then_was(
    format, same, other, tmp_path, computed
):
    options = {"replications": REPLICATIONS, "checkpoint": copied(format, "bootstrap", tmp_path)}
    bootstrap(same, **options)
    assert not computed
    bootstrap([same, other], **options)
    assert computed


@pytest.mark.parametrize("name", ["surface-1.json", "surface-2.json"])
def test_a_surface_gives_the_figures_of_the_last_release(name):
    found = surface_figures(jaxel.ResponseSurface.load(FIXTURES / name))
    np.testing.assert_allclose(found, figures(4)[name], rtol=1e-6)
