import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxel
from jaxel._cli import app, selftest


def run(command, *more, **options):
    return CliRunner().invoke(
        app, [*command.split(), *map(str, more)], catch_exceptions=False, **options
    )


def test_table_takes_ranges_and_writes_every_format(tmp_path):
    command = "table --method bel --k 2 --b 0.1:0.5:0.2 --grid 100 --replications 1000"
    rows = json.loads(run(command, "--format", "json").stdout)
    expected = jaxel.critical_table(jaxel.BEL(b=0.1), 2, grid=100, replications=1000).value[0]
    assert [(row["b"], row["value"]) for row in rows] == [
        (0.1, expected),
        (0.3, "inf"),
        (0.5, "inf"),
    ]
    assert pd.read_csv(io.StringIO(run(command, "--format", "csv").stdout)).value[1] == np.inf
    text, whole = run(command).stdout, run(command, "--all-columns").stdout
    assert "outside the hull" in text and max(map(len, text.splitlines())) <= 100
    assert "value_scaled" in whole and "value_scaled" in rows[0] and "value_scaled" not in text
    assert run(command, "--output", tmp_path / "table.tex").stdout == ""
    assert r"$\infty$" in (tmp_path / "table.tex").read_text()


def test_help_cuts_no_description_short():
    text = " ".join(run("--help").stdout.split())
    assert all(command.callback.__doc__ in text for command in app.registered_commands)


def test_a_table_of_cosine_tests_has_students_quantiles():
    command = "table --method ewc --terms 8,12 --grid 100 --replications 1000 --format json"
    rows = json.loads(run(command).stdout)
    for row, terms in zip(rows, (8, 12), strict=True):
        assert abs(row["value"] - stats.t.ppf(0.975, terms) ** 2) <= 3.5 * row["stderr"] + 1e-9


def test_bound_and_coverage_with_plots(tmp_path):
    (row,) = json.loads(
        run("bound --method ebel --n 100 --k 2 --format json --plot", tmp_path / "a.svg").stdout
    )
    assert row["value"] == pytest.approx(0.6299, abs=5e-5)
    command = "coverage --method bel --b 0.1 --n 100 --k 2 --rho 0.5 --format json --plot"
    (row,) = json.loads(run(command, tmp_path / "b.png").stdout)
    assert (
        row["coverage"]
        == jaxel.coverage(jaxel.BEL(b=0.1), jaxel.processes.AR(0.5, 2), 100).coverage[0]
    )
    assert (tmp_path / "a.svg").stat().st_size and (tmp_path / "b.png").stat().st_size


def test_fit_reads_standard_input_and_says_what_it_read():
    frame = pd.DataFrame(jaxel.processes.AR(0.3, 2).sample(200), columns=["y", "x"])
    content = frame.to_csv(index=False, sep=";", decimal=",").upper() + "NA;1\n"
    result = run("fit - --column y --calibration short-memory --format json", input=content)
    (row,) = json.loads(result.stdout)
    assert row["low"] == jaxel.fit(frame.y, calibration="short-memory").confidence_interval().low[0]
    assert "'Y'" in result.stderr and "201 rows" in result.stderr and "trimmed" in result.stderr
    rows = json.loads(
        run(
            "fit - --method bel --b 0.1 --calibration chi2 --format json --formula",
            "y ~ x",
            input=content,
        ).stdout
    )
    np.testing.assert_allclose(
        [row["estimate"] for row in rows], np.polyfit(frame.x, frame.y, 1)[::-1]
    )


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("table --method bel --b 0.1 --level 95", "write 0.95"),
        ("table --method bel", "needs b"),
        ("table --method bel --b 0.1 --c 2", "--c does not apply"),
        ("table --method abel", "one of"),
        ("table --method bel --b 0.1:0.2:0", "cannot read"),
        ("table --method bel --b 0.1 --k 1.5", "whole number"),
        ("table --method ebel --output no/such/folder.csv", "folder that exists"),
        ("bound --method ebel --n 100 --rho 1", "unit root"),
        ("coverage --method ebel --n 100 --calibration chi2", "limit"),
        ("fit absent.csv", "cannot read"),
        ("fit - --column x", "at line 3 (2020-01-02)"),
        ("fit - --formula x~(", "formula"),
        ("reproduce table9", "no part"),
    ],
)
def test_bad_input_is_one_message_and_status_2(command, cause):
    result = run(command, input="date,x\n2020-01-01,1\n2020-01-02,.\n2020-01-03,2\n")
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("rows", "flags"),
    [
        ("x 1 2 3 -99 4 -999", "--na=-999 --na=-99 if it is, or else --na none"),
        ("x 1 2 - 4", "--zero=- or --na=-"),
        ("1,5 2,25 3,5", "--delimiter none for one, or --delimiter , for several"),
        ("x 11 12 13 14 50", "with --skip 6"),
        ("a,b 1,2 3,4", "with --column from: a, b"),
        ("x 1 2 NA 4 3", "pass --missing drop"),
    ],
)
def test_a_message_names_flags_where_the_library_names_arguments(rows, flags):
    assert flags in run("fit -", input=rows.replace(" ", "\n")).stderr


