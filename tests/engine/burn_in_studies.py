"""Studies whose samples have a burn-in. With jaxel 0.3 on the path, this writes their fixture:

PYTHONPATH=RELEASED_CHECKOUT python tests/engine/burn_in_studies.py FOLDER
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import jaxel
from jaxel.processes import AR, GARCH, Equation, Trend, grid


def on_host(function):
    """A function of the sample that no digest can know again."""

    def called_back(sample):
        kind = jax.ShapeDtypeStruct((), sample.dtype)
        return jax.pure_callback(
            lambda x: np.asarray(function(np.asarray(x)), kind.dtype),
            kind,
            sample,
            vmap_method="sequential",
        )

    return called_back


def waves(key, n):
    return 1 + GARCH(df=7).sample(n, key)


STUDIES = {
    "grid": lambda **o: jaxel.simulate(
        on_host(np.ptp), grid(AR, rho=[0.5, 0.7], df=[5, 8]), 8, **o
    )["mean"],
    "wrapped": lambda **o: jaxel.simulate(lambda x: x.max(), waves, 8, **o)["mean"],
    "lags": lambda **o: jaxel.coverage(
        jaxel.EWC(), Equation(AR(0.3), Trend(), lags=0.5), 40, width=False, **o
    )["coverage"],
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    found = {
        name: study(replications=100, checkpoint=folder / name).tolist()
        for name, study in STUDIES.items()
    }
    (folder / "results.json").write_text(json.dumps(found) + "\n")
