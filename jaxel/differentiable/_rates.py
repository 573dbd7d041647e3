"""Coverage, critical values and power, as smooth functions of the samples, in bounded memory."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxel._base.checks import probability, real, warn, whole
from jaxel._base.defaults import DefaultCount
from jaxel._compile import Trace, ValueCode, check_by_trial, explaining_tracing
from jaxel._methods import (
    Method,
    at_nearest_sizes,
    checked_method,
    fraction_of,
    has_built_in_rule,
    jax_floats,
    spline_weights,
    statistic,
)
from jaxel._numerics import PyTree, is_traced, key_kind, standard_key
from jaxel._samples import output_names, unfilled_parameters
from jaxel._tables import CustomStatistic, tails_of
from jaxel.processes import Process

from ._smoothing import SmoothedInLogs, SmoothedInRanks

_REPLICATIONS = DefaultCount(1000)
_MOST_REPLICATIONS = 10**7
_AT_ONCE = 2**22  # numbers in the samples, up to which all that a gradient needs is kept
_IN_A_PIECE = 2**18

Samples = ArrayLike | Mapping[str, ArrayLike] | Callable[[Array], PyTree]


def coverage(
    method: Method | CustomStatistic,
    moments: Samples,
    critical: ArrayLike | Mapping[str, ArrayLike],
    smoothing: float = 0.05,
    *,
    key: Array | None = None,
    replications: int = _REPLICATIONS,
) -> Array:
    """Return the share of samples that the test accepts, made smooth so that it has derivatives.

    Parameters
    ----------
    method : Method or CustomStatistic
        If a `CustomStatistic` returns a dict of statistics, the result is a dict too.
    moments : array of shape (samples, n, k), or a function of a key that draws one (n, k) sample
        For a method, the moments at the parameter under test: for a mean, the data less that mean.
        For a `CustomStatistic`, the samples themselves, which may also be a dict of arrays. If the
        statistic is NaN for any sample, so is the result. A function takes less memory than an
        array, because its samples are drawn a few at a time.
    critical : float, or a dict of them by output
        The critical value, beyond which the test rejects.
    smoothing : float
        A larger value gives a steadier gradient and more bias. For a method, accepting is a
        logistic step in the log of the statistic, and this is its scale: 0.05 blurs the statistic
        by about 5%. For a `CustomStatistic` it is a scale in the log odds of the share, so the
        statistic may have any sign and units.
    key : JAX key, optional
        Needed if ``moments`` is a function, or if a `CustomStatistic` asks for ``key``.
    replications : int
        The number of samples that a function draws; at most 10 million.

    Examples
    --------
    >>> import jax, jaxel
    >>> samples = jax.random.normal(jax.random.key(0), (2000, 50, 1))
    >>> print(f"{jaxel.differentiable.coverage(jaxel.EL(), samples, 2.7):.1f}")
    0.9
    """
    (samples,), key = _sample_sets(method, [moments], key, replications)
    laws = _laws(method, samples, smoothing, key)
    if not isinstance(critical, Mapping):
        return jax.tree.map(lambda law: law.accepted(critical), laws)
    if not isinstance(laws, Mapping) or set(laws) != set(critical):
        raise ValueError("critical must be one number, or a dict with an entry for each output")
    return jax.tree.map(lambda law, value: law.accepted(value), laws, dict(critical))


def critical_value(
    method: Method | CustomStatistic,
    moments: Samples,
    level: float = 0.95,
    smoothing: float = 0.05,
    *,
    key: Array | None = None,
    replications: int = _REPLICATIONS,
) -> Array:
    """Return the value at which the smoothed `coverage` of null samples equals ``level``.

    It is infinite, with zero derivatives, if the statistic is infinite for too many samples, as
    happens outside the convex hull. It is NaN if under three samples lie beyond the level. The
    other parameters are those of `coverage`.

    Examples
    --------
    >>> import jax, jaxel
    >>> samples = jax.random.normal(jax.random.key(0), (2000, 50, 1))
    >>> print(f"{jaxel.differentiable.critical_value(jaxel.EL(), samples, 0.9):.0f}")
    3
    """
    level = probability(level)
    (samples,), key = _sample_sets(method, [moments], key, replications)
    return jax.tree.map(lambda law: law.critical(level), _laws(method, samples, smoothing, key))


def power(
    method: Method | CustomStatistic,
    null: Samples,
    alternative: Samples,
    level: float = 0.95,
    smoothing: float = 0.05,
    *,
    key: Array | None = None,
    replications: int = _REPLICATIONS,
) -> Array:
    """Return the smoothed share of ``alternative`` samples that the test rejects.

    Its critical value is the `critical_value` of the ``null`` samples, so this is size-adjusted
    power. If both are functions, they draw from the same keys. The other parameters are those of
    `coverage`.

    Examples
    --------
    >>> import jax, jaxel
    >>> samples = jax.random.normal(jax.random.key(0), (2000, 50, 1))
    >>> print(f"{jaxel.differentiable.power(jaxel.EL(), samples, samples + 0.29):.1f}")
    0.5
    """
    level = probability(level)
    sets, key = _sample_sets(method, [null, alternative], key, replications)
    laws = [_laws(method, samples, smoothing, key) for samples in sets]
    return jax.tree.map(lambda null, other: 1 - other.accepted(null.critical(level)), *laws)


@dataclass(frozen=True)
class _SampleSet:
    """Samples that were given, or the keys from which a function draws them when they are due."""

    inputs: PyTree  # its first axis counts the samples
    draw: Callable[[PyTree], PyTree]  # from some rows of the inputs, those samples
    kinds: PyTree  # the shapes and dtypes of all the samples
    example: Callable[[], PyTree]  # the first sample in NumPy, or None if it is traced

    @classmethod
    def given(cls, samples: PyTree, are_moments: bool) -> "_SampleSet":
        if are_moments:
            samples = jax_floats(samples)
            if samples.ndim != 3:
                raise ValueError(f"moments must have shape (samples, n, k), got {samples.shape}")
        samples = _checked_samples(samples)
        kinds = jax.eval_shape(lambda rows: rows, samples)
        return cls(samples, lambda rows: rows, kinds, lambda: _first_of(samples))

    @classmethod
    def drawn(cls, function: Callable[[Array], PyTree], keys: Array) -> "_SampleSet":
        def draw(some_keys: Array) -> PyTree:
            return _checked_samples(jax.vmap(function)(some_keys))

        def example() -> PyTree:
            with jax.ensure_compile_time_eval():
                return _first_of(draw(jax.random.split(jax.random.key(0), 1)))

        name = "the function that draws samples"
        with explaining_tracing("process"):
            trace = _checked_trace(function, name, key_kind())
            check_by_trial(trace, lambda: [np.uint64(0)], name)
            graph = trace.graph
            if graph.inputs and not graph.depends_on(graph.inputs[0]):
                raise ValueError(
                    f"{name} does not use its key, so all the samples would be the same; draw with "
                    "jax.random from that key"
                )
            return cls(keys, draw, jax.eval_shape(draw, keys), example)

    def mapped(self, on_batch: Callable[..., PyTree], *more: Array) -> PyTree:
        """``on_batch`` gets some of the samples, and their rows of each further array."""
        size = sum(kind.size for kind in jax.tree.leaves(self.kinds))
        inputs = self.inputs, *more
        return _in_pieces(lambda rows: on_batch(self.draw(rows[0]), *rows[1:]), inputs, size)


def _sample_sets(
    tested: Method | CustomStatistic, given: list[Samples], key: Array | None, replications: int
) -> tuple[list[_SampleSet], Array | None]:
    """Functions draw from the same keys. The key that is returned is for the statistic."""
    for samples in given:
        if isinstance(samples, Process) or (callable(samples) and unfilled_parameters(samples)):
            raise TypeError(
                "give the samples as an array, or as a function of a key alone, such as "
                f"functools.partial(process.sample, 100); got {samples!r}"
            )
    are_moments = not isinstance(tested, CustomStatistic)
    are_drawn = any(map(callable, given))
    asked = unfilled_parameters(tested.function) if isinstance(tested, CustomStatistic) else []
    if not are_drawn and not isinstance(replications, DefaultCount):
        warn("replications is not used, since the samples are given as arrays")
    if key is None:
        if are_drawn:
            raise TypeError("to draw samples from a function, give a key: key=jax.random.key(0)")
        return [_SampleSet.given(samples, are_moments) for samples in given], None
    if not isinstance(key, Array):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0); got {key!r}")
    if not (are_drawn or "key" in asked):
        warn("key is not used, since the samples are given and the statistic asks for no key")
    for_samples, for_statistic = jax.random.split(standard_key(key))
    count = whole("replications", replications, high=_MOST_REPLICATIONS)
    keys = jax.random.split(for_samples, count)
    sets = [
        _SampleSet.drawn(x, keys) if callable(x) else _SampleSet.given(x, are_moments)
        for x in given
    ]
    return sets, for_statistic


def _laws(
    tested: Method | CustomStatistic, samples: _SampleSet, smoothing: float, key: Array | None
) -> PyTree:
    """The smoothed law of the statistic, or a dict of them if a user's function returns a dict."""
    if not 0 < real("smoothing", smoothing) < jnp.inf:
        raise ValueError(f"smoothing must be positive, got {smoothing}")
    if not isinstance(tested, CustomStatistic):
        return SmoothedInLogs(*_method_values(checked_method(tested), samples), smoothing)

    results = _custom_values(tested, samples, key)
    returns = jax.tree.map(lambda values: values[0], results)
    names = output_names(returns)
    tails = tails_of(tested, returns)
    outputs, tree = jax.tree.flatten(results)
    if len(outputs) != len(names):
        raise ValueError(f"each output of {tested.name} must be one number, got {', '.join(names)}")
    laws = []
    for name, values in zip(names, outputs, strict=True):
        dtype = values.dtype if values.dtype in (jnp.float32, jnp.float64) else float
        direction = -1 if tails[name] == "lower" else 1
        laws.append(SmoothedInRanks(values.ravel().astype(dtype), smoothing, direction))
    return jax.tree.unflatten(tree, laws)


