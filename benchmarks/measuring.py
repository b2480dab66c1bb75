"""One measurement, in a process of its own."""

import gc
import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple


class Measured(NamedTuple):
    value: float
    seconds: float
    megabytes: float  # the peak of the largest process, libraries included


def peak():
    # Unlike ru_maxrss, this does not start from the parent's peak.
    with open("/proc/self/status") as status:
        own = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1024


def _measure(make, small, work, repeats):
    work(small())  # loads the libraries
    problem, times = make(), []
    getattr(problem, "_columns", None)
    while not times or (len(times) < repeats and sum(times) < 1.5):
        gc.collect()
        began = time.perf_counter()
        value = work(problem)
        times.append(time.perf_counter() - began)
    return Measured(value, min(times), peak())


def apart(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def measure(make, small, work, repeats=9):
    """The best time of `work(make())`, after a run on `small()`. Quick work is repeated."""
    return apart(_measure, make, small, work, repeats)


def require_agreement(results, tolerance=1e-6):
    values = {name: result.value for name, result in results.items()}
    if max(values.values()) - min(values.values()) > tolerance * abs(min(values.values())):
        raise SystemExit(f"the answers differ: {values}")


def show(label, results):
    cells = (f"{name} {result.seconds:.3g} s {result.megabytes:.0f} MB" for name, result in results.items())
    print(f"  {label}: {' | '.join(cells)}", flush=True)


def show_ratio(ours, theirs, runs, target=None):
    """The geometric mean over `runs`. Of several `theirs`, the fastest counts on each."""
    pairs = [(run[ours], min((run[name] for name in theirs), key=lambda r: r.seconds)) for run in runs]
    ratio, memory = (
        statistics.geometric_mean(getattr(a, key) / getattr(b, key) for a, b in pairs)
        for key in ("seconds", "megabytes")
    )
    verdict = "" if target is None else f" (target {target}: {'met' if ratio <= target else 'MISSED'})"
    print(f"=> {ours} / {' or '.join(theirs)}: time {ratio:.3g}{verdict}, memory {memory:.2g}", flush=True)
