"""``jaxel devices`` and ``jaxel benchmark``."""

import time
from typing import Annotated

import typer

import jaxel

from . import arguments as a
from .running import Destination, say


def devices(
    format: a.Format = None,
    output: a.Output = None,
    no_cache: a.NoCache = False,
    check: Annotated[
        bool, typer.Option("--check", help="Run and time every study there: a report for an issue.")
    ] = False,
) -> None:
    """Show what will be used, and check it against float64 on the CPU."""
    import jax
    import pandas as pd

    from jaxel._engine.programs import cache_folder
    from jaxel._engine.runs import core_count

    from . import selftest

    destination = Destination(format, output)
    say(f"jaxel {jaxel.__version__}, JAX {jax.__version__}, backend {jax.default_backend()}")
    say(f"devices: {', '.join(map(str, jax.local_devices()))}; {core_count()} CPU core(s)")
    if not check:  # a report is for others to read
        say(f"cache: {cache_folder() or 'off'}")

    rows = list((selftest.checked if check else selftest.compared)(selftest.HOST, selftest.modes()))
    destination.write(pd.DataFrame(rows), digits=4 if check else 7)
    if any(row["check"] != "ok" for row in rows):
        raise typer.Exit(1)


def benchmark(
    replications: Annotated[
        int, typer.Option(help="For each timing; a GPU wants 200000.")
    ] = 10_000,
    format: a.Format = None,
    output: a.Output = None,
    no_cache: a.NoCache = False,
) -> None:
    """Time a table on the default devices beside float64 on the CPU, for reporting."""
    import jax
    import pandas as pd

    from jaxel._core.numerics import tuned_path

    from . import selftest

    destination = Destination(format, output)
    say(f"tuned path on the CPU: {tuned_path()}")
    methods = [jaxel.BEL(b=b / 100) for b in range(6, 22, 2)]
    rows = []
    for k in (1, 2, 5):
        timings = []
        for options in (selftest.HOST, *selftest.modes()):
            jaxel.critical_table(methods, k, replications=256, **options)  # compile
            start = time.perf_counter()
            cell = jaxel.critical_table(methods, k, replications=replications, **options).iloc[0]
            timings.append(time.perf_counter() - start)
            row = {"k": k, **cell[["device", "precision", "value", "stderr"]]}
            row["paths_per_second"] = round(replications / timings[-1])
            row["times_cpu"] = timings[0] / timings[-1]
            rows.append(row | {"jax": jax.__version__, "tuned": tuned_path()})
    destination.write(pd.DataFrame(rows), digits=4)