def _first_of(samples: PyTree) -> PyTree:
    if any(map(is_traced, jax.tree.leaves(samples))):
        return None
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], samples)


def _in_pieces(on_batch: Callable[[PyTree], PyTree], inputs: PyTree, size: int) -> PyTree:
    """A gradient computes each piece again, and so holds the working arrays of one piece only."""
    leaves = jax.tree.leaves(inputs)
    count = len(leaves[0])
    if size <= _AT_ONCE or any(map(_is_spread, leaves)):
        return on_batch(inputs)
    # A divisor, because a remainder would have the samples copied.
    most = max(_IN_A_PIECE * count // size, 1)
    rows = next(rows for rows in range(most, 0, -1) if count % rows == 0)
    pieces = jax.tree.map(lambda leaf: leaf.reshape(-1, rows, *leaf.shape[1:]), inputs)
    values = lax.map(jax.checkpoint(on_batch, prevent_cse=False), pieces)
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), values)


def _is_spread(samples: Array) -> bool:
    """Whether they lie on several devices, each of which then takes its own."""
    sharding = jax.typeof(samples).sharding if is_traced(samples) else samples.sharding
    return any(getattr(sharding, "spec", ()))


def _method_values(method: Method, moments: _SampleSet) -> tuple[Array, Array]:
    """The statistics, with a row for each block size that b lies among; and each row's weight."""
    if getattr(moments.kinds, "ndim", None) != 3:
        raise ValueError("for a method, the function must draw one array of shape (n,) or (n, k)")
    if is_traced(b := fraction_of(method)) and has_built_in_rule(method):
        values = moments.mapped(lambda batch: at_nearest_sizes(method, batch).value.T).T
        return values, spline_weights(b, moments.kinds.shape[1]).astype(values.dtype)
    values = moments.mapped(lambda batch: statistic(method, batch).value)
    return values[None], jnp.ones(1, values.dtype)


