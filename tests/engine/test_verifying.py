"""Stored draws are used only for the computation that made them."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from burn_in_studies import STUDIES, on_host

import jaxel
from jaxel._engine import stages, stored, verifying
from jaxel.processes import AR, GARCH, VAR, Equation, grid

NORMAL = AR(0.0)
RELEASED = Path(__file__).parents[1] / "fixtures" / "checkpoint-4" / "burn-in"


@pytest.fixture
def upgrade(monkeypatch):
    """Calling it is like installing a JAX that traces every function to other steps."""
    identity = stored.identity_of_task

    def install():
        monkeypatch.setattr(stored, "source_digest", lambda: "newer")
        monkeypatch.setattr(
            stored, "identity_of_task", lambda *x: [one[::-1] for one in identity(*x)]
        )

    return install


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


def test_an_unchanged_study_opens_after_an_upgrade(tmp_path, upgrade, computed):
    def run(replications, **options):
        designs = grid(lambda mu: lambda key, n: mu + jax.random.normal(key, (n,)), mu=[0.0, 3.0])
        return jaxel.simulate(jnp.ptp, designs, 5, replications=replications, **options)

    first = run(10_000, checkpoint=tmp_path)
    upgrade()
    computed.clear()
    assert run(10_000, checkpoint=tmp_path).equals(first) and 0 < sum(computed) < 700
    pd.testing.assert_frame_equal(run(11_000, checkpoint=tmp_path), run(11_000))


EDITS = {
    "a small shift": (lambda z: z, lambda z: z + 0.01),
    "beside a large constant": (lambda z: z + 1e9, lambda z: z + 1e9 + 0.1),
    "in tiny units": (lambda z: z * 1e-30, lambda z: z * 2e-30),
    "one tail": (lambda z: z, lambda z: jnp.minimum(z, 3.2)),
    "a rare event": (lambda z: z > 3.4, lambda z: z > 3.1),
    "an event that was never seen": (lambda z: z > 9, lambda z: z > 3.1),
    "failures": (lambda z: jnp.where(z < -3.2, jnp.nan, z), lambda z: z),
}


@pytest.mark.filterwarnings("ignore:.* were NaN")
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_refused_after_an_upgrade_and_nothing_is_deleted(name, tmp_path, upgrade):
    def run(function):
        return jaxel.simulate(lambda x: function(x[0, 0]), NORMAL, 2, checkpoint=tmp_path)

    before, after = EDITS[name]
    first, kept = run(before), files(tmp_path)
    upgrade()
    with pytest.raises(ValueError, match="name a new folder"):
        run(after)
    assert files(tmp_path) == kept and run(before).equals(first)


def test_a_callback_is_verified_and_cannot_be_vouched_for_once_it_is_seen_to_differ(tmp_path):
    def run(scale, **options):
        function = on_host(lambda x: scale * x.sum())
        return jaxel.simulate(function, NORMAL, 3, replications=300, checkpoint=tmp_path, **options)

    first = run(1)
    assert run(1).equals(first)
    with pytest.raises(ValueError, match="made by other code"):
        run(3, assume_unchanged=True)


def test_a_callback_keeps_float64_whichever_thread_calls_it():
    def step(x):
        kind = jax.ShapeDtypeStruct((2,), x.dtype)
        return jax.pure_callback(np.asarray, kind, 1 + 1e-12 * x[:, 0], vmap_method="expand_dims")

    design = AR(0.9, df=5)
    there = jaxel.replicate(step, design, 2, replications=50)["value[1]"]
    here = jaxel.replicate(lambda x: x[1, 0], design, 2, replications=50)["value"]
    assert ((there - 1) * 1e12).tolist() == pytest.approx(here.tolist(), abs=1e-3)


def test_what_cannot_be_told_is_refused_until_the_user_vouches(tmp_path, rng):
    def run(**options):
        function = on_host(lambda x: x.sum() + rng.normal())
        return jaxel.simulate(function, NORMAL, 3, replications=200, checkpoint=tmp_path, **options)

    first = run()
    with pytest.raises(ValueError, match="assume_unchanged=True"):
        run()
    assert run(assume_unchanged=True).equals(first)
    with pytest.raises(TypeError, match="True or False"):
        run(assume_unchanged="no")


def test_a_few_draws_do_not_vouch_for_a_rare_event(tmp_path, upgrade, monkeypatch):
    def run():
        jaxel.simulate(lambda x: x[0, 0] > 9, NORMAL, 2, checkpoint=tmp_path)

    monkeypatch.setattr(verifying, "_MOST", 1000)
    run()
    upgrade()
    with pytest.raises(ValueError, match="assume_unchanged=True"):
        run()


def test_a_tally_is_verified_whole(tmp_path, upgrade, monkeypatch):
    def run(shift):
        def process(key, n):
            return shift + jax.random.normal(key, (n,))

        return jaxel.coverage_bound(jaxel.EL(), n=4, process=process, checkpoint=tmp_path)

    monkeypatch.setattr(stages, "MOST_KEPT", 1000)
    first = run(0.0)
    upgrade()
    assert run(0.0) == first and list(tmp_path.rglob("*.tally.npz"))
    with pytest.raises(ValueError, match="name a new folder"):
        run(0.5)


def test_statistics_that_look_alike_find_their_own_draws_after_an_upgrade(tmp_path, upgrade):
    low, high = (jaxel.CustomStatistic(lambda x, shift=s: x[0, 0] + shift) for s in (0.0, 9.0))
    options = {"grid": 2, "replications": 256, "checkpoint": tmp_path}
    jaxel.critical_table([high, low], **options)
    upgrade()
    kept = files(tmp_path)
    table = jaxel.critical_table([low, high], **options)
    assert table.value[1] - table.value[0] == pytest.approx(9) and files(tmp_path) == kept


def test_only_the_cell_whose_critical_value_was_corrected_is_run_again(tmp_path, computed):
    value = [1.0]

    @dataclasses.dataclass(frozen=True)
    class Printed(jaxel.calibrations.Calibration):
        def critical(self, method, n, k, level):
            return value[0], 0.0

    def run(**options):
        laws = [Printed(), "chi2"]
        return jaxel.coverage(jaxel.EL(), NORMAL, 20, 0.9, laws, replications=300, **options)

    first = run(checkpoint=tmp_path)
    value[0] = 5.0
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path), run())
    value[0] = 1.0
    computed.clear()
    assert run(checkpoint=tmp_path).equals(first) and not computed


FAMILIES = {
    "GARCH": lambda a: GARCH(0.05, a),
    "t": lambda a: AR(a, df=3 + 10 * a),
    "VAR": lambda a: VAR([[a, 0.1], [0, 0.2]], innovations="skewed"),
    "lags": lambda a: Equation(AR(0.2), lags=a),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow_after_first
def test_a_grid_that_gains_a_longer_burn_in_equals_one_run_at_once(name, tmp_path):
    def draws(values, **options):
        designs = grid(FAMILIES[name], a=values)
        table = jaxel.replicate(lambda x: x[0, 0], designs, 4, replications=400, **options)
        return table.pivot(index="replication", columns="a", values="value")

    alone = draws([0.55], checkpoint=tmp_path)
    grown, at_once = draws([0.55, 0.7], checkpoint=tmp_path), draws([0.55, 0.7])
    pd.testing.assert_frame_equal(grown, at_once)
    assert at_once[0.55].equals(alone[0.55])
    assert at_once.corr().iloc[0, 1] > 0.9  # for two AR(1) series on the same shocks it is 0.97


@pytest.mark.parametrize("name", STUDIES)
def test_a_released_checkpoint_with_the_earlier_burn_in_opens_whole(name, tmp_path):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    kept = files(folder)
    found = STUDIES[name](replications=100, checkpoint=folder)
    assert found.tolist() == pytest.approx(
        json.loads((RELEASED / "results.json").read_text())[name]
    )
    assert files(folder) == kept
