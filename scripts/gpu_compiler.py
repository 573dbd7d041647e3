"""Compile for a GPU that is absent, with names on the loops so that their costs can be found.

JAX's CUDA plugin carries descriptions of some cards, and compiles for them without a driver.
A JAX that finds it looks for a GPU, so it has an environment of its own: `scripts/run
--gpu-compiler`. Run this file there to see which cards it describes.
"""

import functools
import itertools
import mmap
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.experimental import topologies
from jax.extend.core import Literal

from jaxel import _numerics as numerics


class Card(NamedTuple):
    description: str  # the plugin's name for it
    memory: float  # bytes
    bandwidth: float  # bytes a second, from the maker's data sheet

    def memory_stats(self) -> dict[str, int]:
        """As a device gives them. JAX takes three quarters of a card."""
        return {"bytes_limit": int(0.75 * self.memory)}


CARDS = {
    "H100": Card("NVIDIA H100 80GB HBM3", 80e9, 3.35e12),
    "A6000": Card("NVIDIA RTX A6000", 48e9, 0.768e12),
}


def plugin() -> Path | None:
    """The file of the CUDA plugin, if it is installed."""
    files = (Path(folder, "jax_plugins/xla_cuda13/xla_cuda_plugin.so") for folder in sys.path)
    return next(filter(Path.exists, files), None)


def description_of(card: Card, library: Path | None) -> str:
    """The plugin's text on a card. XLA would abort the process if it were given any other."""
    cure = "use `scripts/run --gpu-compiler`, whose plugin does"
    if library is None:
        raise SystemExit(f"no CUDA plugin is installed to describe the {card.description}; {cure}")
    with library.open("rb") as file:
        content = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
    inside = content.find(f'device_description_str: "{card.description}"'.encode())
    if inside < 0:
        raise SystemExit(
            f"the CUDA plugin of JAX {jax.__version__} does not describe the {card.description}; "
            + cure
        )
    return content[content.rfind(b"\0", 0, inside) + 1 : content.find(b"\0", inside)].decode()


@functools.cache
def _device(card: Card) -> Any:
    text = description_of(card, plugin())
    return topologies.get_topology_desc("", "cuda", target_config=text, topology="1x1x1").devices[0]


def compiled_for(card: Card, jaxpr: Any) -> jax.stages.Compiled:
    """The program for a card. Its loops are named x0, x1 and so on, and those inside x0 x0x0."""
    sharding = jax.sharding.make_single_device_sharding(_device(card))
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) for x in jaxpr.in_avals]
    lowered = jax.jit(functools.partial(_marked, jaxpr, "")).lower(*shapes)
    return numerics.compiled_safely(lowered.compile, None)


def _marked(closed: Any, path: str, *arguments: Any) -> list:
    """Evaluate a jaxpr. A loop's name is its place among the loops, whatever their shapes."""
    return _evaluated(closed, (f"{path}x{i}" for i in itertools.count()), *arguments)


def _evaluated(closed: Any, names: Iterator[str], *arguments: Any) -> list:
    jaxpr = getattr(closed, "jaxpr", closed)
    inputs = [*getattr(closed, "consts", ()), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variables: list) -> list:
        return [x.val if isinstance(x, Literal) else values[x] for x in variables]

    for equation in jaxpr.eqns:
        results = _applied(equation, read(equation.invars), names)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _applied(equation: Any, inputs: list, names: Iterator[str]) -> list:
    kind = equation.primitive.name
    parameters = equation.params

    def part(jaxpr: Any, name: str) -> Callable[..., list]:
        return functools.partial(_marked, jaxpr, name)

    if kind in ("jit", "closed_call", "custom_jvp_call", "custom_vmap_call"):
        inner = next(parameters[x] for x in ("jaxpr", "call_jaxpr", "call") if x in parameters)
        return _evaluated(inner, names, *inputs)
    if kind == "cond" and (platforms := parameters.get("branches_platforms")):
        return _evaluated(parameters["branches"][platforms.index(None)], names, *inputs[1:])
    if kind not in ("while", "scan", "cond"):
        results = equation.primitive.bind(*inputs, **parameters)
        return results if equation.primitive.multiple_results else [results]
    name = next(names)
    with jax.named_scope(f"loop_{name}"):
        if kind == "cond":
            branches = [part(x, f"{name}b{i}") for i, x in enumerate(parameters["branches"])]
            return lax.switch(inputs[0], branches, *inputs[1:])
        body = "jaxpr" if kind == "scan" else "body_jaxpr"
        marked = jax.make_jaxpr(part(parameters[body], name))(*parameters[body].in_avals)
        return equation.primitive.bind(*inputs, **parameters | {body: marked})


if __name__ == "__main__":
    for name, card in CARDS.items():
        print(f"{name}: {_device(card).device_kind}")
