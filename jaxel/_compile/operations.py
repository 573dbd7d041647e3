"""JAX's primitives, done by NumPy.

A value may have one more axis in front than its traced shape: a lane for each of several samples.
So every axis is counted from the end. A rule takes the step's shapes and parameters, and returns
the function to call. It accepts only the parameters that it knows.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxel._numerics import threefry

from .graph import Value

Operation = Callable[..., Value]
_ALL = slice(None)


class UnsupportedError(Exception):
    """NumPy is not asked to do this."""


class Shapes(NamedTuple):
    """Of a step's inputs and of its first output. A key is held as one uint64."""

    inputs: list[tuple[int, ...]]
    dtypes: list[np.dtype]
    output: tuple[int, ...]
    dtype: np.dtype

    @property
    def rank(self) -> int:
        return len(self.inputs[0])

    def from_end(self, axes: Sequence[int]) -> tuple[int, ...]:
        return tuple(int(axis) - self.rank for axis in axes)


RULES: dict[str, Callable[..., Operation]] = {}
GIVING_LISTS = {"split", "unstack", "sort", "qr", "svd"}


def rule(*names: str) -> Callable[[Callable[..., Operation]], Callable[..., Operation]]:
    def register(function: Callable[..., Operation]) -> Callable[..., Operation]:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def lanes_of(values: Sequence[Value], shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    """The shape of the lanes: empty if all of the values are shared."""
    for value, shape in zip(values, shapes, strict=True):
        if value.ndim > len(shape):
            return value.shape[:1]
    return ()


def reshaped(rank: int, shape: tuple[int, ...]) -> Operation:
    if not shape:
        return lambda x: x.reshape(())[()] if x.ndim == rank else x.reshape(len(x))
    return lambda x: x.reshape(shape if x.ndim == rank else (len(x), *shape))


def transposed(order: Sequence[int]) -> Operation:
    if list(order) == sorted(order):
        return same
    rank = len(order)
    with_lanes = (0, *(axis + 1 for axis in order))
    return lambda x: x.transpose(order if x.ndim == rank else with_lanes)


def same(value: Value) -> Value:
    return value


# Elementwise


def _special(name: str) -> Operation:
    def call(*values: Value) -> Value:
        from scipy import special

        return getattr(special, name)(*values)

    return call


def _elementwise(function: Operation) -> Callable[..., Operation]:
    """The rule for a step that works on each number by itself."""

    def build(shapes: Shapes, accuracy: object = None, unroll: object = None) -> Operation:
        scalars = [not shape for shape in shapes.inputs]
        if not shapes.output or not any(scalars):
            return function
        widen = (..., *[None] * len(shapes.output))  # a scalar for each lane meets an array
        if scalars == [False, True]:
            return lambda a, b: function(a, b[widen] if b.ndim else b)
        if scalars == [True, False]:
            return lambda a, b: function(a[widen] if a.ndim else a, b)
        return lambda *values: function(
            *[x[widen] if scalar else x for x, scalar in zip(values, scalars, strict=True)]
        )

    return build


def _chosen(which: Value, *cases: Value) -> Value:
    if not which.ndim:
        return cases[int(which)]
    if len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which, cases, mode="clip")


def _remainder(a: Value, b: Value) -> Value:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b == 0, a, np.fmod(a, b))[()]


