"""``jaxel.fit`` beside statsmodels on one core, and its memory on a long series."""

import warnings
from typing import Any

from benchmarking import has_gmm, has_statsmodels, in_fresh_process, report, run_r, timed, use_cores

use_cores(1)

import numpy as np  # noqa: E402

import jaxel  # noqa: E402

LONG = """
series = jaxel.processes.AR(0.5).sample(1_000_000)
for kernel in ("bartlett", "parzen", "quadratic-spectral"):
    method = jaxel.PBEL(b=0.1, c=0.2, kernel=kernel)
    fit = jaxel.fit(series, method=method, calibration="fixed-b")
    assert fit.confidence_interval().status == ("bounded",)
assert jaxel.fit(series, draws=39).confidence_interval().status == ("bounded",)
"""


def profile_interval() -> None:
    import statsmodels.api as sm

    data = sm.datasets.stackloss.load_pandas()

    def ours() -> np.ndarray:
        fit = jaxel.fit(
            (data.endog, data.exog),
            jaxel.models.Regression(),
            method=jaxel.EL(),
            calibration="chi2",
        )
        interval = fit.confidence_interval(parameters="AIRFLOW")
        return np.array([interval.low[0], interval.high[0]])

    seconds, ends = timed(ours, repeats=20)
    peer, peer_ends = timed(
        lambda: (
            sm.OLS(data.endog.to_numpy(), sm.add_constant(data.exog.to_numpy()))
            .fit()
            .conf_int_el(1)
        ),
        repeats=2,
    )
    print(f"the ends differ by {np.abs(ends - peer_ends).max():.0e}")
    result = f"{1e3 * seconds:.0f} ms; {peer / seconds:.0f} times statsmodels"
    report("a profile interval on stackloss", result)


def default_fit() -> None:
    from statsmodels.emplike.descriptive import DescStat

    series = jaxel.processes.AR(0.5, k=2).sample(400)
    seconds, _ = timed(lambda: jaxel.fit(series).test([0, 0]), repeats=20)
    peer, _ = timed(
        lambda: [DescStat(series).mv_test_mean(np.zeros(2)) for _ in range(100)], repeats=10
    )
    result = f"{1e3 * seconds:.0f} ms; the time of {100 * seconds / peer:.0f} statsmodels solves"
    report("a default fit and test at n = 400, k = 2", result)


def efficient_estimate() -> None:
    x = np.random.RandomState(0).normal(1, 2, 400)

    def moments(z: Any, theta: Any) -> Any:
        mean, sd = theta
        return mean - z, sd**2 - (z - mean) ** 2, z**3 - mean * (mean**2 + 3 * sd**2)

    model, options = jaxel.models.Moments(moments, [1, 2]), {"estimator": "likelihood"}
    seconds, fit = timed(lambda: jaxel.fit(x, model, method=jaxel.EL(), **options), repeats=50)
    peer, *theta = run_r(
        """x <- readBin("input", "double", 400)
        g <- function(t, x)
          cbind(t[1] - x, t[2]^2 - (x - t[1])^2, x^3 - t[1] * (t[1]^2 + 3 * t[2]^2))
        seconds <- min(replicate(5, system.time(for (i in 1:5) gel(g, x, c(1, 2)))[3])) / 5
        cat(seconds, coef(gel(g, x, c(1, 2))))""",
        x,
    )
    print(f"the estimates differ by {np.abs(fit.estimate - theta).max():.0e}")
    result = f"{1e3 * seconds:.1f} ms; {peer / seconds:.1f} times gmm's gel"
    report("an EL estimate of 2 parameters from 3 moments, n = 400", result)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if has_statsmodels():
        profile_interval()
        default_fit()
    if has_gmm():
        efficient_estimate()
    report("peak memory at n = 1,000,000", f"{in_fresh_process(LONG, 1)[1]:.0f} MB")
