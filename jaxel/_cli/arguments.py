"""Options that several commands take, and how their text is read."""

import dataclasses
import itertools
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

import jaxel
from jaxel._base.checks import dimension, one_of
from jaxel._base.defaults import DefaultCount

if TYPE_CHECKING:
    from jaxel._methods import Method
    from jaxel.processes import Process

_MAX_VALUES = 10_000
METHODS = {
    "el": "EL",
    "bel": "BEL",
    "pbel": "PBEL",
    "ebel": "EBEL",
    "pebel": "PEBEL",
    "self-normalized": "SelfNormalized",
    "ewc": "EWC",
    "clr": "CLR",
    "newey-west": "NeweyWest",
}
CALIBRATIONS = "auto, short-memory, conservative, sieve, fixed-b, chi2"
_METHOD_OPTIONS = "b c block_size kernel bandwidth weight divergence adjust terms lags".split()  # noqa: SIM905
_SHORT = {"sn": "self-normalized", "nw": "newey-west", "neweywest": "newey-west"}

Methods = Annotated[str, Option(help=f"One or more of {', '.join(METHODS)}.")]
B = Annotated[
    str | None, Option("--b", help="Block fractions: 0.1, 1/3, a list, or start:stop:step.")
]
BlockSize = Annotated[str | None, Option(help="Block sizes, in place of --b.")]
C = Annotated[str | None, Option("--c", help="Penalties.")]
Kernel = Annotated[str | None, Option(help="bartlett, parzen or quadratic-spectral.")]
Bandwidth = Annotated[str | None, Option(help="Of the kernel, as a fraction of n.")]
Weight = Annotated[str | None, Option(help="constant, linear or cosine.")]
Terms = Annotated[str | None, Option(help="Numbers of cosines, for ewc and clr.")]
Lags = Annotated[str | None, Option(help="Numbers of lags, for newey-west.")]
Divergence = Annotated[
    str | None, Option(help="likelihood, exponential, euclidean, or a Cressie-Read index.")
]
Adjust = Annotated[bool, Option("--adjust", help="Use adjusted EL.")]
Quantile = Annotated[float | None, Option(help="Study this quantile, and not the mean.")]
K = Annotated[str, Option("--k", help="Numbers of moments.")]
Levels = Annotated[str, Option(help="Confidence levels.")]
Rho = Annotated[str | None, Option(help="AR(1) coefficients.")]
Theta = Annotated[str | None, Option(help="MA(1) coefficients.")]
Innovations = Annotated[str, Option(help="normal, t or skewed.")]
Replications = Annotated[int | None, Option(help="Monte Carlo replications.")]
FixedReplications = Annotated[int, Option(help="Monte Carlo replications.")]
Rtol = Annotated[
    float | None, Option(help="Run until stderr/value is this small; --replications is then a cap.")
]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Checkpoint = Annotated[
    Path | None, Option(metavar="DIR", help="Save progress here, and resume from it.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Precision = Annotated[str | None, Option(help="float64 or float32.")]
Format = Annotated[
    str | None, Option(help="text, csv, json or latex; by default as --output ends.")
]
Output = Annotated[Path | None, Option(metavar="FILE", help="Write here, not to standard output.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Also draw a png, pdf or svg.")]
Minutes = Annotated[float, Option(min=0, help="Leave out the rows that would end later.")]
NoCache = Annotated[bool, Option("--no-cache", help="Neither read nor write the cache folder.")]


def words(text: str) -> list[str]:
    return [word.strip().lower() for word in text.split(",")]


def numbers(option: str, text: str) -> list[Any]:
    """Read a list of numbers, fractions and inclusive ranges. Fractions keep the steps exact."""
    values: list[Any] = []
    for word in words(text):
        if word in ("auto", "inf"):
            values.append(word if word == "auto" else float(word))
            continue
        try:
            parts = [
                Fraction(part if "/" in part else repr(float(part))) for part in word.split(":")
            ]
            start, stop, step = parts if len(parts) > 2 else (parts[0], parts[-1], Fraction(1))
            count = (stop - start) // step + 1
        except (ValueError, ZeroDivisionError):
            raise ValueError(
                f"cannot read {word!r} in {option}; write a number, a list 1,2 or a range "
                "start:stop:step"
            ) from None
        if not 1 <= count <= _MAX_VALUES:
            raise ValueError(f"the range {word} in {option} must have 1 to {_MAX_VALUES:,} values")
        values += [float(start + i * step) for i in range(count)]
    return values


def _values(flag: str, text: Any) -> list[Any]:
    if flag == "--divergence":
        return [
            x for word in words(text) for x in ([word] if word.isalpha() else numbers(flag, word))
        ]
    if flag in ("--kernel", "--weight"):
        return words(text)
    return [text] if flag == "--adjust" else numbers(flag, text)


def method_options(context: Context) -> dict[str, Any]:
    """Those of a command's options that describe a method, and that the user gave."""
    given = {name: context.params.get(name) for name in _METHOD_OPTIONS}
    return {name: text for name, text in given.items() if text not in (None, False)}


def methods_from(names: str, given: dict[str, Any]) -> "list[Method]":
    """Every combination of the named methods with the options that each of them takes."""
    flags = {name: "--" + name.replace("_", "-") for name in given}
    values = {name: _values(flags[name], text) for name, text in given.items()}
    methods: list[Method] = []
    unused = set(values)
    for word in words(names):
        kind = getattr(jaxel, METHODS[one_of("--method", _SHORT.get(word, word), METHODS)])
        fields = [field.name for field in dataclasses.fields(kind) if field.name in values]
        unused -= set(fields)
        combinations = itertools.product(*(values[field] for field in fields))
        for row in itertools.islice(combinations, _MAX_VALUES + 1):
            methods.append(kind(**dict(zip(fields, row, strict=True))))
    if unused:
        raise ValueError(f"{flags[min(unused)]} does not apply to --method {names}; leave it out")
    if len(methods) > _MAX_VALUES:
        raise ValueError(f"the options make over {_MAX_VALUES:,} methods; split the table")
    return methods


def processes_from(k: str, rho: str | None, theta: str | None, innovations: str) -> "list[Process]":
    from jaxel.processes import AR, ARMA, MA

    dimensions = [dimension(value) for value in numbers("--k", k)]
    rhos = numbers("--rho", rho or "0")
    thetas = numbers("--theta", theta or "0")

    def process(k: int, ar: float, ma: float) -> "Process":
        if theta is None:
            return AR(ar, k, innovations=innovations)
        if rho is None:
            return MA(ma, k, innovations=innovations)
        return ARMA(ar, ma, k, innovations=innovations)

    return list(itertools.starmap(process, itertools.product(dimensions, rhos, thetas)))


def study_options(context: Context) -> dict[str, Any]:
    """The options that say how a study runs, by their names in Python."""
    given = context.params
    names = "replications", "rtol", "seed", "checkpoint", "precision"
    options = {name: given[name] for name in names if name in given}
    options["client"] = given["scheduler"]
    source = context.get_parameter_source("replications")
    if given["replications"] and source and source.name == "DEFAULT":  # so --rtol may go beyond it
        options["replications"] = DefaultCount(given["replications"])
    return options
