"""The ways to write a problem, its conditions, and what is refused."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad

from dolfinx_recovery import goal_estimate
from dolfinx_recovery._base.solvers.assembled import DIRECT
from dolfinx_recovery._base.solvers.newton import solve_by_tangents
from support import any_forms, meshes
from support.any_forms import assert_sharp, dissipation, dx, square


def assert_same(found, expected, tolerance=1e-7):
    assert found.correction == pytest.approx(expected.correction, rel=tolerance)
    values = meshes.cell_values(expected.indicators)
    gaps = meshes.cell_values(found.indicators) - values
    assert np.abs(gaps).max() < 100 * tolerance * values.max()


@pytest.mark.parallel
def test_the_estimate_is_the_same_on_any_ranks(ghost_mode):
    found = []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        problem = any_forms.flow(square(6, comm=comm, ghost_mode=ghost_mode, idle=1), 20)
        found.append(goal_estimate(*problem[:3], goal=dissipation(problem.uh) * dx))
    assert_same(*found)


def test_blocks_and_parts_give_what_the_mixed_space_does():
    problem = any_forms.flow(square(6), 20)
    expected = goal_estimate(*problem[:3], goal=dissipation(problem.uh) * dx)
    assert_same(goal_estimate(*problem[:3], goal=grad(problem.uh.sub(0)) ** 2 * dx), expected)
    equation, uh, bcs = any_forms.in_blocks(problem, 20)
    assert_same(goal_estimate(equation, uh, bcs, goal=grad(uh[0]) ** 2 * dx), expected)
    with pytest.raises(ValueError, match="one Function for each block"):
        goal_estimate(equation, uh[:1], bcs, goal=grad(uh[0]) ** 2 * dx)
    with pytest.raises(ValueError, match="not a collapsed copy"):
        goal_estimate(*problem[:3], goal=grad(uh[0]) ** 2 * dx)


def test_a_goal_that_feels_the_pressures_level_keeps_its_mean():
    problem = any_forms.flow(square(), 20)
    x = ufl.SpatialCoordinate(problem.uh.function_space.mesh)
    assert "same mean" in assert_sharp(problem, lambda w: w[2] * x[0] ** 4).reasons[-2]


def test_a_pinned_pressure_gives_what_a_free_one_does():
    problem = any_forms.flow(square(6), 20)
    wh, part = problem.uh, problem.uh.function_space.sub(1)
    corner = dolfinx.mesh.locate_entities(part.mesh, 0, lambda x: x[0] + x[1] < 1e-9)
    part.mesh.topology.create_connectivity(0, 2)
    dofs = fem.locate_dofs_topological(part, 0, corner)
    bcs, goal = [*problem.bcs, fem.dirichletbc(wh, [dofs, dofs], part)], dissipation(wh) * dx
    expected = goal_estimate(*problem[:3], goal=goal)
    assert_same(goal_estimate(problem.equation, wh, bcs, goal=goal), expected, 1e-5)


def test_the_error_of_the_boundary_values_counts_if_they_are_given():
    """The boundary values are a Function, so the problem without them has another solution."""
    mesh = square()
    x, (uh, v) = ufl.SpatialCoordinate(mesh), any_forms.unknown(mesh, ("Lagrange", 1))
    exact, bcs = ufl.sqrt(1 + ufl.exp(x[0]) * ufl.cos(x[1])), [any_forms.walls(uh)]
    uh.interpolate(lambda x: np.sqrt(1 + np.exp(x[0]) * np.cos(x[1])))
    bcs[0].g.x.array[:] = uh.x.array
    problem = any_forms.solved(ufl.inner(uh * grad(uh), grad(v)) * dx, uh, bcs, exact)
    assert_sharp(problem, lambda u: u, dirichlet_data=exact)
    with pytest.raises(AssertionError):
        assert_sharp(problem, lambda u: u)


@pytest.mark.parallel
def test_an_unconverged_solution_and_a_failed_solve_are_told():
    problem = any_forms.nonlinear_diffusion(square())
    goal = grad(problem.uh) ** 2 * dx
    options = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 2}
    with pytest.raises(RuntimeError, match="petsc_options"):
        goal_estimate(*problem[:3], goal=goal, petsc_options=options)
    problem.uh.x.array[:] *= 0.9
    with pytest.warns(UserWarning, match="algebraic"):
        assert_sharp(problem, lambda u: grad(u) ** 2)


def test_a_solver_that_does_not_pivot_serves_a_saddle_point():
    problem = any_forms.flow(square(6), 20)
    arguments = {"goal": dissipation(problem.uh) * dx}
    found = goal_estimate(*problem[:3], **arguments, petsc_options=DIRECT["petsc"])
    assert_same(found, goal_estimate(*problem[:3], **arguments), 1e-5)


def test_a_fold_that_only_the_mesh_has_passed_is_named():
    """Bratu's problem has no solution beyond 6.808, but its P1 equations on this mesh have one."""
    uh, v = any_forms.unknown(mesh := square(4), ("Lagrange", 1))
    F = ufl.inner(grad(uh), grad(v)) - fem.Constant(mesh, 7.3) * ufl.inner(ufl.exp(uh), v)
    solve_by_tangents([F * dx], uh, bcs := [any_forms.walls(uh)])
    assert "bifurcation" in goal_estimate(F * dx == 0, uh, bcs, goal=uh * dx).reasons[-2]
