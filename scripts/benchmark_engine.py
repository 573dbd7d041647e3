"""How the engine scales with cores and replications, what is left for the host, and peak memory."""

from concurrent.futures import ThreadPoolExecutor

from benchmarking import in_fresh_process, report

TABLE = """
import tempfile, time
def seconds(count, **options):
    methods = [jaxel.BEL(b=b) for b in (0.08, 0.1, 0.15, 0.2)]
    run = lambda: jaxel.critical_table(methods, 2, replications=count, progress=False, **options)
    return benchmarking.timed(run)[0]
seconds(270_000 if LONG else 1000)
"""
LONG = "LONG = True" + TABLE
# All that is not a worker's own: the main thread, and the merging of each chunk.
SERIAL = """
from jaxel._engine.runs import executors
run, merging = executors.Threads.run, []
def spy(self, task, ranges, total, receive):
    def timed(chunk):
        start = time.thread_time()
        receive(chunk)
        merging.append(time.thread_time() - start)
    run(self, task, ranges, total, timed)
executors.Threads.run, start = spy, time.thread_time()
print(seconds(1_000_000), time.thread_time() - start + sum(merging))
"""
CHECKPOINTS = """
def saved():
    with tempfile.TemporaryDirectory() as folder:
        return seconds(50_000, checkpoint=folder)
print(*np.min([(seconds(50_000), saved()) for _ in range(3)], axis=0))
"""
SMALL = "print(jaxel.critical_table(jaxel.SelfNormalized(), grid=10, replications={}).value[0])"
FIGURE = """
methods = [jaxel.BEL(b=1 / L) for L in [*range(2, 21), 30, 40, 50]]
print(jaxel.bound_table(methods, [5, 10, 15, 20, 50], 5000, replications=64).failures.sum())
"""


def half(core: int) -> float:
    return in_fresh_process(LONG + "print(seconds(500_000))", 1, core)[0][0]


if __name__ == "__main__":
    (one, serial), _ = in_fresh_process(LONG + SERIAL, 1)
    report("serial work on the host", f"{serial / one:.2%} of one core's {one:.0f} s")
    (two,), _ = in_fresh_process(LONG + "print(seconds(1_000_000))", 2)
    with ThreadPoolExecutor(2) as pool:
        apart = max(pool.map(half, range(2)))
    report("two cores against one", f"{one / two:.2f} times; two processes give {one / apart:.2f}")
    (plain, saved), _ = in_fresh_process("LONG = False" + TABLE + CHECKPOINTS, 2)
    report("cost of checkpoints", f"{saved / plain - 1:.0%}")
    small, large = (in_fresh_process(SMALL.format(count), 2)[1] for count in (2e6, 2e7))
    report("peak memory for 2 and 20 million replications", f"{small:.0f} and {large:.0f} MB")
    (failures,), peak = in_fresh_process(FIGURE, 2)
    report(
        "peak memory for bounds at n = 5,000, to k = 50", f"{peak:.0f} MB; {failures:.0f} undecided"
    )
