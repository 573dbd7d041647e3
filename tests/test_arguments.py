"""No argument is ignored in silence."""

import pandas as pd
import pytest

import jaxel
from jaxel import calibrations
from jaxel.processes import AR, GARCH, VAR, grid

SERIES = AR(0.0).sample(50)
TABLE = pd.DataFrame({"x": [1.0]})
SMALL = {"grid": 10, "replications": 1000}
UNUSED = {
    "do not use it": lambda: AR(0.5, innovations="skewed", df=4),
    "beside terms": lambda: jaxel.EWC(8, factor=0.7),
    "draws = 99 is not used": lambda: jaxel.fit(SERIES, calibration="chi2", draws=99),
    "has its own number": lambda: jaxel.fit(SERIES, calibration=calibrations.Auto(19), draws=99),
    "no conditional estimator": lambda: jaxel.critical_table(
        jaxel.PBEL(b=1e-6), replications=4096, estimator="conditional"
    ),
    "csv keeps every digit": lambda: jaxel.format_table(TABLE, "csv", decimals=2),
    "takes the place of digits": lambda: jaxel.format_table(TABLE, digits=2, decimals=2),
}


@pytest.mark.parametrize("words", UNUSED)
def test_an_unused_argument_draws_a_warning(words):
    with pytest.warns(jaxel.JaxelWarning, match=words):
        UNUSED[words]()


@pytest.mark.parametrize(
    ("study", "arguments", "given", "meant"),
    [
        (jaxel.critical_table, [jaxel.EL()], "level", "levels"),
        (jaxel.critical_value, [jaxel.EL()], "levels", "level"),
        (jaxel.bound_table, [jaxel.EL()], "process", "processes"),
        (jaxel.coverage, [jaxel.EL(), AR(0.0), 50], "calibrations", "calibration"),
        (jaxel.simulate, [sum, AR(0.0), 50], "checkpoints", "checkpoint"),
    ],
)
def test_a_misspelt_argument_is_told_the_right_name(study, arguments, given, meant):
    with pytest.raises(TypeError, match=f"'{given}'; did you mean '{meant}'"):
        study(*arguments, **{given: 0.9})


def test_an_argument_that_is_like_none_is_told_the_run_options():
    with pytest.raises(TypeError, match="the run options are checkpoint, "):
        jaxel.critical_table(jaxel.EL(), jobs=2)


def test_a_k_that_is_not_that_of_the_process_is_refused():
    with pytest.raises(ValueError, match="k does not match"):
        jaxel.critical_value(jaxel.CustomStatistic(sum), 1, process=AR(0.5, 2), **SMALL)


def test_a_workbook_has_no_delimiter(tmp_path):
    pd.DataFrame({"x": [1.5, 2.5, 4]}).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.warns(jaxel.JaxelWarning, match="delimiter does not apply"):
        jaxel.read_table(tmp_path / "t.xlsx", delimiter=";")


def test_degrees_of_freedom_alone_give_t_innovations():
    for kind, first in [(AR, 0.5), (GARCH, 0.1), (VAR, [[0.5]])]:
        assert (kind(first, df=3).sample(9) == kind(first, innovations="t", df=3).sample(9)).all()
    mixed = grid(AR, rho=0.5, innovations=["normal", "t"], df=3)
    assert repr(mixed) == "[AR(0.5), AR(0.5, t(3))]"


def test_an_estimator_that_is_named_is_run():
    assert jaxel.critical_value(jaxel.BEL(b=0.1), estimator="plain").source != "shipped table"