def _quotient(a: Value, b: Value) -> Value:
    """Of whole numbers, towards zero."""
    return np.where(b == 0, ~(a & b), (a - np.fmod(a, b)) // b)[()]


def _in_order(x: Value) -> Value:
    """Whole numbers that stand in the total order of the floats, NaN included."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _leading_zeros(x: Value) -> Value:
    bits = 8 * x.dtype.itemsize
    return sum((x >> x.dtype.type(i)) == 0 for i in range(bits)).astype(x.dtype)  # type: ignore[union-attr]


def _shift_right(kind: str) -> Operation:
    def shift(x: Value, by: Value) -> Value:
        dtype = f"{kind}{x.dtype.itemsize}"
        return (x.view(dtype) >> by.view(dtype)).view(x.dtype)

    return shift


_ELEMENTWISE: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge", "xor")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "cbrt")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sign", "square", "nextafter")},
    **{name: getattr(np, name) for name in ("real", "imag", "conj")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")},
    **{name: _special(name) for name in ("erf", "erfc")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "rem": _remainder,
    "is_finite": np.isfinite,
    "complex": lambda real, imaginary: real + 1j * imaginary,  # for finite parts
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": _chosen,
    "shift_left": operator.lshift,
    "shift_right_logical": _shift_right("u"),
    "shift_right_arithmetic": _shift_right("i"),
    "clz": _leading_zeros,
    "polynomial": lambda x, *coefficients: functools.reduce(
        lambda total, term: total * x + term, coefficients[::-1], np.zeros_like(x)[()]
    ),
    "lt_to": lambda a, b: _in_order(a) < _in_order(b),
    "le_to": lambda a, b: _in_order(a) <= _in_order(b),
}
RULES.update({name: _elementwise(function) for name, function in _ELEMENTWISE.items()})


@rule("div")
def _divide(shapes: Shapes) -> Operation:
    return _elementwise(operator.truediv if shapes.dtype.kind in "fc" else _quotient)(shapes)


@rule("integer_pow")
def _integer_power(shapes: Shapes, y: int) -> Operation:
    if y < 0:
        positive = _integer_power(shapes, -y)
        return lambda x: 1 / positive(x)
    if y < 2:
        return same if y else np.ones_like
    half = _integer_power(shapes, y // 2)  # NumPy's own power is slow
    return (lambda x: np.square(half(x)) * x) if y % 2 else lambda x: np.square(half(x))


@rule("round")
def _round(shapes: Shapes, rounding_method: lax.RoundingMethod) -> Operation:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda x: np.trunc(x) + np.trunc(2 * np.modf(x)[0])


@rule("convert_element_type")
def _convert(shapes: Shapes, new_dtype: np.dtype, weak_type: bool) -> Operation:
    old = shapes.dtypes[0]
    new = shapes.dtype
    if old.kind == "c" != new.kind:
        raise UnsupportedError
    if old.kind == "f" and new.kind in "iu":  # XLA saturates
        least = np.iinfo(new).min
        most = np.iinfo(new).max
        return lambda x: np.where(x >= most, most, np.maximum(np.nan_to_num(x), least).astype(new))[
            ()
        ]
    return same if old == new else lambda x: x.astype(new)


@rule("bitcast_convert_type")
def _bitcast(shapes: Shapes, new_dtype: np.dtype) -> Operation:
    if shapes.inputs[0] != shapes.output:
        raise UnsupportedError
    return lambda x: x.view(shapes.dtype)


# Shapes


@rule("broadcast_in_dim")
def _broadcast(
    shapes: Shapes, shape: tuple[int, ...], broadcast_dimensions: Sequence[int]
) -> Operation:
    sizes = dict(zip(broadcast_dimensions, shapes.inputs[0], strict=True))
    if list(sizes) != sorted(sizes):
        raise UnsupportedError
    aligned = reshaped(shapes.rank, tuple(sizes.get(axis, 1) for axis in range(len(shape))))
    if math.prod(shape) == math.prod(shapes.inputs[0]):
        return aligned
    rank = shapes.rank
    dtype = shapes.dtype

    def broadcast(x: Value) -> Value:
        if x.ndim > rank:
            return np.broadcast_to(aligned(x), (len(x), *shape))
        result = np.empty(shape, dtype)
        result[...] = aligned(x) if rank else x
        return result

    return broadcast


@rule("reshape")
def _reshape(shapes: Shapes, new_sizes: tuple[int, ...]) -> Operation:
    return reshaped(shapes.rank, shapes.output)


@rule("squeeze")
def _squeeze(shapes: Shapes, dimensions: Sequence[int]) -> Operation:
    return reshaped(shapes.rank, shapes.output)


@rule("transpose")
def _transpose(shapes: Shapes, permutation: Sequence[int]) -> Operation:
    return transposed(permutation)


@rule("slice")
def _slice(
    shapes: Shapes,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None = None,
) -> Operation:
    parts = map(slice, start_indices, limit_indices, strides or [1] * shapes.rank)
    return operator.itemgetter((..., *parts))


@rule("rev")
def _reverse(shapes: Shapes, dimensions: Sequence[int]) -> Operation:
    parts = (slice(None, None, -1 if axis in dimensions else 1) for axis in range(shapes.rank))
    return operator.itemgetter((..., *parts))


def _joining(join: Operation, shapes: Shapes, axis: int) -> Operation:
    axis -= len(shapes.output)
    rank = shapes.rank

    def call(*parts: Value) -> Value:
        if len({part.ndim for part in parts}) > 1:
            lanes = lanes_of(parts, shapes.inputs)
            parts = tuple(np.broadcast_to(x, (*lanes, *x.shape[x.ndim - rank :])) for x in parts)
        return join(parts, axis)

    return call


@rule("concatenate")
def _concatenate(shapes: Shapes, dimension: int) -> Operation:
    return _joining(np.concatenate, shapes, dimension)


@rule("stack")
def _stack(shapes: Shapes, axis: int) -> Operation:
    def stack(parts: Sequence[Value], axis: int) -> Value:
        return np.array(parts) if -axis > parts[0].ndim else np.stack(parts, axis)

    return _joining(stack, shapes, axis)


@rule("split")
def _split(shapes: Shapes, sizes: Sequence[int], axis: int) -> Operation:
    return lambda x: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis - shapes.rank)


@rule("unstack")
def _unstack(shapes: Shapes, axis: int) -> Operation:
    rank = shapes.rank
    return lambda x: list(x if x.ndim == rank and not axis else np.moveaxis(x, axis - rank, 0))


@rule("tile")
def _tile(shapes: Shapes, reps: Sequence[int]) -> Operation:
    return lambda x: np.tile(x, reps)


@rule("iota")
def _iota(shapes: Shapes, dtype: np.dtype, shape: tuple[int, ...], dimension: int) -> Operation:
    return lambda: np.broadcast_to(np.indices(shape, dtype, sparse=True)[dimension], shape)


@rule("pad")
def _pad(shapes: Shapes, padding_config: Sequence[tuple[int, int, int]]) -> Operation:
    sizes = []
    places = []
    crops = []
    for size, (low, high, between) in zip(shapes.inputs[0], padding_config, strict=True):
        spread = size + max(size - 1, 0) * between
        sizes.append(max(low, 0) + spread + max(high, 0))
        places.append(slice(max(low, 0), max(low, 0) + spread, between + 1))
        crops.append(slice(max(-low, 0), sizes[-1] - max(-high, 0)))
    place: Any = (..., *places)
    crop: Any = (..., *crops)
    widen: Any = (..., *[None] * shapes.rank)

    def pad(x: Value, filler: Value) -> Value:
        result = np.empty((*lanes_of((x, filler), shapes.inputs), *sizes), shapes.dtype)
        result[...] = filler[widen]
        result[place] = x
        return result[crop]

    return pad


# Indexing


def _windows(
    x: Value, rank: int, starts: dict[int, Value], sizes: Sequence[int], lanes: bool
) -> tuple[Value, ...]:
    """The index of a window of these sizes at each start. The starts' shape comes first."""
    behind = (..., *[None] * rank)
    index = [
        np.asarray(starts.get(axis, 0))[behind] + offsets
        for axis, offsets in enumerate(np.indices(sizes, sparse=True))
    ]
    if not lanes:
        return tuple(index)
    depth = max(part.ndim for part in index)
    return np.arange(len(x)).reshape(-1, *[1] * (depth - 1)), *index


def _window_at(
    x: Value, starts: Sequence[Value], room: Sequence[int], sizes: Sequence[int]
) -> tuple[Any, ...]:
    """A window that would pass an edge is moved back."""
    if any(start.ndim for start in starts):
        moved = {axis: np.clip(start, 0, room[axis]) for axis, start in enumerate(starts)}
        return _windows(x, len(sizes), moved, sizes, x.ndim > len(sizes))
    index: list[Any] = [...]
    for start, most, size in zip(starts, room, sizes, strict=True):
        first = min(max(int(start), 0), most)
        index.append(slice(first, first + size))
    return tuple(index)


@rule("dynamic_slice")
def _dynamic_slice(shapes: Shapes, slice_sizes: Sequence[int]) -> Operation:
    room = np.subtract(shapes.inputs[0], slice_sizes).tolist()
    return lambda x, *starts: x[_window_at(x, starts, room, slice_sizes)]


def _own_copy(x: Value, lanes: tuple[int, ...], shapes: Shapes) -> Value:
    result = np.empty((*lanes, *shapes.output), shapes.dtype)
    result[...] = x
    return result


@rule("dynamic_update_slice")
def _dynamic_update(shapes: Shapes) -> Operation:
    sizes = shapes.inputs[1]
    room = np.subtract(shapes.inputs[0], sizes).tolist()

    def update(x: Value, window: Value, *starts: Value) -> Value:
        result = _own_copy(x, lanes_of((x, window, *starts), shapes.inputs), shapes)
        result[_window_at(result, starts, room, sizes)] = window
        return result

    return update


def _indexed(
    shapes: Shapes,
    x: Value,
    indices: Value,
    axes: Sequence[int],
    sizes: Sequence[int],
    batches: Sequence[tuple[int, int]],
) -> tuple[tuple[Value, ...], Value]:
    """The windows of a gather or a scatter, and which of them lie inside the array."""
    places = shapes.inputs[1][:-1]
    if x.ndim > shapes.rank and indices.ndim == len(places) + 1:
        indices = indices[None]
    starts = {}
    inside = np.ones(indices.shape[:-1], bool)
    for column, axis in enumerate(axes):
        wanted = indices[..., column].astype(np.intp)
        starts[axis] = np.clip(wanted, 0, shapes.inputs[0][axis] - sizes[axis])
        inside &= starts[axis] == wanted
    for axis, place in batches:
        starts[axis] = np.indices(places, sparse=True)[place]
    starts[0] = starts.get(0, 0) + np.zeros(inside.shape, np.intp)
    return _windows(x, shapes.rank, starts, sizes, x.ndim > shapes.rank), inside


def _interleaving(windows: Sequence[int], rank: int) -> list[int]:
    """Where the axes of the places, and then those of the window, stand in XLA's layout."""
    return [*(axis for axis in range(rank) if axis not in windows), *windows]


@rule("gather")
def _gather(
    shapes: Shapes,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: lax.GatherScatterMode,
    fill_value: Value = None,
) -> Operation:
    numbers = dimension_numbers
    places = shapes.inputs[1][:-1]
    batches = list(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    order = _interleaving(numbers.offset_dims, len(shapes.output))
    squeezed = reshaped(len(places) + shapes.rank, tuple(shapes.output[axis] for axis in order))
    arranged = transposed(np.argsort(order).tolist())

    def gather(x: Value, indices: Value) -> Value:
        index, inside = _indexed(shapes, x, indices, numbers.start_index_map, slice_sizes, batches)
        windows = x[index]
        if mode == lax.GatherScatterMode.FILL_OR_DROP and not inside.all():
            filler = np.array(fill_value, shapes.dtype)
            windows = np.where(inside[..., *[None] * shapes.rank], windows, filler)
        return arranged(squeezed(windows))

    return gather


def _scatter(
    combine: np.ufunc | None,
    shapes: Shapes,
    dimension_numbers: lax.ScatterDimensionNumbers,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: lax.GatherScatterMode,
    update_consts: tuple[()],
    update_jaxpr: object = None,
) -> Operation:
    if combine is None and update_jaxpr is not None:  # x.at[i].apply(function)
        raise UnsupportedError
    numbers = dimension_numbers
    places = shapes.inputs[1][:-1]
    updates = shapes.inputs[2]
    batches = list(
        zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    )
    lengths = iter(updates[axis] for axis in numbers.update_window_dims)
    absent = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    sizes = [1 if axis in absent else next(lengths) for axis in range(shapes.rank)]
    arranged = transposed(_interleaving(numbers.update_window_dims, len(updates)))
    widened = reshaped(len(updates), (*places, *sizes))
    axes = numbers.scatter_dims_to_operand_dims

    def scatter(x: Value, indices: Value, new: Value) -> Value:
        result = _own_copy(x, lanes_of((x, indices, new), shapes.inputs), shapes)
        index, inside = _indexed(shapes, result, indices, axes, sizes, batches)
        new = widened(arranged(new))
        if mode != lax.GatherScatterMode.CLIP and not inside.all():
            *parts, new, kept = np.broadcast_arrays(*index, new, inside[..., *[None] * len(sizes)])
            index = tuple(part[kept] for part in parts)
            new = new[kept]
        if combine is None:
            result[index] = new
        else:
            *parts, new = np.broadcast_arrays(*index, new)
            combine.at(result, tuple(parts), new)
        return result

    return scatter


RULES["scatter"] = functools.partial(_scatter, None)
RULES["scatter-add"] = functools.partial(_scatter, np.add)
RULES["scatter-mul"] = functools.partial(_scatter, np.multiply)


# Sums, sorts and linear algebra

REDUCTIONS: dict[str, np.ufunc] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def _reduce(function: np.ufunc, shapes: Shapes, axes: Sequence[int]) -> Operation:
    if function.identity is None and 0 in shapes.inputs[0]:
        raise UnsupportedError
    along = shapes.from_end(axes)
    dtype = shapes.dtype
    reduce = function.reduce
    return lambda x: reduce(x, along, dtype)


def _accumulate(function: np.ufunc, shapes: Shapes, axis: int, reverse: bool) -> Operation:
    along = axis - shapes.rank
    flip = _reverse(shapes, [axis]) if reverse else same
    return lambda x: flip(function.accumulate(flip(x), along, shapes.dtype))


def _place(
    function: Operation, shapes: Shapes, axes: Sequence[int], index_dtype: np.dtype
) -> Operation:
    return lambda x: function(x, *shapes.from_end(axes)).astype(index_dtype)


for _name, _function in REDUCTIONS.items():
    RULES[f"reduce_{_name}"] = functools.partial(_reduce, _function)
    RULES[f"cum{_name}"] = functools.partial(_accumulate, _function)
RULES["argmax"] = functools.partial(_place, np.argmax)
RULES["argmin"] = functools.partial(_place, np.argmin)


@rule("sort")
def _sort(shapes: Shapes, dimension: int, is_stable: bool, num_keys: int) -> Operation:
    def sort(*arrays: Value) -> list[Value]:
        arrays = np.broadcast_arrays(*arrays)
        axis = dimension - shapes.rank
        order = np.lexsort(arrays[:num_keys][::-1], axis)
        return [np.take_along_axis(x, order, axis) for x in arrays]

    return sort


@rule("dot_general")
def _dot(
    shapes: Shapes,
    dimension_numbers: lax.DotDimensionNumbers,
    precision: object = None,
    preferred_element_type: object = None,
) -> Operation:
    if set(shapes.dtypes) != {shapes.dtype}:
        raise UnsupportedError
    summed, batched = dimension_numbers

    def as_matrices(side: int) -> Operation:
        shape = shapes.inputs[side]
        free = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batched[side])]
        groups = (summed[side], free) if side else (free, summed[side])
        arranged = transposed([*batched[side], *groups[0], *groups[1]])
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        merged = reshaped(len(shape), (*(shape[axis] for axis in batched[side]), *sizes))
        return lambda x: merged(arranged(x))

    left, right = as_matrices(0), as_matrices(1)
    restored = reshaped(len(batched[0]) + 2, shapes.output)
    ranks = [len(shape) for shape in shapes.inputs]
    is_plain = max(ranks) <= 2 and not batched[0] and summed == ((ranks[0] - 1,), (0,))

    def dot(a: Value, b: Value) -> Value:
        if is_plain and a.ndim + b.ndim == ranks[0] + ranks[1]:
            return a.dot(b)
        a = left(a)
        b = right(b)
        if a.shape[-1] == 1:
            return restored(a * b)
        if b.ndim == 2 < a.ndim:  # one product for all lanes
            return restored(a.reshape(-1, a.shape[-1]).dot(b).reshape(*a.shape[:-1], -1))
        return restored(a @ b)

    return dot


