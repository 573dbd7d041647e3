"""What a user waits for in a new process with an empty cache.

scripts/run python scripts/benchmark_waiting.py [JOB ...]

A wait leaves out the import of JAX and pandas. A repeat is the quickest call of a loop.
"""

import os
import subprocess
import sys
import tempfile
import time

from benchmarking import report, use_cores

PRELUDE = """
import time, warnings
import jax, jax.numpy as jnp, numpy as np, pandas as pd
warnings.simplefilter("ignore")

def data(seed):
    series = np.random.default_rng(seed).normal(size=(5, 200))
    for t in range(1, 200):
        series[:, t] += series[:, t - 1] / 2
    z1, z2, v, u, w = series
    x = z1 + z2 / 2 + v
    columns = {"y": 1 + x + u + v / 2, "x": x, "w": w, "z1": z1, "z2": z2}
    return pd.DataFrame(columns).assign(hit=1.0 * (w + 1.5 * u > 0))

def mean_and_variance(z, theta):
    return z - theta[0], (z - theta[0]) ** 2 - theta[1]

def autoregression(key, n, rho, k):
    shocks = jax.random.normal(key, (n, k))
    return jax.lax.scan(lambda x, e: (rho * x + e,) * 2, shocks[0], shocks)[1]

def instrumented(strength):
    def draw(key, n):
        z1, z2, v, u = autoregression(key, n, 0.5, 4).T
        x = strength * (z1 + z2) + v
        return jnp.stack([1 + x + u + v / 2, x, z1, z2], axis=1)
    return draw

def loop():
    for rho in np.linspace(0, 0.9, 20):
        process = jaxel.processes.Custom(lambda key, n: autoregression(key, n, rho, 1))
        jaxel.coverage(jaxel.EL(), process, 100, calibration="chi2")

def study():
    methods = [jaxel.BEL(b=0.05), jaxel.PBEL(b=0.05), jaxel.EWC(), jaxel.NeweyWest()]
    options = {"model": jaxel.models.IV(), "truth": [1, 1], "parameters": 1, "width": False}
    jaxel.coverage(methods, [instrumented(0.3), instrumented(1.0)], [100, 200], **options,
                   replications=1000)

def summary(*arguments, **options):
    return str(jaxel.fit(*arguments, **options).summary())

compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: compiled.extend([1] * event.endswith("backend_compile_duration"))
)
seconds = []
for seed in range({calls}):
    d, start = data(seed % 3), time.perf_counter()
    import jaxel
    {job}
    seconds.append(time.perf_counter() - start)
print(seconds[0], min(seconds), len(compiled))
"""
FITS = {
    "mean": "summary(d.y)",
    "ols": "summary(d, 'y ~ x + w')",
    "iv": "summary(d, 'y ~ x | z1 + z2')",
    "logit": "summary(d, 'hit ~ w', family='binomial')",
    "quantile": "summary(d.y, jaxel.models.Quantile(0.9))",
    "moments": "summary(d.w, jaxel.models.Moments(mean_and_variance, [0.0, 1.0]))",
}
STUDIES = {"loop": "loop()", "study": "study()"}
STATSMODELS = """
import numpy as np, pandas as pd, statsmodels.formula.api as smf
d = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=["y", "x", "w"])
str(smf.ols("y ~ x + w", d).fit(cov_type="HAC", cov_kwds={"maxlags": 10}).summary())
"""


def run(program: str) -> tuple[list[float], float]:
    """What the program prints, and the seconds of its whole process."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "JAXEL_CACHE_DIR": cache}
        del environment["JAXEL_NO_CACHE"]
        start = time.perf_counter()
        output = subprocess.check_output(
            [sys.executable, "-c", program], cwd=cache, env=environment
        )
        return [float(word) for word in output.split()], time.perf_counter() - start


def job(name: str, calls: int) -> str:
    return PRELUDE.replace("{job}", (FITS | STUDIES)[name]).replace("{calls}", str(calls))


if __name__ == "__main__":
    use_cores(1)
    run("import jaxel; jaxel.fit")  # so that Python's own byte code is there
    for name in sys.argv[1:] or [*FITS, *STUDIES, "process"]:
        if name == "process":
            ours, theirs = (min(run(x)[1] for _ in "ab") for x in (job("ols", 1), STATSMODELS))
            report(
                "a whole OLS script", f"{ours:.1f} s; {ours / theirs:.1f} times statsmodels' time"
            )
            continue
        first, repeat, compilations = run(job(name, 30 if name in FITS else 1))[0]
        later = f"repeats in {1e3 * repeat:.0f} ms"
        others = f"{compilations:.0f} compilations"
        report(name, f"waits {first:.1f} s; {later if name in FITS else others}")
