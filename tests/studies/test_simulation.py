"""Grids of designs, `simulate`, and the way from a result to a paper."""

import dataclasses
import json
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import jaxel
from jaxel._engine import compute, stages
from jaxel.processes import AR, Instrumented, grid


def summaries(x):
    return {"square": jnp.mean(x**2), "ends": x[np.array([0, -1]), 0]}


def shifted(mean):
    return lambda key, n: mean + jax.random.normal(key, (n,))


def test_means_and_errors_are_those_of_the_law(monkeypatch):
    table = jaxel.simulate(summaries, grid(AR, rho=[0.0, 0.6]), [1, 20], replications=4000)
    assert table.output.tolist()[:3] == ["ends[0]", "ends[1]", "square"]
    variance = 1 / (1 - table.rho**2)
    assert (abs(table["mean"] - variance * (table.output == "square")) < 3.7 * table.stderr).all()
    ends = table.output != "square"
    assert (abs(table.sd / variance**0.5 - 1)[ends] < 3.7 / np.sqrt(2 * 4000)).all()
    monkeypatch.setattr(stages, "_MOST_AT_ONCE", 3300)
    staged = jaxel.simulate(summaries, grid(AR, rho=[0.0, 0.6]), [1, 20], replications=4000)
    pd.testing.assert_frame_equal(staged, table, rtol=1e-10)


def test_failures_are_reported():
    study = lambda x: jnp.sqrt(x[0, 0]) ** 2, AR(0.0), 1
    with pytest.warns(jaxel.JaxelWarning, match="NaN"):
        assert np.isnan(jaxel.simulate(*study)["mean"][0])
    row = jaxel.simulate(*study, failures="drop").iloc[0]
    assert abs(row.failures - 5000) < 3.3 * 50
    assert abs(row["mean"] - np.sqrt(2 / np.pi)) < 3.3 * row.stderr


@pytest.mark.parametrize(
    "designs",
    [grid(AR, rho=np.linspace(0, 0.9, 25), df=[3, 8]), grid(shifted, mean=np.linspace(0, 1, 50))],
    ids=["built in", "a user's"],
)
@pytest.mark.slow_after_first
def test_fifty_designs_compile_as_often_as_one(designs, compilations, monkeypatch):
    monkeypatch.setenv("JAXEL_COMPILE", "always")
    jaxel.simulate(jnp.mean, designs[0], 30, replications=100)
    compilations.clear()
    table = jaxel.simulate(jnp.mean, designs, 30, replications=100)
    assert not compilations and table.process.nunique() == 50


def test_a_design_has_the_samples_in_a_grid_that_it_has_alone():
    GARCH = jaxel.processes.GARCH
    alone = [AR(0.9, df=5), GARCH(0.1, 0.8)]
    in_grids = [*grid(AR, rho=0.9, df=5), *grid(GARCH, alpha=0.1, beta=0.8)]
    draws = [jaxel.replicate(jnp.var, x, 10, replications=64).value for x in (alone, in_grids)]
    np.testing.assert_allclose(*draws, rtol=1e-9)


def test_a_grid_shares_its_draws_resumes_and_is_the_same_on_dask(tmp_path, monkeypatch, computed):
    def run(**options):
        designs = grid(shifted, mean=[0.0, 1.0, 2.0])
        return jaxel.simulate(jnp.mean, designs, 30, replications=100, **options)

    def dying(*arguments):
        if len(computed) == 2:
            raise KeyboardInterrupt
        return working(*arguments)

    expected, working = run(), compute.Worker.compute
    np.testing.assert_allclose(np.diff(expected["mean"]), 1)
    computed.clear()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(compute.Worker, "compute", dying)
        run(checkpoint=tmp_path)
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path), expected)
    assert sum(computed) == 300
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, **local) as client:
        pd.testing.assert_frame_equal(run(client=client), expected, rtol=1e-9)


@dataclasses.dataclass(frozen=True)
class Cosines(jaxel.EWC):
    remark: str = ""


def test_no_two_rows_look_alike_and_no_plot_drops_one():
    methods = [Cosines(6, remark="a"), Cosines(6, remark="b"), jaxel.EWC(20)]
    designs = [shifted(0.0), shifted(0.3)]
    options = {"alternatives": [0.5, 1.0], "width": False, "replications": 200}
    table = jaxel.coverage(methods, designs, 40, **options)
    assert not table.duplicated(["process", "method", "remark", "alternative"]).any()
    for plot, points in [(jaxel.plots.coverage, 12), (jaxel.plots.power, 12)]:
        lines = [
            line for ax in plot(table).axes for line in ax.lines if line.get_linestyle() != ":"
        ]
        assert sum(len(line.get_ydata()) for line in lines) == points


def test_instruments_have_a_known_truth_and_a_grid_gives_columns():
    designs = grid(Instrumented, strength=[1.0, 2.0], coefficients=[(1, 2)])
    options = {"parameters": 1, "width": False, "alternatives": [2.2], "replications": 1000}
    table = jaxel.coverage(jaxel.EWC(), designs, 200, **options)
    assert (abs(table.coverage - 0.95) < 3.3 * table.stderr).all()
    (line, _) = jaxel.plots.power(table, "strength").axes[0].lines
    assert line.get_xdata().tolist() == [1, 2] and np.diff(line.get_ydata()) > 0


def test_a_pivot_is_set_with_its_labels_levels_and_errors():
    rows = {"rho": [0.5, 0.5, 0.9, 0.9], "n": [50, 100] * 2, "stderr": 0.01}
    table = pd.DataFrame(rows | {"coverage": [0.95, 0.9, 0.875, 0.8]})
    pivot = table.pivot(index="rho", columns="n", values=["coverage", "stderr"])
    assert jaxel.format_table(pivot, "latex", brackets=True).splitlines()[2:-2] == [
        r"rho & \multicolumn{2}{c}{coverage} \\",
        r" & 50 & 100 \\",
        r"\hline",
        r"0.5 & 0.95\phantom{0} (0.01) & 0.9 (0.01) \\",
        r"0.9 & 0.875 (0.01) & 0.8 (0.01) \\",
    ]
    text = jaxel.format_table(pivot, decimals=2, brackets=True).splitlines()
    assert text[-1].split() == ["0.9", "0.88", "(0.01)", "0.80", "(0.01)"]
    assert json.loads(jaxel.format_table(pivot, "json"))[1]["coverage 50"] == 0.875


GRID = """
import sys, jax.numpy as jnp, numpy as np, jaxel
designs = jaxel.processes.grid(jaxel.processes.AR, rho=np.linspace(0, 0.9, 50))
options = {"checkpoint": sys.argv[1], "replications": 20_000, "progress": False}
table = jaxel.simulate(lambda x: jnp.mean(x**2), designs, 30, **options)
"""


def test_fifty_designs_survive_a_kill(tmp_path, monkeypatch, computed):
    def run(folder):
        monkeypatch.setattr(sys, "argv", ["", str(folder)])
        exec(GRID, names := {})
        return names["table"]

    with subprocess.Popen([sys.executable, "-c", GRID, tmp_path / "killed"]) as process:
        while process.poll() is None and len(list(tmp_path.rglob("*.npz"))) < 5:
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = run(tmp_path / "killed")
    assert 0 < sum(computed) < 50 * 20_000
    pd.testing.assert_frame_equal(resumed, run(tmp_path / "whole"))