QUICK = "--method newey-west --calibration chi2"
YEARLY = "year,month,x\n" + "".join(
    f"{2000 + i // 12},{i % 12 + 1},{i + i % 3}\n" for i in reversed(range(48)) if i != 20
)


def test_fit_orders_a_file_and_takes_no_difference_across_an_absent_month():
    command = f"fit - {QUICK} --formula diff(x)~1"
    assert "absent before line 28 (2001 10)" in run(command, input=YEARLY).stderr
    assert (
        "put in the order of 'year' and 'month'"
        in run(command, "--missing=drop", input=YEARLY).stdout
    )
    changes = np.diff(np.arange(48) + np.arange(48) % 3)
    (row,) = json.loads(run(command, "--missing=drop", "--format=json", input=YEARLY).stdout)
    assert row["estimate"] == pytest.approx(np.delete(changes, [19, 20]).mean())
    rows = json.loads(
        run(command, "--window=16", "--step=16", "--format=json", input=YEARLY).stdout
    )
    assert [row["period"] for row in rows] == ["2001 4", "2002 8", "2003 12"]
    assert rows[2]["estimate"] == pytest.approx(changes[32:].mean())
    assert run(f"fit - {QUICK} --formula x~year --missing=drop", input=YEARLY).exit_code == 0


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
def test_output_keeps_the_mode_and_the_links_of_its_file(tmp_path):
    (output := tmp_path / "result.json").write_text("old " * 1000)
    output.chmod(0o640)
    (link := tmp_path / "link").hardlink_to(output)
    run(f"fit - {QUICK} --column x --missing drop --output", output, input=YEARLY)
    assert output.stat().st_mode & 0o777 == 0o640
    assert json.loads(link.read_text())[0]["n"] == 47


def test_output_spares_the_data_under_any_name(tmp_path):
    (file := tmp_path / "data.csv").write_text(YEARLY)
    (other := tmp_path / "other.csv").hardlink_to(file)
    assert "overwrite" in run("fit --column x", file, "--output", other).stderr
    with file.open() as data:
        command = [sys.executable, "-m", "jaxel", "fit", "-", "--column=x", f"--output={other}"]
        done = subprocess.run(command, stdin=data, capture_output=True, text=True, check=False)
    assert "overwrite" in done.stderr and file.read_text() == YEARLY


def test_a_failed_row_of_a_report_loses_no_other_and_each_is_printed_at_once(monkeypatch):
    def failing():
        raise RuntimeError("the card fell off the bus")

    def jobs(replications):
        yield selftest.Job({"k": 1}, failing)
        assert "fell off the bus" in printed[-1]
        yield selftest.Job({"k": 2}, lambda: {"check": "ok"})

    printed = []
    monkeypatch.setattr(selftest, "say", printed.append)
    monkeypatch.setattr(selftest, "timings", jobs)
    result = run("benchmark --format json")
    assert [row["check"] for row in json.loads(result.stdout)] == ["FAILED", "ok"]
    assert result.exit_code == 1


def test_a_report_leaves_out_the_rows_beyond_its_minutes():
    result = run("devices --check --minutes 0 --format json")
    assert {row["check"] for row in json.loads(result.stdout)} == {"not run"}


def test_the_run_that_a_report_times_compiles_nothing(compilations, forget):
    counts = []

    def study():
        table = jaxel.critical_table(jaxel.EL(), grid=20, replications=64)
        counts.append(len(compilations))
        return table

    selftest.timed(study)
    assert counts[0] == counts[1] > 0


def test_devices_checks_itself():
    rows = json.loads(run("devices --format json").stdout)
    assert [(row["precision"], row["check"]) for row in rows] == [
        ("float64", "ok"),
        ("float32", "ok"),
    ]


@pytest.mark.parametrize(
    ("folder", "flags", "kept"),
    [("cache", [], True), ("cache", ["--no-cache"], False), ("file/cache", [], False)],
)
@pytest.mark.slow_after_first
def test_the_compilation_cache_can_be_off_or_unwritable(tmp_path, folder, flags, kept):
    (tmp_path / "file").touch()
    environment = {**os.environ, "JAXEL_CACHE_DIR": str(tmp_path / folder)}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    arguments = ["bound", "--method=bel", "--b=0.5", "--n=10", "--replications=64", *flags]
    done = subprocess.run(
        [sys.executable, "-m", "jaxel", *arguments],
        env=environment,
        capture_output=True,
        check=True,
    )
    assert not done.stderr
    assert any(tmp_path.glob("cache/compiled/*/jit_*")) == kept


def test_alternative_means_in_coverage_what_it_does_in_fit():
    command = "coverage --method ewc --n 50 --no-width --replications 200 --format json"
    options = {"alternatives": [0.2], "alternative": "less", "width": False, "replications": 200}
    expected = jaxel.coverage(jaxel.EWC(), jaxel.processes.AR(0.0), 50, **options)
    for flags in ("--alternative less --alternative 0.2", "--alternative 0.2 --side less"):
        (row,) = json.loads(run(f"{command} {flags}").stdout)
        assert (row["coverage"], row["power"]) == (expected.coverage[0], expected.power[0])
