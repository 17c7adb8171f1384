"""The first call ever, calls on a small mesh, and the gain from the CPU's vector instructions."""

import functools
import os
import platform
import sys
import tempfile
import time
from pathlib import Path

import harness

import numpy as np

from dolfinx_recovery import Diffusion, GuaranteedEstimator, guaranteed_estimate, recover_gradient


def first_calls() -> None:
    """Print the seconds of a first and a repeated call, and the files that new data adds."""
    problem = harness.Poisson(harness.structured(2, 200), 2)
    call, start = functools.partial(guaranteed_estimate, *problem.arguments), time.perf_counter()
    call()
    first, cache = time.perf_counter() - start, Path(os.environ["XDG_CACHE_HOME"])
    again = harness.best_times(call)[0]

    def cached_after(mesh: object, a: float) -> int:
        other = Diffusion(mesh, degree=2, a=a, f=a)
        guaranteed_estimate(other.equation, other.solve(), other.bcs, lower=True)
        return len(list(cache.rglob("*")))

    files = cached_after(harness.structured(2, 200), 1)
    print(first, again, cached_after(harness.unstructured(2, 500), 2.5) - files)


def builds(dim: int, degree: int) -> list[float]:
    """The times of the portable kernels over those of the native ones."""
    problem = harness.Poisson(harness.structured(dim), degree)

    def with_flags(flags: str, function: object, *arguments: object) -> None:
        os.environ["CFLAGS"] = flags
        function(*arguments)

    calls = [(guaranteed_estimate, *problem.arguments), (recover_gradient, problem.uh)]
    portable = "-march=x86-64" if platform.machine() == "x86_64" else "-march=armv8-a"
    times = harness.best_times(
        *(functools.partial(with_flags, flags, *call) for call in calls for flags in (portable, ""))
    )
    return [times[0] / times[1], times[2] / times[3]]


def small_over_large() -> list[float]:
    """The time a cell on 1,300 P2 tetrahedra over that on 83,000, of a whole call and again."""
    calls, cells = [], []
    for count in (1_200, 82_000):
        mesh = harness.structured(3, count)
        arguments = harness.Poisson(mesh, 2).arguments
        calls += [functools.partial(guaranteed_estimate, *arguments)]
        calls += [GuaranteedEstimator(*arguments).estimate]
        cells += [harness.count_cells(mesh)] * 2
    times = np.divide(harness.best_times(*calls), cells)
    return (times[:2] / times[2:]).tolist()


def main() -> None:
    """The first call needs a process with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        first, again, files = harness.job(__file__, "first", XDG_CACHE_HOME=cache)
    harness.report(
        f"2D P2 on 200 cells: the first call ever takes {first:.1f} s (6), a repeated one"
    )
    harness.report(
        f"{again * 1e3:.0f} ms (30), and a new mesh and Constants compile {files:.0f} files (0).\n"
    )
    whole, again = small_over_large()
    harness.report(f"3D P2, 1,300 cells over 83,000, a cell: {whole:.1f}, again {again:.1f} (3)\n")
    harness.report("portable over native  guaranteed_estimate  recover_gradient")
    for dim, degree in harness.CASES:
        harness.report("{}D P{}{:36.2f}{:18.2f}".format(dim, degree, *builds(dim, degree)))


if __name__ == "__main__":
    first_calls() if sys.argv[1:] else main()
