"""Count the bytes, launches and waits in the text of a program that XLA has optimised for a GPU."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

_FREE = ("parameter", "constant", "get-tuple-element", "tuple", "bitcast", "opt-barrier")
_PARTIAL_READS = ("slice", "dynamic-slice", "gather")
_UPDATES = {"dynamic-update-slice": 1, "scatter": -1}  # in place, by the operand with the new part
_LINE = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z\-]+)\((.*?)\)(,.*)?$", re.M)
_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.M | re.S)
_NAME = re.compile(r"%([\w.\-]+)")

Turns = Mapping[str, float]  # of each loop's body, by the name that `gpu_compiler` gave it


class Costs(NamedTuple):
    bytes: float = 0  # that kernels read and write
    launches: float = 0
    waits: float = 0  # for the host to read the condition of a loop or a branch

    def plus(self, other: "Costs", times: float = 1) -> "Costs":
        return Costs(*(a + times * b for a, b in zip(self, other, strict=True)))


class Part(NamedTuple):
    """The whole program, a loop's body or condition, or a branch; without the parts inside it."""

    name: str
    times: float
    costs: Costs  # of running it once


class _Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def bytes(self) -> int:
        arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(","))))
            for bits, sizes in arrays
        )

    def called(self, attribute: str) -> list[str]:
        return _NAME.findall(re.search(attribute + r"=(\{[^}]*\}|\S+)", self.attributes)[1])


class Program:
    """A kernel is charged once for each array, or slice of one, that it reads or writes."""

    def __init__(self, text: str) -> None:
        self._entry = re.search(r"^ENTRY %(\S+) ", text, re.M)[1]
        self._computations = {
            name: {
                own: _Instruction(own, shape, kind, _NAME.findall(operands), attributes)
                for own, shape, kind, operands, attributes in _LINE.findall(body)
            }
            for name, body in _COMPUTATION.findall(text)
        }

    def parts(self, turns: Turns, runs: float = 1) -> list[Part]:
        """For so many runs, in all of which together each loop took so many turns."""
        return list(self._parts(self._entry, "", runs, turns))

    def costs(self, turns: Turns, runs: float = 1) -> Costs:
        total = Costs()
        for part in self.parts(turns, runs):
            total = total.plus(part.costs, part.times)
        return total

    def _parts(
        self, computation: str, name: str, times: float, turns: Turns, waits: int = 0
    ) -> Iterator[Part]:
        instructions = self._computations[computation]
        costs = Costs(waits=waits)
        for one in instructions.values():
            inner = ["", *re.findall(r"loop_(\w+)", one.attributes)][-1]
            if one.kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', one.attributes)
                if not known and inner in ("", name):
                    raise ValueError(f"nothing says how long this loop runs: {one.attributes}")
                count = times * int(known[1]) if known else turns.get(inner, 0)
                yield from self._parts(one.called("body")[0], inner, count, turns)
                if not known:
                    test = one.called("condition")[0]
                    yield from self._parts(test, inner + "?", count + times, turns, waits=1)
            elif one.kind == "conditional":
                costs = costs.plus(Costs(waits=1))
                for i, branch in enumerate(one.called("branch_computations")):
                    label = f"{inner}b{i}"
                    yield from self._parts(branch, label, turns.get(label, 0), turns)
            elif one.kind == "call":
                yield from self._parts(one.called("to_apply")[0], name, times, turns)
            elif one.kind not in _FREE and not one.kind.endswith("-done"):
                costs = costs.plus(Costs(self._moved(one, instructions), 1))
        yield Part(name, times, costs)

    def _moved(self, kernel: _Instruction, beside: dict[str, _Instruction]) -> int:
        if kernel.kind == "custom-call":  # the last of its results is the library's own room
            kernel = kernel._replace(shape=re.sub(r"[su]8\[\d+\]", "", kernel.shape))
        if kernel.kind in _PARTIAL_READS:
            return 2 * kernel.bytes
        if kernel.kind != "fusion":
            return kernel.bytes + sum(beside[x].bytes for x in set(kernel.operands))
        inside = self._computations[kernel.called("calls")[0]]

        def read(array: _Instruction) -> int:
            users = [one for one in inside.values() if array.name in one.operands]
            return min(array.bytes, sum(needed(array, user) for user in users))

        def needed(array: _Instruction, user: _Instruction) -> int:
            is_source = user.operands[0] == array.name
            if user.kind == "bitcast":
                return read(user) or user.bytes
            if is_source and user.kind in _PARTIAL_READS:
                return user.bytes
            return 0 if is_source and user.kind in _UPDATES else array.bytes

        written = kernel.bytes
        for one in inside.values():
            if one.kind in _UPDATES and one.bytes <= written:
                written += inside[one.operands[_UPDATES[one.kind]]].bytes - one.bytes
        return written + sum(read(one) for one in inside.values() if one.kind == "parameter")
