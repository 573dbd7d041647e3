"""How the engine scales with cores and replications, what checkpoints cost, and peak memory."""

from benchmarking import in_fresh_process

TABLE = """
import tempfile
def seconds(count, **options):
    methods = [jaxel.BEL(b=b) for b in (0.08, 0.1, 0.15, 0.2)]
    run = lambda: jaxel.critical_table(methods, 2, replications=count, progress=False, **options)
    return benchmarking.timed(run)[0]
seconds(1000)
"""
CHECKPOINTS = """
def saved():
    with tempfile.TemporaryDirectory() as folder:
        return seconds(50_000, checkpoint=folder)
print(*np.min([(seconds(50_000), saved()) for _ in range(5)], axis=0))
"""
FIGURE = """
methods = [jaxel.BEL(b=1 / L) for L in [*range(2, 21), 30, 40, 50]]
print(jaxel.bound_table(methods, [5, 10, 15, 20, 50], 5000, replications=64).failures.sum())
"""

if __name__ == "__main__":
    (one,), _ = in_fresh_process(TABLE + "print(min(seconds(100_000) for _ in range(2)))", 1)
    (two,), small = in_fresh_process(TABLE + "print(min(seconds(100_000) for _ in range(2)))", 2)
    print(f"two cores: {one / two:.2f} times one")
    (plain, saved), _ = in_fresh_process(TABLE + CHECKPOINTS, 2)
    print(f"checkpoints: {saved / plain - 1:+.1%}")
    (long,), large = in_fresh_process(TABLE + "print(seconds(1_000_000))", 2)
    print(f"ten times the replications: {long / two:.1f} times as long")
    print(f"peak memory: {small:.0f} MB for 100,000 and {large:.0f} MB for a million")
    (failures,), peak = in_fresh_process(FIGURE, 2)
    print(f"bounds at n = 5,000 up to k = 50: {peak:.0f} MB, {failures:.0f} undecided")
