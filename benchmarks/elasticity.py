"""The bound for elasticity: its sharpness, and its time over those of assembly and the solve."""

import functools
import sys
import time
from pathlib import Path

import harness

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from dolfinx_recovery import GuaranteedEstimator, guaranteed_estimate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import meshes
from support.elasticity import Benchmark, Elastic, bubble, held, hooke, lame, strain, vector_space

CELLS = 100_000
TARGETS = {2: 2.5, 3: 4.0}  # the ratio of a whole call to assembly that we aim for


class Block:
    """A square or cube that is clamped at x = 0 and carries its weight, solved by multigrid."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, degree: int) -> None:
        space, dim = vector_space(mesh, degree), mesh.topology.dim
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a = ufl.inner(hooke(*lame(mesh, 0.3))(strain(u)), strain(v)) * ufl.dx
        L = ufl.inner(fem.Constant(mesh, -np.eye(dim)[-1]), v) * ufl.dx
        wall = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 1e-9)
        self._forms, bcs = (fem.form(a), fem.form(L)), [held(space, wall)]
        options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13}
        problem = petsc.LinearProblem(
            a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="block_"
        )
        problem.A.setNearNullSpace(rigid_motions(space))
        start = time.perf_counter()
        self.arguments = (a == L, problem.solve(), bcs)
        self.solve_time = time.perf_counter() - start

    assemble = harness.Poisson.assemble


def rigid_motions(space: fem.FunctionSpace) -> petsc.PETSc.NullSpace:
    """What multigrid needs to know of elasticity."""
    dim = space.mesh.topology.dim
    x, axes = space.tabulate_dof_coordinates(), np.eye(3)
    fields = [0 * x + axis for axis in axes[:dim]]
    fields += [np.cross(axis, x) for axis in axes[2 * (dim == 2) :]]
    vectors = [la.vector(space.dofmap.index_map, dim) for _ in fields]
    for vector, field in zip(vectors, fields, strict=True):
        vector.array[:] = field[:, :dim].ravel()
    la.orthonormalize(vectors)
    return petsc.PETSc.NullSpace().create(vectors=[vector.petsc_vec.copy() for vector in vectors])


def times() -> None:
    """Print one row for each mesh and degree, with the target in brackets."""
    harness.report(
        f"{'':19}{'assembly':>9}{'whole call':>12}{'again':>12}{'solve':>12}\n"
        f"{'':19}{'µs a cell':>9}{'/ assembly':>12}{'/ assembly':>12}{'/ assembly':>12}"
    )
    for dim, degree in harness.CASES:
        for make in (harness.structured, harness.unstructured):
            mesh = make(dim, CELLS)
            block = Block(mesh, degree)
            assembly, whole, again = harness.best_times(
                block.assemble,
                functools.partial(guaranteed_estimate, *block.arguments),
                GuaranteedEstimator(*block.arguments).estimate,
                repeats=2,
            )
            harness.report(
                f"{dim}D P{degree} {make.__name__:<13}"
                f"{assembly / harness.count_cells(mesh) * 1e6:9.2f}"
                f"{whole / assembly:8.2f} ({TARGETS[dim]}){again / assembly:12.2f}"
                f"{block.solve_time / assembly:12.1f}"
            )


def sharpness() -> None:
    """Print the upper and the lower bound over the true error, for degrees 1 and 2."""
    square, rng = meshes.simplices(32, 32), np.random.default_rng(0)
    grids = {
        "smooth, 32 x 32": square,
        "smooth, jittered": meshes.distorted(*square, 0.25 / 32, rng),
        "smooth, 8^3 x 6": meshes.simplices(8, 8, 8),
    }
    problems = {
        name: functools.partial(Elastic, meshes.build(*grid), exact=bubble)
        for name, grid in grids.items()
    }
    for name, n in (("cantilever", 16), ("Cook", 32), ("rubber Cook", 16)):
        problems[f"{name}, n = {n}"] = functools.partial(Benchmark, name, n)
    harness.report(f"{'':22}{'P1':>7}{'lower':>7}{'P2':>7}{'lower':>7}")
    for name, make in problems.items():
        row = f"{name:<22}"
        for problem in map(make, (1, 2)):
            estimate, error = guaranteed_estimate(*problem.arguments, lower=True), problem.error()
            row += f"{estimate.total / error:7.3f}{estimate.lower / error:7.3f}"
        harness.report(row)


if __name__ == "__main__":
    sharpness()
    times()
