"""The one rule for when to compile: when the time that it saves is more than the time it takes.

Costs are counted, never timed, so the same calls always run the same way. The unit is a second on
the machine of docs/performance.md.
"""

import os

from jaxel._base.checks import one_of

COMPILED_NUMBER = 3e-9  # the cost of processing one number in compiled code
INTERPRETED_NUMBER = 75e-9  # and in the interpreter
_PROGRAM, _EQUATION = 1.5, 1.2e-3  # of compiling any program, and each step of its trace


def compiling_cost(equations: int = 0) -> float:
    return _PROGRAM + _EQUATION * equations


def repays(saved: float, equations: int = 0) -> bool:
    """Whether one more compilation is worth it, if it saves this many seconds."""
    return saved > compiling_cost(equations)


def compiles(interpreting: float, equations: int = 0) -> bool:
    """Whether to compile work that would take the interpreter this long. The user may decide."""
    choice = os.environ.get("JAXEL_COMPILE") or "auto"
    one_of("JAXEL_COMPILE", choice, ["auto", "always", "never"])
    return repays(interpreting, equations) if choice == "auto" else choice == "always"
