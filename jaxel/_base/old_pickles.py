"""Let the pickles of earlier releases find their classes. No other module knows the old names.

A pickle names the module of each class. For a module that has since gone, a stand-in is imported,
which looks the class up by its name.
"""

import importlib
import importlib.machinery
import math
import re
import sys
from types import ModuleType
from typing import Any

_GONE = re.compile(
    r"jaxel\.(_(bounds|calibration|checks|data|estimation|fit|laws|methods|numerics|solver)(\.\w+)?"
    r"|_statistics\.calibration\.tails)"
)
_PRIVATE = {
    "Dataset": "_io.data:Dataset",
    "Parameters": "_statistics.estimation:Parameters",
    "Question": "_statistics.estimation:Estimand",
    "Views": "_analyses.fit.sample:FittedSample",
    "Examiner": "_analyses.fit.testing:Inference",
}
_FIELDS = {
    "_views": "_fitted",
    "views": "fitted",
    "_examiner": "_inference",
    "_question": "_estimand",
}
_CHANGED = ("Fit", "Transformed", "ConfidenceRegion", "CriticalValue", "Examiner")


class _Discarded:
    """Stands for what a fit had worked out so far. It works that out again when it is asked."""

    def __new__(cls, *fields: object) -> "_Discarded":
        return super().__new__(cls)


def _todays(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    module, _, new_name = _PRIVATE.get(name, f"calibrations:{name}").partition(":")
    kind: Any = getattr(sys.modules["jaxel"], name, None)
    kind = kind or getattr(importlib.import_module(f"jaxel.{module}"), new_name, _Discarded)

    def restore(self: Any, state: dict[str, Any]) -> None:
        if name == "CriticalValue":
            errors = state["stderr"], state["grid_error"], state["interpolation_error"]
            state["total_error"] = math.hypot(*errors)
        vars(self).update({_FIELDS.get(field, field): value for field, value in state.items()})
        self.__class__ = kind

    return type(name, (), {"__setstate__": restore}) if name in _CHANGED else kind


class _StandIns:
    """Python's import system asks this last, as a finder and then as a loader."""

    def find_spec(self, name: str, *where: object) -> importlib.machinery.ModuleSpec | None:
        spec = importlib.machinery.ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return spec if _GONE.fullmatch(name) else None

    def create_module(self, spec: object) -> None:
        """An ordinary, empty one."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _todays


sys.meta_path.append(_StandIns())
