"""``statistic``, ``fit`` and ``coverage`` are one computation, whoever wrote the pieces."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats
from users import Doubled, Given, HalfFlipped, MyBEL, Separate, Summed, Thinned, Threshold, Tripled

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized, models
from jaxel.calibrations import ChiSquare, FixedB
from jaxel.processes import AR, Custom

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(hull caps|non-stationary|weak instruments|unbounded|pieces|jumps)"
)
slow = pytest.mark.slow
N = 100


def twice(z, theta):
    return 2 * z - theta[0]


METHODS = [
    *(EL(), BEL(b=0.1), PBEL(b=0.1, c=0.2), EBEL("linear"), PEBEL(), SelfNormalized()),
    *(Tripled(b=0.1), Thinned(b=0.1), MyBEL(0.1), MyBEL(0.2, 1.0), Summed(5), Separate(5)),
]
# Each model, with its number of columns and its moments in NumPy.
MODELS = [
    (models.Mean(), 1, lambda z, t: z - t),
    (models.Mean(), 2, lambda z, t: z - t),
    (Doubled(), 1, lambda z, t: 2 * z - t),
    (models.Moments(twice, 0.0), 1, lambda z, t: 2 * z - t),
    (models.Regression(intercept=False), 2, lambda z, t: z[:, 1:] * (z[:, :1] - t * z[:, 1:])),
]
CALIBRATIONS = [ChiSquare(), FixedB(), HalfFlipped()]


def samples(rng, columns):
    yield AR(0.3, columns).sample(N, int(rng.integers(100))) + 0.1
    yield rng.integers(-1, 3, (N, columns)) / 5
    yield (rng.random((N, columns)) < 0.3) * 1.0
    every_tenth = np.tile(np.eye(10)[0], N // 10) + np.eye(N)[45]  # on a face, for a mean of 0.1
    yield np.column_stack([every_tenth, np.resize([0.5, 1, 1.5], N)])[:, :columns]
    yield np.full((N, columns), 0.1)
    yield np.zeros((N, columns)) + np.arange(columns)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 20))])
def test_the_same_sample_gets_the_same_statistic_decision_and_interval(seed):
    rng = np.random.default_rng(seed)
    method, (model, columns, moments) = (
        kind[rng.integers(len(kind))] for kind in (METHODS, MODELS)
    )
    suited = [law for law in CALIBRATIONS if not law.objection(method, N)]
    law = suited[rng.integers(len(suited))]
    print(method, model, law)
    for sample in samples(rng, columns):
        theta = np.full(model.shape(columns)[1], 0.1)
        try:
            fit = jaxel.fit(sample, model, method=method, calibration=law)
        except ValueError as error:
            assert (
                "degenerate" in str(error)
                and np.ptp(sample) in (0, 1)
                and not np.diff(sample.T).any()
            )
            fit = None
        options = {}
        if getattr(method, "c", np.inf) < np.inf or isinstance(method, SelfNormalized):
            at_estimate = moments(sample, fit.estimate) if fit else 0 * moments(sample, theta)
            options["normalizer"] = oracles.normalizer(at_estimate)
        value = jaxel.statistic(method, moments(sample, theta), **options).value

        around = (
            [value * (1 - 1e-4) - 1e-9, value * (1 + 1e-4) + 1e-9] if value < np.inf else [1, 99]
        )
        laws = [*map(Threshold, around), law]
        table = jaxel.coverage(
            method,
            Given(sample),
            N,
            0.95,
            laws,
            model=model,
            truth=theta,
            width=False,
            replications=1,
        )
        assert list(table.coverage[:2]) == [0, value < np.inf]
        assert table.bound[0] == (value < np.inf)
        if fit:
            region = fit.confidence_region()
            assert fit.test(theta).statistic == pytest.approx(value, rel=1e-7, abs=1e-12)
            assert (theta in region) == table.coverage[2] == (value <= region.critical_value)
        if fit and len(theta) == 1:
            interval = fit.confidence_interval()
            row = jaxel.coverage(
                method, Given(sample), N, 0.95, law, model=model, truth=theta, replications=2
            )
            assert row.width_median[0] == pytest.approx(
                interval.high[0] - interval.low[0], rel=3e-3
            )


@pytest.mark.parametrize(
    ("mine", "own"),
    [(MyBEL(0.13), BEL(b=0.13)), (MyBEL(0.1, 0.2), PBEL(b=0.1, c=0.2))],
    ids=["BEL", "PBEL"],
)
@pytest.mark.slow_after_first
def test_a_users_copy_matches_the_built_in_method_in_every_study(mine, own):
    studies = [
        lambda m: jaxel.critical_table(m, replications=256),
        lambda m: jaxel.critical_table(m, grid=N, replications=256),
        lambda m: jaxel.bound_table(m, n=[N, None], processes=AR(0.5), replications=256),
        lambda m: jaxel.coverage(
            m, AR(0.5), N, 0.9, ["fixed-b", "chi2", "sieve"], draws=19, replications=64
        ),
        lambda m: jaxel.fit(AR(0.5).sample(N), method=m, calibration="fixed-b").summary().table,
    ]
    for study in studies:
        found, expected = (study(m).select_dtypes("number") for m in (mine, own))
        differ = ["c", "bandwidth", "value_scaled"]
        found, expected = (
            table.drop(columns=differ, errors="ignore") for table in (found, expected)
        )
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4)
    assert jaxel.critical_value(mine, 2) == jaxel.critical_value(own, 2)
    assert jaxel.pvalue(mine, 3.0) == jaxel.pvalue(own, 3.0)


def test_an_overridden_hook_outranks_the_fast_path_and_the_tables():
    x = AR(0.3).sample(N)
    expected = 2 * 46 / 10 * oracles.owen(oracles.block_means(x, 10)[::2])
    assert jaxel.statistic(Thinned(b=0.1), x).value == pytest.approx(expected)
    tripled, plain = (
        jaxel.critical_value(kind(b=0.1), replications=256) for kind in (Tripled, PBEL)
    )
    assert tripled.value == pytest.approx(3 * plain.value, rel=1e-5)
    shipped = jaxel.critical_value(PBEL(b=0.1)).value
    assert FixedB().critical(Tripled(block_size=10), N, 1, 0.95)[0] == pytest.approx(3 * shipped)


def test_an_overridden_process_loses_the_exact_bound():
    class Skewed(AR):
        def draw(self, key, n):
            return super().draw(key, n) ** 2 - 1

    found = jaxel.coverage_bound(EL(), n=4, process=Skewed(0.0), replications=4000)
    below = stats.chi2.cdf(1, 1)
    assert abs(found.p_outside - below**4 - (1 - below) ** 4) < 3.5 * found.stderr


def test_a_process_that_is_changed_is_compiled_again():
    class Shifted(jaxel.processes.Process):
        def draw(self, key, n):
            return jnp.zeros(n) + self.shift

    process = Shifted()
    for process.shift in (1.0, 2.0):
        assert process.sample(3).tolist() == [[process.shift]] * 3


def test_a_fast_path_that_disagrees_with_the_points_is_refused():
    @dataclasses.dataclass(frozen=True)
    class Torn(Summed):
        def points(self, moments):
            return moments

        run_time_blocks = Summed.run_time_blocks

    with pytest.raises(ValueError, match="differ"):
        jaxel.statistic(Torn(3), AR(0.0).sample(N))


def test_chi2_counts_the_periods_that_a_rule_uses():
    # Blocks that do not overlap are independent points, so 2 N V itself is χ².
    for n in (100, 104):
        assert ChiSquare().critical(Separate(5), n, 1, 0.95)[0] == pytest.approx(
            stats.chi2.ppf(0.95, 1)
        )

    @dataclasses.dataclass(frozen=True)
    class Growing(jaxel.Method):
        def points(self, moments):
            return jnp.cumsum(moments, axis=0)

    with pytest.raises(ValueError, match="no χ² limit"):
        jaxel.fit(AR(0.0).sample(N), method=Growing(), calibration="chi2")


def test_blocks_of_a_fixed_size_get_the_law_of_their_own_length(rng):
    with pytest.raises(ValueError, match="no fixed-b limit"):
        jaxel.critical_value(Separate(5))
    critical, count = FixedB().critical(Separate(5), N, 1, 0.95)[0], 20_000
    share = np.mean(jaxel.statistic(EL(), rng.normal(size=(count, N // 5, 1))).value > critical)
    assert abs(share - 0.05) < 3.5 * np.sqrt(2 * 0.05 * 0.95 / count)


def test_a_users_rule_can_choose_its_blocks():
    series = AR(0.7).sample(N)
    fits = [jaxel.fit(series, method=m, calibration="chi2") for m in (MyBEL("auto"), BEL(b="auto"))]
    assert fits[0].method.b == fits[1].method.b > 0.03
    mine, own = jaxel.coverage(
        [MyBEL("auto"), BEL(b="auto")],
        AR(0.7),
        N,
        calibration="chi2",
        width=False,
        replications=500,
    ).coverage
    assert mine == own


def test_each_level_chooses_its_own_penalty():
    def run(level):
        return jaxel.coverage(PEBEL(c="auto"), AR(0.5), 30, level, width=False, replications=40)

    assert list(run([0.5, 0.9]).coverage) == [run(level).coverage[0] for level in (0.5, 0.9)]


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.slow_after_first
def test_ties_stay_ties_in_both_precisions(offset):
    coin = Custom(
        lambda key, n: offset + (jax.random.uniform(key, (n,), jnp.float32) < 0.1), offset + 0.1
    )
    single, double = (
        jaxel.coverage_bound(BEL(block_size=10), n=30, process=coin, replications=1000, precision=p)
        for p in ("float32", "float64")
    )
    counts = np.lib.stride_tricks.sliding_window_view(
        np.random.default_rng(0).random((20_000, 30)) < 0.1, 10, 1
    ).sum(2)
    inside = np.mean(((counts.min(1) < 1) & (counts.max(1) > 1)) | np.all(counts == 1, axis=1))
    assert single.value == double.value == pytest.approx(inside, abs=3.6 * double.stderr)


def test_moments_without_a_derivative_are_refused_everywhere():
    sign = models.Moments(lambda z, theta: jnp.sign(z - theta[0]), start=0.0)
    with pytest.raises(ValueError, match="no derivative"):
        jaxel.fit(AR(0.0).sample(N), sign)
    with pytest.raises(ValueError, match="no derivative"):
        jaxel.coverage(EL(), AR(0.0), N, model=sign, truth=0)


def test_a_weak_instrument_gives_an_unbounded_set_in_an_experiment_too():
    e, v, z = AR(0.3, 3).sample(200).T
    sample, model = np.column_stack([3 * e + 2 * v + z, e + v, z]), models.IV(intercept=False)
    assert jaxel.fit(
        sample, model, method=EL(), calibration="chi2"
    ).confidence_interval().status == ("pieces",)
    table = jaxel.coverage(
        EL(), Given(sample), 200, calibration="chi2", model=model, truth=2, replications=1
    )
    assert table.unbounded[0] == 1


def test_an_outlier_that_swamps_a_fit_draws_a_warning():
    with pytest.warns(jaxel.JaxelWarning, match="swamps"):
        jaxel.fit(np.append(AR(0.0).sample(N - 1), 1e20))


def test_results_are_plain_data():
    def results(seed):
        series = AR(0.3, 2).sample(N, seed)
        fit = jaxel.fit(series, method=BEL(b=0.05), calibration="fixed-b")
        found = [fit, fit.test([0, 0]), fit.confidence_interval(), fit.confidence_region()]
        infinite = jaxel.critical_value(BEL(b=0.4), 2 + seed)  # its standard error is NaN
        return [*found, fit.summary(), jaxel.statistic(EL(), series), infinite]

    for first, again, other in zip(results(0), results(0), results(1), strict=True):
        assert first == again == pickle.loads(pickle.dumps(first)) != other  # as joblib and Dask do
        assert hash(first) == hash(again) and " at 0x" not in repr(first)