@rule("fft")
def _fourier(shapes: Shapes, fft_type: lax.FftType, fft_lengths: Sequence[int]) -> Operation:
    transform = getattr(np.fft, f"{lax.FftType(fft_type).name.lower()}n")
    axes = tuple(range(-len(fft_lengths), 0))
    return lambda x: transform(x, fft_lengths, axes).astype(shapes.dtype, copy=False)


@rule("qr")
def _qr(shapes: Shapes, pivoting: bool, full_matrices: bool) -> Operation:
    if pivoting:
        raise UnsupportedError
    return lambda x: list(np.linalg.qr(x, "complete" if full_matrices else "reduced"))


@rule("svd")
def _svd(shapes: Shapes, full_matrices: bool, compute_uv: bool) -> Operation:
    if not compute_uv:
        raise UnsupportedError

    def factors(x: Value) -> list[Value]:
        is_finite = np.isfinite(x).all(axis=(-2, -1), keepdims=True)
        left, values, right = np.linalg.svd(np.where(is_finite, x, 0), full_matrices)
        blank = np.where(is_finite, 0, np.nan).astype(x.dtype)
        return [values + blank[..., 0], left + blank, right + blank]

    return factors


@rule("cholesky")
def _cholesky(shapes: Shapes) -> Operation:
    def factor(x: Value) -> Value:
        try:
            return np.linalg.cholesky(x)
        except np.linalg.LinAlgError:
            return np.full_like(x, np.nan) if x.ndim == 2 else np.stack([*map(factor, x)])

    return factor


