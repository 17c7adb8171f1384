"""The speed of the guaranteed bound on two ranks, and its messages on up to eight."""

import ctypes
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
from mpi4py import MPI

import numpy as np

from dolfinx_recovery import guaranteed_estimate
from dolfinx_recovery._base.mesh.halo import Halo


def time_calls(dim: int, degree: int, cells: int) -> None:
    """Print the seconds of assembly and of the bound."""
    problem = harness.Poisson(harness.structured(dim, cells), degree)
    call = functools.partial(guaranteed_estimate, *problem.arguments)
    harness.report("{} {}".format(*harness.best_times(problem.assemble, call, repeats=5)))


def count_messages(dim: int, cells: int) -> None:
    """Print the surface of a rank's part and the counts of messages.c, for P2."""
    mesh = harness.structured(dim, cells)
    problem = harness.Poisson(mesh, 2)
    guaranteed_estimate(*problem.arguments)
    counts = (ctypes.c_long * 6).in_dll(ctypes.CDLL(os.environ["LD_PRELOAD"]), "counts")
    counts[:] = [0] * len(counts)
    guaranteed_estimate(*problem.arguments)
    found, halo = list(counts), Halo(mesh)
    surface = np.count_nonzero(halo.neighbours[: halo.owned] >= halo.owned)
    rows = np.array(MPI.COMM_WORLD.allgather([surface, *found]))
    harness.report(" ".join(map(str, [*rows[:, :3].mean(axis=0), *rows[:, 3:].max(axis=0)])))


def main() -> None:
    """Start a job for each number of ranks."""
    harness.report("2 ranks over 1     cells  assembly  guaranteed_estimate (1.7)")
    for cells in (harness.CELLS, 4 * harness.CELLS):
        for case in harness.CASES:
            one, two = (harness.job(__file__, "time", *case, cells, ranks=n) for n in (1, 2))
            harness.report("{}D P{}{:19}{:10.2f}{:21.2f}".format(*case, cells, *one / two))

    harness.report(
        "\nP2, means a rank    cells  ranks  shared facets  messages       kB  bytes a facet"
        "  collectives  largest (bytes)  all-to-all  by rank"
    )
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "messages.so")
        source = Path(__file__).with_name("messages.c")
        subprocess.check_call([harness.beside("mpicc"), "-shared", "-fPIC", source, "-o", library])
        for dim in (2, 3):
            for cells, ranks in [(20_000, 2), (20_000, 4), (20_000, 8), (160_000, 8)]:
                job = harness.job(__file__, "count", dim, cells, ranks=ranks, LD_PRELOAD=library)
                surface, messages, size, *collectives = job
                harness.report(
                    f"{dim}D{cells:23}{ranks:7}{surface:15.0f}{messages:10.0f}{size / 1e3:9.0f}"
                    f"{size / surface:15.0f}"
                    + "{:13.0f}{:17.0f}{:12.0f}{:9.0f}".format(*collectives)
                )


if __name__ == "__main__":
    parts = {"time": time_calls, "count": count_messages}
    parts[sys.argv[1]](*map(int, sys.argv[2:])) if sys.argv[1:] else main()
