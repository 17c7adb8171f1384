"""`solve_to_tolerance` against `adapt` of a hand-written solver; its memory, with --memory."""

import resource
import sys

import harness
from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_recovery import adapt, guaranteed_estimate, solve_to_tolerance

OPTIONS = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}
if not dolfinx.__version__.startswith("0.9."):
    OPTIONS["petsc_options_prefix"] = "by_hand_"


def cube(dim: int, n: int) -> dolfinx.mesh.Mesh:
    """The unit square or cube, with n cells a side."""
    make = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    return make(MPI.COMM_WORLD, *[n] * dim)


def pose(mesh: dolfinx.mesh.Mesh, degree: int) -> tuple:
    """Heat in two materials, with half of one side held."""
    V, dim = fem.functionspace(mesh, ("Lagrange", degree)), mesh.topology.dim
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(lambda x: 1 + 9 * (x[0] > 0.5))
    held = dolfinx.mesh.locate_entities_boundary(
        mesh, dim - 1, lambda x: np.isclose(x[0], 0) & (x[1] < 0.5 + 1e-12)
    )
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, held), V)]
    return k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx == v * ufl.dx, fem.Function(V), bcs


def compare(dim: int, degree: int, max_cells: int) -> None:
    """Time both loops, from a coarse mesh."""
    mesh, cells = cube(dim, 4), set()

    def solve(mesh: dolfinx.mesh.Mesh) -> tuple:
        equation, _, bcs = pose(mesh, degree)
        uh = LinearProblem(equation.lhs, equation.rhs, bcs=bcs, **OPTIONS).solve()
        return uh, guaranteed_estimate(equation, uh, bcs)

    limits = {"max_cells": max_cells, "progress": False}
    by_hand, ours = harness.best_times(
        lambda: cells.add(adapt(solve, mesh, **limits).history[-1].cells),
        lambda: cells.add(solve_to_tolerance(*pose(mesh, degree), **limits).history[-1].cells),
        repeats=2,
    )
    harness.report(
        f"{dim}D P{degree} {sorted(cells)!s:>16} {by_hand:>8.2f} s {ours / by_hand:>9.2f}"
    )


def memory(degree: int) -> None:
    """Two steps, of which the second has over a million unknowns."""
    result = solve_to_tolerance(*pose(cube(3, 100 // degree), degree), max_steps=2, progress=True)
    unknowns = result.solution.function_space.dofmap.index_map.size_global
    peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    harness.report(f"3D P{degree}: {unknowns:,} unknowns in {peak:.1f} GB (target: at most 8)")


if __name__ == "__main__":
    if "--memory" in sys.argv:
        for degree in (2, 1):  # the smaller first, since a process has one peak
            memory(degree)
    else:
        harness.report(
            "            last cells    by hand  one line, over that (target: at most 1.2)"
        )
        for case in [(2, 1, 3_000), (2, 1, 50_000), (2, 2, 20_000), (3, 1, 30_000)]:
            compare(*case)
