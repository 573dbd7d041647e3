import numpy as np
import pandas as pd
import pytest

from jaxel.reproduce import reproduce, temperature_study
from jaxel.reproduce._temperature import seasons_of


@pytest.fixture
def files(tmp_path, rng):
    """Both layouts of one generated record, with the seasons that were put into it."""
    summer = rng.normal(size=161)
    winter = 0.9 * summer + rng.normal(size=161) / 2
    months = rng.normal(size=(162, 12))
    months[:161, 5:8] = summer[:, None] + [-1, 0, 1]
    months[:161, 11], months[1:, :2] = winter + 2, winter[:, None] - 1
    rows = [(1850 + i // 12, i % 12 + 1, value) for i, value in enumerate(months.ravel())]
    north, south = tmp_path / "north.csv", tmp_path / "south.csv"
    heading = "Time,Anomaly (deg C),Lower confidence limit (2.5%),Upper confidence limit (97.5%)\n"
    north.write_text(heading + "".join(f"{y}-{m:02},{v},{v - 1},{v + 1}\n" for y, m, v in rows))
    south.write_text("Time;Anomaly (deg C)\n" + "".join(f"{y}.{m:02};{v}\n" for y, m, v in rows))
    return north, south, summer[:160], winter[:160]


def test_the_temperature_study_and_the_report(files, tmp_path):
    north, south, summer, winter = files
    summary = reproduce(
        ["table6", "temperature"], tmp_path, north=north, south=south, replications=256
    )
    assert list(summary.part) == ["table6", "table4", "figure6"]
    table = pd.read_csv(tmp_path / "table4.csv")
    assert len(table) == 36 and summary.cells[1] == 144
    # Whatever the data, the implied critical value puts the northern ends about the printed ones.
    cells = pd.read_csv(tmp_path / "table4-cells.csv").query("hemisphere == 'north'")
    high = cells[(cells.cell == "high") & (cells.method == "PBEL")]
    assert high.traced.between(table.paper_low.min(), high.paper).all()
    np.testing.assert_allclose(table.estimate, summer @ winter / (summer @ summer))
    np.testing.assert_allclose(table.low[:18], table.low[18:])
    assert all(table.coverage_4 <= table.bound_4)
    report = (tmp_path / "report.html").read_text()
    assert "data:image/png" in report and "HadCRUT3v" in report and "2.413<br>" in report
    assert "http" not in report.split("data:image")[0] and (tmp_path / "table6.tex").exists()


def test_the_seasons_of_both_layouts(files):
    *paths, summer, winter = files
    for path in paths:
        np.testing.assert_allclose(seasons_of(path)[["JJA", "DJF"]].T, [summer, winter], atol=1e-12)


def test_a_missing_month_is_named(files):
    north, south, *_ = files
    south.write_text(
        "".join(
            line for line in south.read_text().splitlines(True) if not line.startswith("1900.07")
        )
    )
    with pytest.raises(ValueError, match="no value for 1900-07"):
        temperature_study(north, south)


@pytest.mark.slow
def test_every_part_runs_and_the_bounds_agree(tmp_path):
    summary = reproduce("all", tmp_path, replications=128).set_index("part")
    assert len(summary) == 15 and summary.failures.sum() == 0
    assert summary.cells.sum() == 462 + 50 + 32 + 136 + 20
    assert summary.agree["table2"] == 50
