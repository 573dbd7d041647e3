"""What lengths, block sizes and fresh functions cost in compilations, memory and time."""

import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from benchmarking import report, timed, use_cores

use_cores(1)

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxel  # noqa: E402
from jaxel._analyses.fit import sample as fitted_sample  # noqa: E402

DATA = jaxel.processes.AR(0.3, 2).sample(4000)
compiled: Counter[str] = Counter()


def count(event: str, duration: float, fun_name: str = "", **_: object) -> None:
    if event.endswith("backend_compile_duration"):
        compiled[fun_name] += 1


def held() -> str:
    resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return f"{resident / 1e6:.0f}"


def loop(name: str, step: Callable[[int], object], values: Iterable[int]) -> None:
    compiled.clear()
    values, start, marks = list(values), time.perf_counter(), []
    for i, value in enumerate(values, 1):
        step(value)
        if i % (len(values) // 3) == 0:
            marks.append(held())
    most = max(compiled.values(), default=0)
    result = f"{time.perf_counter() - start:.0f} s; at most {most} compilations of a program"
    report(name, f"{result}; by thirds {', '.join(marks)} MB")


def mean(n: int) -> object:
    return jaxel.fit(DATA[:n, 0]).summary()


def fresh(i: int) -> object:
    model = jaxel.models.Moments(lambda z, theta: z - theta[0] - i, 0.0)
    return jaxel.fit(DATA[:100, 0], model, method=jaxel.EL(), calibration="chi2")


def padding() -> None:
    first = [timed(lambda n=n: mean(n))[0] for n in range(401, 441)]
    again = [timed(lambda n=n: mean(n))[0] for n in range(401, 441)]
    report("a new length", f"{np.median(first[1:]) / np.median(again):.2f} times a repeated one")
    ratios, capacity_for = [], fitted_sample.capacity_for
    for n in (
        np.geomspace(160, 1000, 13)[1::2].round().astype(int).tolist()
    ):  # evenly over the sizes
        seconds = {capacity_for: [], lambda n: None: []}
        for _ in range(15):
            for fitted_sample.capacity_for, times in seconds.items():
                times.append(timed(lambda n=n: mean(n))[0])
        ratios.append(np.divide(*map(min, seconds.values())))
    fitted_sample.capacity_for = capacity_for
    report(
        "cost of padding", f"{np.mean(ratios) - 1:.0%} on average, at most {max(ratios) - 1:.0%}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    jax.monitoring.register_event_duration_secs_listener(count)
    loop("means at n = 100 to 399", mean, range(100, 400))
    regression = jaxel.models.Regression()
    loop(
        "regressions at those n",
        lambda n: jaxel.fit(DATA[:n], regression).summary(),
        range(100, 400),
    )
    blocks = jaxel.PBEL
    loop(
        "300 block sizes",
        lambda m: jaxel.fit(DATA[:1000, 0], method=blocks(block_size=m)).summary(),
        range(1, 301),
    )
    padding()
    loop("3,000 lengths", lambda n: jaxel.fit(DATA[:n, 0], draws=19).summary(), range(100, 3100))
    loop("300 fresh moment functions", fresh, range(300))
