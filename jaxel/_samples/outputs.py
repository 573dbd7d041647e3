"""The numbers that a user's function returns: their names, and arguments that go with them."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxel._base.checks import fits_memory
from jaxel._numerics import PyTree

_ROW_BYTES = 2000  # that a study holds for each output


class _Place(NamedTuple):
    """Where one number lies in what a function returns."""

    keys: tuple[str, ...]  # that lead to its array
    entry: str  # within that array, such as "[0, 1]"; empty for a lone number
    shape: tuple[int, ...]  # of the array
    unordered: tuple[str, ...]  # those of the keys that belong to a dict, which JAX sorts

    @property
    def name(self) -> str:
        return (".".join(self.keys) or "value") + self.entry

    def stems(self, depth: int) -> dict[str, int]:
        """What may name it once ``depth`` keys have been given, and how many each then gives."""
        keys = self.keys or ("value",)
        stems = {".".join(keys[depth:end]): end for end in range(depth + 1, len(keys) + 1)}
        return stems | {".".join(keys[depth:]) + self.entry: len(keys), self.name: len(keys)}


def _places(
    part: PyTree, keys: tuple[str, ...] = (), unordered: tuple[str, ...] = ()
) -> Iterator[_Place]:
    if hasattr(part, "shape"):
        if jnp.issubdtype(part.dtype, jnp.complexfloating):
            raise TypeError("the function must return real numbers, got complex ones")
        indexes = [""] if part.size == 1 else [str(list(at)) for at in np.ndindex(part.shape)]
        yield from (_Place(keys, index, part.shape, unordered) for index in indexes)
        return
    is_sorted = type(part) in (dict, collections.defaultdict) and len(part) > 1
    for path, child in jax.tree.leaves_with_path(part, is_leaf=lambda x: x is not part):
        key = jax.tree_util.keystr(path, simple=True)
        yield from _places(child, (*keys, key), (*unordered, key) if is_sorted else unordered)


def output_names(returns: PyTree) -> list[str]:
    """A name for each number. ``returns`` has an array, or its shape and dtype, at each leaf."""
    count = sum(leaf.size for leaf in jax.tree.leaves(returns))
    fits_memory(f"a table of {count:,} outputs", _ROW_BYTES * count, "return fewer numbers")
    names = [place.name for place in _places(returns)]
    if not names:
        raise ValueError("the function returns no number; end it with a return statement")
    if len(set(names)) < len(names):
        ((twice, _),) = collections.Counter(names).most_common(1)
        raise ValueError(f"two outputs of the function have the name {twice!r}; rename one")
    return names


def by_output(name: str, given: object, returns: PyTree) -> dict[str, Any]:
    """An argument that is one value, a value for each output, or a dict of such by output.

    A key may name a whole array, as "beta" does for "beta[0]" and "beta[1]". The narrower key wins.
    """
    return _assigned(name, given, list(_places(returns)), 0)


def as_mapping(given: Any) -> Any:
    """A dict for a named tuple, or for a Series whose index has names. Anything else is kept."""
    if hasattr(given, "_asdict"):
        return given._asdict()
    if hasattr(given, "to_dict") and list(given.index) != list(range(len(given))):
        return given.to_dict()
    return given


def _assigned(name: str, given: Any, places: Sequence[_Place], depth: int) -> dict[str, Any]:
    names = [place.name for place in places]
    if not isinstance(given := as_mapping(given), Mapping):
        return dict(zip(names, _one_each(name, given, places), strict=True))
    by_stem = collections.defaultdict(list)
    for place in places:
        for stem in place.stems(depth):
            by_stem[stem].append(place)
    if unknown := [stem for stem in given if str(stem) not in by_stem]:
        raise ValueError(f"{name} names {unknown[0]!r}, and the outputs are: {_listed(names)}")
    values: dict[str, Any] = {}
    for stem in sorted(given, key=lambda stem: len(str(stem))):
        named = by_stem[str(stem)]
        named = [place for place in named if place.name == str(stem)] or named
        values |= _assigned(name, given[stem], named, named[0].stems(depth)[str(stem)])
    return values


def _one_each(name: str, given: object, places: Sequence[_Place]) -> list[object]:
    array = np.asarray(given, object)
    values = array.ravel().tolist()
    names = _listed([place.name for place in places])
    if len(values) not in (1, len(places)):
        raise ValueError(f"{name} needs one value, or one for each of {names}")
    if all(value == values[0] for value in values):
        return values[:1] * len(places)
    if len({place.unordered for place in places}) > 1:
        raise ValueError(
            f"JAX does not keep the order of a dict's entries, so give {name} as a dict too, by "
            f"name. The outputs are: {names}"
        )
    is_one_array = len({place.keys for place in places}) == 1
    shape = tuple(length for length in places[0].shape if length > 1)
    if is_one_array and array.squeeze().ndim > 1 and array.squeeze().shape != shape:
        raise ValueError(f"{name} has the shape {array.shape}, and its output {places[0].shape}")
    return values


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 20 else [*names[:20], "..."])
