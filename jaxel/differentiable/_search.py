"""Stochastic gradient descent on a simulated objective."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._base.checks import fits_memory, real, warn, whole
from jaxel._base.defaults import DefaultNumber
from jaxel._base.results import Result, labelled
from jaxel._compile import Progress
from jaxel._engine import checked_seed, key_data
from jaxel._numerics import PyTree

from ._region import Region, vector_of

if TYPE_CHECKING:
    import pandas as pd

Projection = Callable[[PyTree], PyTree]
_MOST_STEPS = 10**6
_FIRST_STEP = DefaultNumber(0.05)
_RUN = 3  # steps in a row that go on in one direction, or turn back, before the gain changes
_MOMENTUM = 0.5
_SETTLING = 0.4  # the last share of the steps, in which they shrink so that the noise averages out
_FARTHEST = 4  # times the recent moves, that one step may go
_MEMORY = 0.8  # of those moves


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


class _Stepper:
    """Gradient steps that find their own length, so that no unit matters.

    Each step is a gain times the gradient. Numbers of one group share their gain.

    The gain doubles while the steps keep their direction, and halves while they turn back. A step
    is linear in the gradient, so skewed noise does not move the point at which they settle.
    """

    def __init__(self, region: Region, first: np.ndarray, steps: int) -> None:
        """``first`` is the length of each number's first step."""
        self._region = region
        self._groups = region.groups()
        self._longest = np.where(region.high > region.low, (region.high - region.low) / 4, np.inf)
        self._steps = steps
        self._pace = self._size(first)  # of the recent moves
        self._gain = np.full_like(first, np.nan)  # until there is a gradient
        self._slopes = np.zeros_like(first)
        self._velocity = np.zeros_like(first)
        self._run = np.zeros_like(first)  # negative while it turns back

    def _total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._groups, values)[self._groups]

    def _size(self, values: np.ndarray) -> np.ndarray:
        largest = np.zeros(self._groups.max() + 1)
        np.maximum.at(largest, self._groups, np.abs(values))
        return largest[self._groups]

    def _direction(self, values: np.ndarray) -> np.ndarray:
        size = self._size(values)
        return values / np.where(size > 0, size, 1)

    def free_part(self, point: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """What is left of the slopes once a bound has held a step back."""
        wanted = point - self._pace * self._direction(slopes)
        held_back = self._region.nearest(wanted) - wanted
        share = self._direction(slopes) - held_back / self._pace
        return np.where(np.abs(share) > 1e-6, share, 0) * self._size(slopes)

    def following(self, number: int, point: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The point after this step."""
        free = self.free_part(point, slopes)
        size = self._size(slopes)
        is_new = np.isnan(self._gain) & (size > 0)
        self._gain[is_new] = self._pace[is_new] / size[is_new]
        turn = np.sign(self._total(self._direction(free) * self._direction(self._slopes)))
        self._slopes = free
        self._run = np.where(turn * self._run > 0, self._run + turn, turn)
        left = (1 - number / self._steps) / _SETTLING
        if left > 1:
            self._gain[self._run >= _RUN] *= 2
            self._gain[self._run <= -_RUN] /= 2
        move = -np.nan_to_num(self._gain) * min(left, 1) ** 2 * slopes
        move += np.where(turn > 0, _MOMENTUM * self._velocity, 0)
        limit = np.minimum(_FARTHEST * self._pace, self._longest)
        excess = np.maximum(self._size(move) / limit, 1)
        self._gain /= np.minimum(excess, 2)
        self._velocity = move / excess
        moved = np.maximum(_MEMORY * self._pace, self._size(self._velocity))
        self._pace = np.where(size > 0, moved, self._pace)
        if number == 0:  # a start with no slope may be a maximum, so it is left
            nudge = np.where(point < self._region.high, 1, -1) * self._pace
            point = point if slopes.any() else point + nudge
        return self._region.nearest(point + self._velocity)

    def shorten(self) -> None:
        """After a step that was too long."""
        self._gain /= 2
        self._pace = np.maximum(self._pace / 2, np.finfo(float).tiny)
        self._velocity /= 2
        self._run[:] = 0


class _Visit(NamedTuple):
    """The objective at one point, on one key."""

    point: np.ndarray
    value: float
    slopes: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.slopes).all())


def _descend(
    visit: Callable[[np.ndarray, int], _Visit], stepper: _Stepper, start: np.ndarray, steps: int
) -> Iterator[tuple[_Visit, bool]]:
    """Yield the visit from which each step goes on, and whether its first try failed.

    A step that raises the objective is undone. To tell that from noise, the point before it is
    visited again with the same key.
    """
    here = visit(start, 0)
    if not here.is_finite:
        raise ValueError(
            f"the objective (which is {here.value}) or its gradient is not finite at the start; "
            "a process is NaN if it is not stationary, a statistic if it fails, and a critical "
            "value if too few replications lie beyond its level"
        )
    yield here, False
    noise = 0.0  # by which the objective has lately differed from one key to the next
    rounding = 4 * float(jnp.finfo(jnp.result_type(float)).eps)

    def is_worse(new: _Visit, old: _Visit) -> bool:
        return not new.is_finite or new.value > old.value + 2 * noise + rounding * abs(old.value)

    for number in range(1, steps):
        tried = visit(stepper.following(number - 1, here.point, here.slopes), number)
        if is_worse(tried, here) and (again := visit(here.point, number)).is_finite:
            noise = max(0.7 * noise, abs(again.value - here.value))
            here = again
        if is_worse(tried, here):
            stepper.shorten()
        else:
            here = tried
        yield here, not tried.is_finite


def _mean_and_stderr(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis, at any scale."""
    with np.errstate(invalid="ignore"):
        mean = draws.mean(axis=0)
        return mean, np.hypot.reduce(draws - mean) / np.sqrt(len(draws) * (len(draws) - 1))


def _is_still_moving(path: np.ndarray, last_slopes: np.ndarray) -> bool:
    """Whether some number travelled while it should have settled, and still has a clear slope."""
    travel = np.abs(path[-1] - path[int((1 - _SETTLING) * len(path))])
    slopes, stderrs = _mean_and_stderr(last_slopes)
    is_sloping = np.abs(slopes) > stderrs * (4 + 20 / (len(last_slopes) - 1))
    return bool(np.any(is_sloping & (travel > 0.02 * np.ptp(path, axis=0))))


def tune(
    objective: Callable[[PyTree, Array], Array],
    start: PyTree,
    *,
    bounds: tuple | Mapping[str, tuple | Projection] | Projection | None = None,
    steps: int = 100,
    learning_rate: float = _FIRST_STEP,
    evaluations: int = 20,
    seed: int = 0,
    progress: bool | None = None,
) -> TuningResult:
    """Minimise the expectation of a simulated objective, by gradient steps on fresh draws.

    Each number finds the length of its own steps, so the units of the parameters and of the
    objective do not matter. A step is undone if it raises the objective by more than its noise. If
    it makes the objective or its gradient not finite, it also counts as a failure. The search finds
    a local minimum, so try several starts. It warns if it ends while it is still moving.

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
        How far each number moves in the first step. By default that is a twentieth of the width of
        its bounds, or else of its start, or else of 1. The last 40% of the steps shrink to nothing.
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
    region = Region.of(start, bounds)
    fits_memory("the path", 16.0 * (steps + evaluations) * region.start.size, "use fewer steps")
    root = jax.random.wrap_key_data(jnp.asarray(key_data(checked_seed(seed))), impl="threefry2x32")
    units = region.scales() if isinstance(learning_rate, DefaultNumber) else 1 + 0 * region.start
    stepper = _Stepper(region, learning_rate * units, steps)
    has_slope = False

    @jax.jit
    def evaluated(parameters: PyTree, number: int) -> tuple[Array, PyTree]:
        return jax.value_and_grad(objective)(parameters, jax.random.fold_in(root, number))

    def visit(point: np.ndarray, number: int) -> _Visit:
        nonlocal has_slope
        with np.errstate(over="ignore"):  # a point beyond float32 is a failure like any other
            value, gradient = evaluated(region.packing.parameters(point), number)
        slopes = vector_of(gradient)
        has_slope = has_slope or bool(slopes.any())
        return _Visit(point, float(value), slopes)

    points, values, held_out = [], [], []
    failures = 0
    with contextlib.closing(Progress("tuning", progress)) as bar:
        bar.expect(steps + evaluations)
        for here, has_failed in _descend(visit, stepper, region.start, steps):
            points.append(here.point)
            values.append(here.value)
            failures += has_failed
            bar.advance(1)
        if not has_slope:
            raise ValueError(
                "the gradient was zero at every step, so there is nothing to follow. A count has "
                "no slope: use the smoothed shares of jaxel.differentiable. If the objective is "
                "flat here, or too small for float32, start elsewhere or change its scale"
            )
        for number in range(steps, steps + evaluations):
            held_out.append(visit(points[-1], number))
            bar.advance(1)

    path = np.array(points)
    mean, stderr = _mean_and_stderr(np.array([one.value for one in held_out]))
    if failures:
        warn(
            f"the objective or its gradient was not finite at {failures} of {steps} steps, which "
            "were undone; give bounds that keep the parameters valid"
        )
    if not np.isfinite(mean):
        warn("the objective was not finite on some of the final draws, so neither is its mean")
    elif all(one.is_finite for one in held_out):
        last_slopes = np.array([stepper.free_part(one.point, one.slopes) for one in held_out])
        if _is_still_moving(path, last_slopes):
            warn(
                "the search was still moving at its last step, so it has not found a minimum; "
                "give more steps, or start again from where it ended"
            )
    return TuningResult(
        parameters=jax.tree.map(_plain, region.packing.parameters(path[-1])),
        value=float(mean),
        stderr=float(stderr),
        path=region.packing.parameters(path),
        values=np.array(values),
        failures=failures,
    )


def _plain(values: np.ndarray) -> float | np.ndarray:
    return values.copy() if values.ndim else float(values)