def _custom_values(tested: CustomStatistic, samples: _SampleSet, key: Array | None) -> PyTree:
    """The function's results, with one value for each sample in each of them."""
    kinds = samples.kinds
    count = jax.tree.leaves(kinds)[0].shape[0]
    one = jax.tree.map(lambda kind: jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype), kinds)
    asked = unfilled_parameters(tested.function)
    is_series = getattr(kinds, "ndim", None) == 3
    available = dict(zip(("n", "k"), one.shape, strict=True)) if is_series else {}
    for name in asked:
        if name == "key" and key is None:
            raise TypeError(f"{tested.name} asks for a key; give one as key=jax.random.key(0)")
        if name not in (*available, "key"):
            raise TypeError(
                f"{tested.name} has the parameter {name!r}, which nothing fills. Here it may ask "
                "for key, and for n and k if the samples have shape (samples, n, k); give it any "
                "other value with functools.partial"
            )
    sizes = {name: available[name] for name in asked if name != "key"}

    def on_sample(sample: PyTree, *keys: Array) -> PyTree:
        return tested.function(sample, **sizes, **({"key": keys[0]} if keys else {}))

    def trial_inputs() -> list[PyTree] | None:
        sample = samples.example()
        return None if sample is None else [*jax.tree.leaves(sample), *[np.uint64(1)] * len(keys)]

    keys = [jax.random.split(key, count)] if "key" in asked and key is not None else []
    with explaining_tracing("function"):
        trace = _checked_trace(on_sample, str(tested.name), one, *[key_kind()] * len(keys))
        check_by_trial(trace, trial_inputs, str(tested.name))
        return samples.mapped(jax.vmap(on_sample), *keys)


