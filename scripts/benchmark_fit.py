"""``jaxel.fit`` beside statsmodels on one core, and its memory on a long series."""

import warnings

from benchmarking import has_statsmodels, in_fresh_process, timed, use_cores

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

    seconds, ends = timed(ours, repeats=5)
    peer, peer_ends = timed(
        lambda: (
            sm.OLS(data.endog.to_numpy(), sm.add_constant(data.exog.to_numpy()))
            .fit()
            .conf_int_el(1)
        ),
        repeats=2,
    )
    print(
        f"stackloss profile interval: {1e3 * seconds:.1f} ms, {peer / seconds:.0f} times "
        f"statsmodels; the ends differ by {np.abs(ends - peer_ends).max():.0e}"
    )


def default_fit() -> None:
    from statsmodels.emplike.descriptive import DescStat

    series = jaxel.processes.AR(0.5, k=2).sample(400)
    seconds, _ = timed(lambda: jaxel.fit(series).test([0, 0]), repeats=10)
    peer, _ = timed(
        lambda: [DescStat(series).mv_test_mean(np.zeros(2)) for _ in range(100)], repeats=10
    )
    print(
        f"default fit and test at 400 x 2: {1e3 * seconds:.0f} ms, or {100 * seconds / peer:.0f} "
        "statsmodels solves"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if has_statsmodels():
        profile_interval()
        default_fit()
    print(f"n = 1,000,000 with each kernel, and the sieve: {in_fresh_process(LONG, 1)[1]:.0f} MB")