@rule("triangular_solve")
def _triangular_solve(
    shapes: Shapes,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Operation:
    if not left_side or unit_diagonal or shapes.dtype.kind != "f":
        raise UnsupportedError
    size = shapes.inputs[0][-1]
    forwards = lower != transpose_a

    def solve(triangle: Value, right: Value) -> Value:
        triangle = triangle.mT if transpose_a else triangle
        result = _own_copy(right, lanes_of((triangle, right), shapes.inputs), shapes)
        for i in range(size)[:: 1 if forwards else -1]:
            row = slice(i, i + 1)
            rest = slice(i + 1, size) if forwards else slice(i)
            result[..., row, :] /= triangle[..., row, row]
            if i != (size - 1 if forwards else 0):
                result[..., rest, :] -= triangle[..., rest, row] * result[..., row, :]
        return result

    return solve


# Jaxel's own keys, whose two words are held as one


def _words(key: Value) -> tuple[Value, Value]:
    return (key >> np.uint64(32)).astype(np.uint32), key.astype(np.uint32)


def _key(high: Value, low: Value) -> Value:
    return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)


def _counted(shape: tuple[int, ...]) -> Callable[[Value], tuple[Value, Value]]:
    counts = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return lambda key: threefry(_words(key[..., *[None] * len(shape)]), counts)


def wrapped_key(words: Value) -> Value:
    return _key(words[..., 0], words[..., 1])


def unwrapped_key(key: Value) -> Value:
    return np.stack(_words(key), axis=-1)


@rule("random_wrap")
def _wrap(shapes: Shapes, impl: object) -> Operation:
    return wrapped_key


@rule("random_unwrap")
def _unwrap(shapes: Shapes) -> Operation:
    return unwrapped_key


def _fold_in(key: Value, number: Value) -> Value:
    return _key(*threefry(_words(key), number.astype(np.uint32)))


def _split_key(shapes: Shapes, shape: tuple[int, ...]) -> Operation:
    encrypted = _counted(shape)
    return lambda key: _key(*encrypted(key))


def _bits(
    shapes: Shapes, bit_width: int, shape: tuple[int, ...], num_streams: int = 1
) -> Operation:
    if (bit_width, num_streams) != (32, 1):
        raise UnsupportedError
    encrypted = _counted(shape)
    return lambda key: operator.xor(*encrypted(key))


KEY_RULES: dict[str, Callable[..., Operation]] = {
    "random_fold_in": _elementwise(_fold_in),
    "random_split": _split_key,
    "random_bits": _bits,
}
