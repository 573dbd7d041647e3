import numpy as np
import pytest

import jaxel
from jaxel import BEL, EBEL, EL, PBEL
from jaxel._bounds import formulas
from jaxel.processes import AR


@pytest.mark.parametrize(("b", "printed"), [(1 / 2, 0.18169), (1 / 3, 0.03635)])
def test_theorem_3_1_gives_the_papers_values(b, printed):
    assert formulas.zhang_shao(b)[0] == pytest.approx(printed, abs=1e-5)
    assert jaxel.coverage_bound(BEL(b=b)).value == pytest.approx(1 - printed, abs=1e-5)


@pytest.mark.parametrize("b", [0.5, 0.6, 0.9])
def test_the_integral_matches_the_closed_form(b):
    value, stderr = formulas.zhang_shao(b)
    assert abs(value - formulas.long_blocks(b)) < 4 * stderr < 1e-3


@pytest.mark.parametrize("replications", [40_000, pytest.param(500_000, marks=pytest.mark.slow)])
@pytest.mark.slow_after_first
def test_theorem_3_1_agrees_with_simulation(replications):
    methods = [BEL(b=b) for b in (0.4, 0.3, 0.15)]
    formula = jaxel.bound_table(methods)
    simulated = jaxel.bound_table(methods, how="simulate", replications=replications)
    print(formula.p_outside, simulated[["p_outside", "stderr"]])
    assert all(formula.exact) and not any(simulated.exact)
    assert all(
        abs(formula.value - simulated.value) < 3.5 * np.hypot(formula.stderr, simulated.stderr)
    )


def test_the_theorem_keeps_its_digits_to_twenty_blocks():
    # Each further block multiplies the probability by Shepp's constant, exp(-1.5972).
    at = {L: jaxel.coverage_bound(BEL(b=1 / L)) for L in (10, 19.5, 20)}
    for L in (19.5, 20):
        expected = at[10].p_outside * np.exp(-1.5972 * (L - 10))
        assert abs(at[L].p_outside - expected) < 4 * at[L].stderr < 0.1 * expected


@pytest.mark.parametrize(("n", "k", "percent"), [(50, 1, 84.08), (100, 2, 62.99), (5000, 5, 38.02)])
def test_the_random_walk_formula(n, k, percent):
    assert 100 * jaxel.coverage_bound(EBEL(), k, n).value == pytest.approx(percent, abs=0.005)


@pytest.mark.parametrize("method", [EL(), EBEL("cosine")])
def test_finite_formulas_agree_with_simulation(method):
    formula, simulated = (
        jaxel.coverage_bound(method, 3, 8, how=how) for how in ("auto", "simulate")
    )
    assert formula.exact
    assert abs(formula.value - simulated.value) < 3.5 * simulated.stderr


@pytest.mark.parametrize(
    ("method", "n", "process", "printed"),
    [(EBEL(), 50, AR(0.8), 0.6599), (BEL(block_size=25), 99, AR(0.5, 2), 0.8464)],
)
def test_cells_of_the_papers_tables(method, n, process, printed):
    found = jaxel.coverage_bound(method, n=n, process=process)
    assert abs(found.value - printed) < 3 * np.hypot(
        found.stderr, np.sqrt(printed * (1 - printed) / 10_000)
    )


def test_the_upper_bound_is_labelled_and_the_penalised_bound_is_one():
    upper = jaxel.coverage_bound(BEL(b=0.5), k=2, how="upper")
    assert upper.is_upper_bound and not upper.exact
    assert upper.value == pytest.approx((0.5 + 1 / np.pi) ** 2)
    assert jaxel.coverage_bound(PBEL(b=0.5, c=1), k=9, n=40).value == 1


def test_largest_b_is_the_last_that_passes():
    b = jaxel.largest_b(0.8).b
    assert formulas.long_blocks(b) < 0.2 < formulas.long_blocks(b + 0.001)
    found = jaxel.largest_b(0.9, n=99, process=AR(0.5, 2))
    longer = jaxel.coverage_bound(BEL(block_size=found.block_size + 1), n=99, process=AR(0.5, 2))
    assert longer.value <= 0.9 < found.bound.value


def test_k_must_match_the_process():
    with pytest.raises(ValueError, match="does not match"):
        jaxel.coverage_bound(EBEL(), k=3, n=50, process=AR(0.5, 2))
