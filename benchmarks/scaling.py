"""Time and extra peak memory a cell of the guaranteed bound, on meshes ten times apart in size."""

import ctypes
import functools
import gc
import re
import sys
from collections.abc import Callable
from pathlib import Path

import harness

import numpy as np

from dolfinx_recovery import guaranteed_estimate

MEMORY = {(2, 2): 600, (3, 2): 2000}  # the most bytes a cell that we accept
LIBC = ctypes.CDLL(None)


def kilobytes(field: str) -> int:
    """One of Linux's measures of this process's memory."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def extra_peak(call: Callable[[], object]) -> int:
    """The bytes by which a call raises the resident memory."""
    gc.collect()
    LIBC.malloc_trim(0)  # or the call would reuse what the solver has freed
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = kilobytes("VmRSS")
    call()
    return 1024 * (kilobytes("VmHWM") - before)


def measure(dim: int, degree: int, cells: int) -> None:
    """Print seconds, and bytes of the first call on a mesh and of a later one, all for a cell."""
    guaranteed_estimate(*harness.Poisson(harness.structured(dim, 100), degree).arguments)
    mesh = harness.structured(dim, cells)
    call = functools.partial(guaranteed_estimate, *harness.Poisson(mesh, degree).arguments)
    first = extra_peak(call)
    found = [*harness.best_times(call), first, extra_peak(call)]
    print(*np.array(found) / harness.count_cells(mesh))


def main() -> None:
    """Measure each size in a process of its own."""
    harness.report(f"{'µs a cell':>25}{'bytes, first call':>20}{'bytes, later call':>20}")
    harness.report("cells" + "   300,000 3,000,000" * 3)
    for dim, degree in harness.CASES:
        small, large = (harness.job(__file__, dim, degree, k * harness.CELLS) for k in (1, 10))
        harness.report(
            f"{dim}D P{degree}{small[0] * 1e6:10.2f}{large[0] * 1e6:10.2f}"
            + "".join(f"{small[k]:10.0f}{large[k]:10.0f}" for k in (1, 2))
            + (f" ({MEMORY[dim, degree]})" if (dim, degree) in MEMORY else "")
        )


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
