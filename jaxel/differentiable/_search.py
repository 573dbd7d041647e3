"""Stochastic gradient descent on a simulated objective."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxel._base.checks import finite_array, fits_memory, float_array, real, warn, whole
from jaxel._base.results import Result, labelled
from jaxel._core.numerics import PyTree
from jaxel._engine.programs import Progress
from jaxel._engine.runs import checked_seed, key_data

if TYPE_CHECKING:
    import optax
    import pandas as pd

Projection = Callable[[PyTree], PyTree]
_MOST_STEPS = 10**6
_MOMENTUM = 0.8
_FEWEST_TO_JUDGE = 40  # steps; over a quarter of fewer, momentum alone can keep up the pace


@dataclass(frozen=True, eq=False)
class TuningResult(Result):
    """The result of `tune`.

    Attributes
    ----------
    parameters : number, array or dict of them
        Where the search ended.
    value, stderr : float
        The mean of the objective there, and its standard error, on draws that no step used.
    path : array or dict of arrays
        The parameters at each step, along a new first axis.
    values : array
        The objective at each step, on that step's own draws.
    failures : int
        The number of steps at which the objective or its gradient was not finite.

    Examples
    --------
    >>> from jaxel import differentiable
    >>> found = differentiable.tune(lambda x, key: (x["a"] - 1) ** 2, {"a": 0.0}, steps=30)
    >>> found.to_frame().columns.tolist(), found.path["a"].shape
    (['a', 'value'], (30,))
    """

    parameters: PyTree
    value: float
    stderr: float
    path: PyTree
    values: np.ndarray
    failures: int

    def __repr__(self) -> str:
        shown = f"parameters={self.parameters}, value={self.value:.5g}, stderr={self.stderr:.2g}"
        return f"TuningResult({shown}, steps={len(self.values)}, failures={self.failures})"

    def to_frame(self) -> "pd.DataFrame":
        """Return the path, with a row for each step and a column for each number."""
        columns = {}
        for place, steps in jax.tree.leaves_with_path(self.path):
            name = jax.tree_util.keystr(place, simple=True, separator=".") or "parameter"
            name = "parameter.value" if name == "value" else name
            for index in np.ndindex(steps.shape[1:]):
                columns[name + (str(list(index)) if index else "")] = steps[:, *index]
        return labelled(columns | {"value": self.values}, range(len(self.values)), "step")

    def _repr_html_(self) -> None:  # type: ignore[override]
        """A notebook shows the summary, and not every step."""


def _projection(bounds: object, start: PyTree) -> Projection:
    """A function that gives the nearest parameters within the bounds."""
    if bounds is None:
        return lambda parameters: parameters
    if callable(bounds):
        return bounds
    if isinstance(bounds, Mapping):
        if not (isinstance(start, Mapping) and set(bounds) <= set(start)):
            raise ValueError(f"bounds names {list(bounds)}, so start must be a dict that has them")
        parts = {name: _projection(bounds.get(name), start[name]) for name in start}
        return lambda parameters: {name: parts[name](parameters[name]) for name in parts}
    # With two parameters, SciPy's pairs would pass for the two ends.
    if isinstance(bounds, tuple | list) and any(isinstance(end, tuple) for end in bounds):
        raise TypeError(
            "bounds must be (low, high), and not a pair for each number; give each end as a list, "
            f"as in ([0, -5], [1, 5]). Got {bounds!r}"
        )
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds must be (low, high), a function or a dict of them: {bounds!r}")
    low = float_array("the lower bound", -np.inf if bounds[0] is None else bounds[0])
    high = float_array("the upper bound", np.inf if bounds[1] is None else bounds[1])
    for shape in map(np.shape, jax.tree.leaves(start)):
        if not {low.shape, high.shape} <= {shape[axis:] for axis in range(len(shape) + 1)}:
            raise ValueError(f"each bound must be one number or have the shape {shape}: {bounds}")
    if not np.all(low <= high):
        raise ValueError(f"a lower bound must not be above its upper bound, got {bounds}")

    def clipped(x: Array) -> Array:
        return jnp.clip(x, jnp.full_like(x, low), jnp.full_like(x, high))

    return lambda parameters: jax.tree.map(clipped, parameters)


def _checked_start(start: PyTree, bounds: object) -> tuple[PyTree, Projection]:
    def as_array(values: PyTree) -> Array:
        return jnp.asarray(finite_array("start", values), float)

    def is_list_of_numbers(part: PyTree) -> bool:
        return isinstance(part, list) and not any(map(np.ndim, jax.tree.leaves(part)))

    start = jax.tree.map(as_array, start, is_leaf=is_list_of_numbers)
    project = _projection(bounds, start)
    pairs = zip(jax.tree.leaves(start), jax.tree.leaves(project(start)), strict=True)
    if not all(np.allclose(given, nearest, atol=1e-6) for given, nearest in pairs):
        raise ValueError("start lies outside the bounds")
    return start, project


def _optimizer(
    learning_rate: float, steps: int, size: int, bounds: object
) -> "optax.GradientTransformation":
    """Adam gives each number its own scale, so on a curved bound it would stop at a wrong point."""
    import optax

    memory = {"b1": _MOMENTUM, "b2": 0.95, "eps": 1e-16}
    if not any(map(callable, jax.tree.leaves(bounds))):
        return optax.adam(optax.cosine_decay_schedule(learning_rate, steps), **memory)
    length = learning_rate * size**0.5 * (1 - _MOMENTUM)  # so that each number moves as in Adam
    return optax.novograd(optax.cosine_decay_schedule(length, steps), **memory)


def _is_still_moving(path: list[PyTree], learning_rate: float) -> bool:
    """Whether some number went one way at nearly full pace, through the last quarter of steps."""
    import optax

    steps = len(path)
    if steps < _FEWEST_TO_JUDGE:
        return False
    first = steps - steps // 4
    reach = optax.cosine_decay_schedule(learning_rate, steps)(np.arange(first, steps - 1)).sum()
    travel = ravel_pytree(path[-1])[0] - ravel_pytree(path[first])[0]
    return bool(jnp.abs(travel).max() > 0.9 * reach)


def tune(
    objective: Callable[[PyTree, Array], Array],
    start: PyTree,
    *,
    bounds: tuple | Mapping[str, tuple | Projection] | Projection | None = None,
    steps: int = 100,
    learning_rate: float = 0.05,
    evaluations: int = 20,
    seed: int = 0,
    progress: bool | None = None,
) -> TuningResult:
    """Minimise the expectation of a simulated objective, by gradient steps on fresh draws.

    The steps are those of optax's Adam, or of its NovoGrad if a bound is a function. They find a
    local minimum, so try several starts. If the objective or its gradient is not finite, the search
    goes back one step and counts a failure.

    Parameters
    ----------
    objective : callable
        A JAX function ``objective(parameters, key)`` that returns one number. It should make all
        its draws from ``key``, which is new at each step. To maximise, change its sign.
    start : number, array or dict of them
        The parameters from which the search begins.
    bounds : (low, high), function, or a dict of them by parameter, optional
        Either end may be a number, a list or array with an entry for each number, or None for no
        limit. A function maps any parameters to the nearest that are allowed, such as a matrix to
        one of bounded norm.
    steps : int
        The number of gradient steps.
    learning_rate : float
        About how far a parameter moves in one of the first steps. Later steps shrink to nothing,
        so no parameter travels much beyond ``steps * learning_rate / 2``. A search of 40 steps or
        more warns if it ends while still moving at that pace.
    evaluations : int
        The number of further keys from which the final value and its standard error come.
    seed : int
        The same seed gives the same result.
    progress : bool, optional
        By default a bar appears once the search proves slow.

    Returns
    -------
    TuningResult

    Examples
    --------
    Which AR(1) series, with a coefficient from 0 to 0.5, makes the plain z test cover least?

    >>> from functools import partial
    >>> import jaxel
    >>> z = jaxel.CustomStatistic(lambda x: abs(x.mean()) * len(x) ** 0.5 / x.std())
    >>> def covered(rho, key):
    ...     draw = partial(jaxel.processes.AR(rho).sample, 100)
    ...     return jaxel.differentiable.coverage(z, draw, 1.96, key=key)
    >>> worst = jaxel.differentiable.tune(covered, 0.1, bounds=(0, 0.5), steps=40)
    >>> print(f"{worst.parameters:.2f} {worst.value:.1f}")
    0.50 0.7
    """
    if not callable(objective):
        raise TypeError(f"give a function of (parameters, key), got {objective!r}")
    steps = whole("steps", steps, high=_MOST_STEPS)
    evaluations = whole("evaluations", evaluations, low=2, high=_MOST_STEPS)
    if not 0 < real("learning_rate", learning_rate) < np.inf:
        raise ValueError(f"learning_rate must be positive and finite, got {learning_rate}")
    parameters, project = _checked_start(start, bounds)
    first, unflatten = ravel_pytree(parameters)
    fits_memory("the path", 16.0 * steps * first.size, "use fewer steps")
    root = jax.random.wrap_key_data(jnp.asarray(key_data(checked_seed(seed))), impl="threefry2x32")
    optimizer = _optimizer(learning_rate, steps, first.size, bounds)

    @jax.jit
    def step(parameters: PyTree, state: PyTree, number: int) -> tuple[Array, Array, PyTree]:
        key = jax.random.fold_in(root, number)
        value, gradient = jax.value_and_grad(objective)(parameters, key)
        numbers = ravel_pytree(parameters)[0]
        slopes = ravel_pytree(gradient)[0]
        change, state = optimizer.update(slopes, state, numbers)
        return value, slopes, (project(unflatten(numbers + change)), state)

    path, values, held_out = [], [], []
    failures = 0
    has_slope = False
    current = last_good = parameters, optimizer.init(first)
    with contextlib.closing(Progress("tuning", progress)) as bar:
        bar.expect(steps + evaluations)
        for number in range(steps):
            value, slopes, following = step(*current, number)
            path.append(jax.device_get(current[0]))
            values.append(float(value))
            if np.isfinite(value) and np.isfinite(slopes).all():
                has_slope = has_slope or bool(np.asarray(slopes).any())
                last_good, current = current, following
            elif number == 0:
                raise ValueError(
                    f"the objective (which is {value}) or its gradient is not finite at the start; "
                    "a process is NaN if it is not stationary, and a statistic if it fails"
                )
            else:
                failures += 1
                current = last_good
            bar.advance(1)
        for number in range(steps, steps + evaluations):
            held_out.append(float(step(*last_good, number)[0]))
            bar.advance(1)

    if failures:
        warn(
            f"the objective or its gradient was not finite at {failures} of {steps} steps, so the "
            "search may have stopped short; give bounds that keep the parameters valid"
        )
    elif not has_slope:
        warn(
            "the gradient was zero at every step, so the search did not move; a count has no "
            "slope, so use the smoothed shares of jaxel.differentiable"
        )
    elif _is_still_moving(path, learning_rate):
        warn(
            "the search was still moving at its last step, so it has not found a minimum; "
            "give more steps or a larger learning_rate, or start again from where it ended"
        )
    if not np.isfinite(held_out).all():
        warn("the objective was not finite on some of the final draws, so neither is its mean")
    with np.errstate(invalid="ignore"):
        mean, stderr = np.mean(held_out), np.std(held_out, ddof=1) / evaluations**0.5
    return TuningResult(
        parameters=jax.tree.map(_plain, last_good[0]),
        value=float(mean),
        stderr=float(stderr),
        path=jax.tree.map(lambda *points: np.stack(points), *path),
        values=np.array(values),
        failures=failures,
    )


def _plain(values: Array) -> float | np.ndarray:
    return np.array(values, float) if values.ndim else float(values)
