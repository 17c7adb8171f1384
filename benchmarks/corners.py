"""What the sharper bounds at a corner and in anisotropic tetrahedra cost."""

import functools
from typing import Any
from unittest import mock

import harness
from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_recovery import Diffusion, guaranteed_estimate
from dolfinx_recovery.bounds.diffusion import family

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}


def l_shape(n: int) -> dolfinx.mesh.Mesh:
    """Three unit squares, each of ``n`` by ``n`` cut into triangles."""
    square = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (2 * n, 2 * n))
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = dolfinx.mesh.compute_midpoints(square, 2, cells).T
    return dolfinx.mesh.create_submesh(square, 2, cells[(x < 0) | (y > 0)])[0]


def without_corners(*arguments: Any, **options: Any) -> None:
    """The same call, but for the singular functions."""
    with mock.patch.object(family, "sharpen_at_corners", lambda *_: None):
        guaranteed_estimate(*arguments, **options)


def main() -> None:
    """Print the time with each measure over that without it."""
    for n in (16, 224):
        mesh = l_shape(n)
        for degree in (1, 2):
            problem = Diffusion(mesh, degree=degree, f=1)
            arguments = (problem.equation, problem.solve(petsc_options=MULTIGRID), problem.bcs)
            calls = [
                functools.partial(call, *arguments, lower=lower)
                for lower in (False, True)
                for call in (guaranteed_estimate, without_corners)
            ]
            times = harness.best_times(*calls, repeats=30 if n == 16 else 5)
            harness.report(
                f"L-shape, P{degree}, {harness.count_cells(mesh):,} cells: "
                f"{times[0] / times[1]:.2f}, and with lower=True {times[2] / times[3]:.2f}"
            )
    for cells in (10_000, 300_000):
        mesh, calls = harness.structured(3, cells), []
        for a in (np.diag([1000.0, 1, 1]), np.eye(3)):
            problem = Diffusion(mesh, a=dolfinx.fem.Constant(mesh, a), f=1)
            arguments = (problem.equation, problem.solve(petsc_options=MULTIGRID), problem.bcs)
            calls.append(functools.partial(guaranteed_estimate, *arguments))
        layered, plain = harness.best_times(*calls, repeats=2)
        harness.report(
            f"1000 : 1 over 1 : 1, P1, {harness.count_cells(mesh):,} tetrahedra: "
            f"{layered / plain:.1f}"
        )


if __name__ == "__main__":
    main()