def _checked_samples(samples: PyTree) -> PyTree:
    is_one_array = not isinstance(samples, dict | tuple)
    if is_one_array:
        samples = jax_floats(samples)
        if samples.ndim == 2:  # a series has one column, as it does in every study
            samples = samples[..., None]
    samples = jax.tree.map(jnp.asarray, samples)
    shapes = [leaf.shape for leaf in jax.tree.leaves(samples)]
    counts = {shape[0] if shape else 0 for shape in shapes}
    if len(counts) != 1 or 0 in counts or (is_one_array and samples.ndim < 2):
        raise ValueError(
            "the samples must have shape (samples, n, k), or be a dict of arrays whose first axis "
            f"counts the samples; got {', '.join(map(str, shapes))}"
        )
    return samples


def _checked_trace(function: Callable[..., PyTree], name: str, *kinds: PyTree) -> Trace:
    """Refuse draws from NumPy and indexes out of bounds, as a study does."""
    stand_in = functools.partial(_without_tracers, function)
    vars(stand_in)["_label"] = name
    return ValueCode(stand_in).trace_for(*kinds)


def _without_tracers(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The function, with ones in place of the traced numbers that it closes over."""
    closed = jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)
    numbers = [_ones_like(x) if is_traced(x) else x for x in closed.consts]
    return jax.core.eval_jaxpr(closed.jaxpr, numbers, *jax.tree.leaves(arguments))


def _ones_like(traced: Array) -> Array | np.ndarray:
    if jax.dtypes.issubdtype(traced.dtype, jax.dtypes.prng_key):
        return jax.random.split(jax.random.key(0, impl=jax.random.key_impl(traced)), traced.shape)
    return np.ones(traced.shape, traced.dtype)
