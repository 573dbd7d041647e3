"""Numbers on which NumPy and XLA disagree. A user's step that meets one is left to the compiler.

XLA takes a subnormal number for zero. Its rewriting of sums and maxima can change the sign of a
zero, which a few steps then turn into a large difference. Its complex arithmetic treats infinite
parts, and parts that cancel, in its own way.
"""

import numpy as np

from .graph import Step, Value
from .operations import Operation, UnsupportedError

# Each step that can tell 0 from -0, with the positions of the inputs in which it does.
_SIGN_OF_ZERO = {
    "div": [1],
    "atan2": [0, 1],
    **{name: [0] for name in ("pow", "rsqrt", "bitcast_convert_type")},
    **{name: [0, 1] for name in ("lt_to", "le_to")},
}


def guarded(step: Step, operation: Operation) -> Operation:
    """The same operation, but it raises UnsupportedError where XLA might give another result."""
    is_inverse = step.name == "integer_pow" and step.equation.params["y"] < 0
    signed = [0] if is_inverse else _SIGN_OF_ZERO.get(step.name, [])

    def call(*inputs: Value) -> Value:
        results = operation(*inputs)
        values = [*inputs, *(results if isinstance(results, list) else [results])]
        has_zero = any(inputs[i].dtype.kind == "f" and not inputs[i].all() for i in signed)
        if has_zero or any(map(_is_awkward, values)):
            raise UnsupportedError
        return results

    return call


def _is_awkward(value: Value) -> bool:
    if value.dtype.kind == "c":
        return True
    if value.dtype.kind != "f":
        return False
    is_tiny = np.abs(value) < np.finfo(value.dtype).tiny
    return bool(is_tiny.any() and (is_tiny & (value != 0)).any())
