"""The results on all ranks together are those of one rank alone."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, goal_estimate, guaranteed_estimate
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes
from support.problems import Manufactured, all_three, kim

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore:most of the error is algebraic"),
]
COMMUNICATORS = (MPI.COMM_SELF, MPI.COMM_WORLD)


def assert_same(alone, together):
    assert together.guaranteed == alone.guaranteed
    assert together.total == pytest.approx(alone.total, rel=1e-9)
    assert (together.lower or 0) == pytest.approx(alone.lower or 0, rel=1e-9)
    assert len(set(MPI.COMM_WORLD.allgather((together.total, *together.parts.values())))) == 1
    found, expected = (meshes.cell_values(e.indicators) for e in (together, alone))
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def alone_and_together(run, cell, n, ghost_mode, idle):
    """On one rank, the mesh is built twice in different orders, which must not matter either."""
    rng = np.random.default_rng(0)
    points, cells = meshes.renumbered(*meshes.distorted(*meshes.grid(cell, n), 0.2 / n, rng), rng)
    order = rng.permutation(len(points))
    alone = run(meshes.build(points[order], np.argsort(order)[cells], MPI.COMM_SELF))
    return alone, run(meshes.build(points, cells, ghost_mode=ghost_mode, idle=idle))


def mixed(mesh):
    problem = Manufactured(mesh, 2, kim, c=1, kinds=all_three)
    return guaranteed_estimate(*problem.arguments, dirichlet_data=problem.exact, lower=True)


def stiff(mesh):
    problem = Manufactured(mesh, 2, kim, c=1e5, alpha=1e5, kinds=all_three)
    return guaranteed_estimate(*problem.arguments, lower=True)


def inexact(mesh):
    problem = Manufactured(mesh, 2, kim, kinds=all_three)
    problem.perturb(1e-2, np.random.default_rng(0))
    return guaranteed_estimate(*problem.arguments, space="BDM")


def strong_and_anisotropic(mesh):
    c = 1e4 * ufl.SpatialCoordinate(mesh)[0] ** 2
    problem = Diffusion(mesh, degree=1, a=np.diag([100.0, 1.0]), c=c, f=1)
    return guaranteed_estimate(problem.equation, problem.solve(), problem.bcs)


def layered(mesh):
    a = fem.Constant(mesh, np.diag([100.0, 1, 1]))
    return guaranteed_estimate(*Manufactured(mesh, 1, kim, a=a, kinds=all_three).arguments)


def junction(mesh):
    """Singular where the held part of a side ends."""
    problem = Manufactured(mesh, 2, kim, kinds=lambda x: 1 + ((x[0] > 1e-9) | (x[1] > 0.5)))
    load = ufl.TestFunction(problem.space) * ufl.dx
    bcs = [fem.dirichletbc(0.0, problem.bcs[0].dof_indices()[0], problem.space)]
    uh = solve_forms(problem.lhs, load, bcs, None, "u")
    estimate = guaranteed_estimate(problem.lhs == load, uh, bcs, lower=True)
    assert estimate.total < 1.25 * estimate.lower
    return estimate


def goal(mesh):
    problem = Manufactured(mesh, 2, kim, c=1, kinds=all_three)
    return goal_estimate(*problem.arguments, goal=problem.uh * ufl.dx)


@pytest.mark.parametrize(
    ("run", "cell", "n", "idle"),
    [
        (mixed, "triangle", 6, 0),
        (mixed, "tetrahedron", 2, 1),
        (mixed, "hexahedron", 2, 0),
        (stiff, "triangle", 4, 0),
        (inexact, "triangle", 6, 1),
        (strong_and_anisotropic, "quadrilateral", 5, 0),
        (layered, "tetrahedron", 2, 1),
        (junction, "triangle", 6, 1),
        (goal, "triangle", 1, 0),
    ],
)
def test_partition_does_not_matter(run, cell, n, idle, ghost_mode):
    assert_same(*alone_and_together(run, cell, n, ghost_mode, idle))


def test_partition_of_curved_cells_does_not_matter():
    problems = (Diffusion(meshes.disc(1, comm=comm), degree=2, f=1) for comm in COMMUNICATORS)
    assert_same(*(guaranteed_estimate(p.equation, p.solve(), p.bcs) for p in problems))


def test_electrode_and_floating_piece_across_ranks(ghost_mode):
    def run(comm):
        grid = meshes.keep(*meshes.simplices(6, 6), lambda x: x[1] * 6 // 1 != 3)
        mesh = meshes.build(*grid, comm, ghost_mode)
        x = ufl.SpatialCoordinate(mesh)
        problem = Diffusion(mesh, degree=2, f=x[0] - 0.5, dirichlet={})
        uh = fem.Function(problem.equation.lhs.arguments()[0].ufl_function_space())
        uh.interpolate(lambda x: (x[0] - 0.5) * np.cos(x[1]))
        dofs = fem.locate_dofs_geometrical(
            uh.function_space, lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.51)
        )
        bc = fem.dirichletbc(0.0, dofs, uh.function_space)
        return guaranteed_estimate(problem.equation, uh, [bc])

    alone = run(MPI.COMM_SELF)
    assert alone.guaranteed
    assert_same(alone, run(MPI.COMM_WORLD))


def test_stale_ghosts_do_not_matter_and_are_left_alone():
    problem = Manufactured(meshes.build(*meshes.simplices(4, 4)), 2, kim, c=1)
    expected = guaranteed_estimate(*problem.arguments)
    ghosts = problem.uh.x.array[problem.space.dofmap.index_map.size_local :]
    ghosts[:] = 7
    assert_same(expected, guaranteed_estimate(*problem.arguments))
    assert np.all(ghosts == 7)


def test_each_half_of_the_ranks_can_work_alone():
    half = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank % 2)
    totals = [
        guaranteed_estimate(
            *Manufactured(meshes.build(*meshes.simplices(4, 4), comm), 2, kim, c=1).arguments
        ).total
        for comm in (half, MPI.COMM_SELF)
    ]
    half.Free()
    assert totals[0] == pytest.approx(totals[1], rel=1e-9)
