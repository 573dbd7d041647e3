"""Objects that users pickle, and what they ask of them afterwards.

Run with a released jaxel on the path, this writes that release's pickles and their answers:

    PYTHONPATH=RELEASED_CHECKOUT python tests/promises/pickles.py tests/fixtures/release-COMMIT
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxel
from jaxel import calibrations, models, processes


def frame():
    noise = np.random.RandomState(0).normal(size=(60, 3))  # a stream that NumPy has frozen
    dates = pd.date_range("2001-01-01", periods=60, freq="MS")
    return pd.DataFrame(noise + np.array([0.2, 0, 0]), dates, ["y", "x", "z"])


def used(fit):
    fit.summary()  # so that it holds all that a fit keeps
    return fit


def mean():
    return used(jaxel.fit(frame().y, method=jaxel.BEL(b=0.1), draws=39))


def regression():
    return used(jaxel.fit(frame(), "y ~ lag(x) + z", method=jaxel.EWC(8), calibration="fixed-b"))


def surface():
    return jaxel.response_surface(jaxel.EWC(3), [10, 20, 40], replications=1000)


def of_a_fit(fit):
    return [*fit.estimate, *fit.stderr, fit.test(fit.estimate + 0.2).pvalue]


def of_a_method(method):
    return [jaxel.statistic(method, frame().y).value]


def of_an_interval(interval):
    return [*interval.low, *interval.high]


def of_a_function(function):
    return [*function.estimate, *of_an_interval(function.confidence_interval())]


def of_a_model(model):
    return jaxel.fit(frame()[["y", "x"]], model, method=jaxel.EWC(8), calibration="chi2").estimate


def of_a_calibration(calibration):
    return [jaxel.fit(frame().y, method=jaxel.EL(), calibration=calibration).test(0).pvalue]


def of_a_value(result):
    return result.to_frame().select_dtypes("number").iloc[0, :2]


# How each object is made, and the numbers that are asked of it.
OBJECTS = {
    "EL": (jaxel.EL, of_a_method),
    "BEL": (lambda: jaxel.BEL(b=0.1, divergence="exponential"), of_a_method),
    "PBEL": (lambda: jaxel.PBEL(b=0.1, c=0.2, kernel="parzen", bandwidth=0.5), of_a_method),
    "EBEL": (lambda: jaxel.EBEL("linear"), of_a_method),
    "PEBEL": (jaxel.PEBEL, of_a_method),
    "SelfNormalized": (jaxel.SelfNormalized, of_a_method),
    "EWC": (lambda: jaxel.EWC(8), of_a_method),
    "NeweyWest": (jaxel.NeweyWest, of_a_method),
    "Wald": (lambda: jaxel.Wald(jaxel.LagWindow("parzen", 0.2)), of_a_method),
    "CustomStatistic": (lambda: jaxel.CustomStatistic(jnp.max), lambda x: [x.tail == "upper"]),
    "Regression": (models.Regression, of_a_model),
    "ARMA": (lambda: processes.ARMA(0.5, 0.3), lambda process: process.sample(3)[:, 0]),
    "Sieve": (lambda: calibrations.Sieve(39), of_a_calibration),
    "ChiSquare": (calibrations.ChiSquare, of_a_calibration),
    "FixedB": (calibrations.FixedB, of_a_calibration),
    "Statistic": (lambda: jaxel.statistic(jaxel.EL(), frame().y), lambda x: [x.value, x.status]),
    "CriticalValue": (lambda: jaxel.critical_value(jaxel.BEL(b=0.1)), of_a_value),
    "PValue": (lambda: jaxel.pvalue(jaxel.BEL(b=0.1), 3.0), of_a_value),
    "LargestBlock": (jaxel.largest_b, lambda largest: [largest.b, largest.bound.value]),
    "ResponseSurface": (surface, lambda surface: [surface.critical_value(15).value]),
    "HypothesisTest": (lambda: mean().test(0), of_a_value),
    "ConfidenceInterval": (lambda: mean().confidence_interval(), of_an_interval),
    "ConfidenceRegion": (lambda: regression().confidence_region(), lambda x: [[0, 0, 0] in x]),
    "Summary": (lambda: mean().summary(), lambda summary: [len(str(summary)) > 99]),
    "Fit of a mean": (mean, of_a_fit),
    "Fit of a formula": (regression, of_a_fit),
    "predictions": (regression, lambda fit: fit.predict(frame()).to_numpy()[-3:, 0]),
    "Transformed": (lambda: regression().transform("z + 2 * Intercept"), of_a_function),
}


def answer(name, item):
    return [float(number) for number in OBJECTS[name][1](item)]


def record(folder):
    pickles = {}
    answers = {}
    for name, (make, _) in OBJECTS.items():
        try:
            item = make()
            answers[name] = answer(name, item)
            pickles[name] = pickle.dumps(item)
        except AttributeError as error:
            print(f"this release has no {name}: {error}")
    (folder / "pickles.gz").write_bytes(gzip.compress(pickle.dumps(pickles), mtime=0))
    (folder / "pickles.json").write_text(json.dumps(answers, indent=1) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    record(Path(sys.argv[1]))
