"""The evidence behind docs/differences.md."""

import jaxel
from jaxel import BEL, PBEL, PEBEL, SelfNormalized


def show(label: str, found: jaxel.Bound | jaxel.CriticalValue, factor: float = 1) -> None:
    print(f"{label}: {factor * found.value:.4f} ± {factor * found.stderr:.4f}")


def scales() -> None:
    bel = jaxel.critical_value(BEL(b=0.2))
    show("BEL, b = 0.2, k = 1 (printed 6.72)", bel)
    show("  divided by 1 - b", bel, 1 / 0.8)
    show("PBEL, b = 0.2, c = 2, k = 1 (printed 5.09)", jaxel.critical_value(PBEL(b=0.2, c=2)))


def ceiling() -> None:
    show(
        "PBEL, b = 0.34, c = 0.01, k = 2 (printed 2.81)",
        jaxel.critical_value(PBEL(b=0.34, c=0.01), 2),
    )
    score = jaxel.critical_value(SelfNormalized(b=0.34), 2, replications=100_000)
    show("  its ceiling, c/b times the self-normalised quantile", score, 0.01 / 0.34)
    show("PEBEL, c = 2, k = 2 (printed 2.413)", jaxel.critical_value(PEBEL(c=2), 2))
    show(
        "  for 100 observations",
        jaxel.critical_value(PEBEL(c=2), 2, grid=100, replications=100_000),
    )


def blocks() -> None:
    for n in (50, 49):
        bound = jaxel.coverage_bound(BEL(block_size=25), n=n, replications=400_000)
        show(f"BEL's bound with {n - 24} blocks of 25 (printed 73.61)", bound, 100)
        bound = jaxel.coverage_bound(BEL(block_size=25), 2, n, replications=400_000)
        show("  for k = 2 (printed 37.22)", bound, 100)
    show("BEL's limiting bound at b = 1/2 (printed 81.70)", jaxel.coverage_bound(BEL(b=0.5)), 100)


if __name__ == "__main__":
    scales()
    ceiling()
    blocks()
