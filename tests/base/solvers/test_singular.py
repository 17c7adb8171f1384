"""Solves on pieces of a mesh that nothing holds, with each of PETSc's direct solvers."""

from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, MixedDiffusion, goal_estimate
from dolfinx_recovery._base.solvers.assembled import DIRECT, MULTIGRID, solve_forms
from support import elasticity, meshes
from support.problems import DIRICHLET, NEUMANN, tag_boundary
from support.recovery import distance


@pytest.fixture(params=DIRECT)
def direct(request):
    if request.param != "petsc" and not PETSc.Sys.hasExternalPackage(request.param):
        pytest.skip(f"this PETSc has no {request.param}")
    return DIRECT[request.param]


def uneven(n):
    return meshes.distorted(*meshes.simplices(n, n), 0.3 / n, np.random.default_rng(0))


def three_squares():
    """At x = 0, 2 and 4. The first is held on its left side."""
    points, cells = uneven(3)
    points = np.vstack([points + np.array([2 * k, 0]) for k in range(3)])
    mesh = meshes.build(points, np.vstack([cells + 16 * k for k in range(3)]), idle=1)
    return mesh, tag_boundary(mesh, lambda x: np.where(x[0] < 1e-9, DIRICHLET, NEUMANN))


def parabolas(problem, options, a=1.0, **arguments):
    """u = x^2 less its mean on each free square. Then the loads are unbalanced, but not in sum."""
    mesh, tags = three_squares()
    x, k, extra = ufl.SpatialCoordinate(mesh)[0], fem.Constant(mesh, a), fem.Constant(mesh, 0.0)
    problem = problem(
        mesh,
        a=k,
        f=k * (extra * ufl.conditional(x < 3.5, 1, -1) - 2),
        dirichlet={DIRICHLET: 0},
        neumann={NEUMANN: 2 * k * x * ufl.FacetNormal(mesh)[0]},
        facet_tags=tags,
        **arguments,
    )
    solution = problem.solve(options)
    extra.value = 1e-6
    with pytest.raises(ValueError, match="do not add up to zero"):
        problem.solve(options)
    return solution, x**2 - ufl.conditional(x < 1.5, 0, ufl.conditional(x < 3.5, 19 / 3, 61 / 3))


@pytest.mark.parallel
@pytest.mark.parametrize("a", [1e-18, 1e12])
def test_each_free_piece_has_mean_zero_and_must_balance(direct, a):
    assert distance(*parabolas(Diffusion, direct, a, degree=2), degree=4) < 1e-11
    (_, uh), u = parabolas(MixedDiffusion, direct, a, degree=3)
    assert distance(uh, u, degree=4) < 1e-11


@pytest.mark.parallel
def test_multigrid_finds_the_same_solution():
    assert distance(*parabolas(Diffusion, MULTIGRID, degree=2), degree=4) < 1e-10


def test_squares_that_touch_at_a_corner_are_one_piece():
    mesh = meshes.build(*meshes.keep(*meshes.simplices(4, 4), lambda x: np.prod(x - 0.5, 0) > 0))
    x = ufl.SpatialCoordinate(mesh)
    assert abs(meshes.integrate(Diffusion(mesh, f=x[0] - 0.5, dirichlet=None).solve())) < 1e-14
    with pytest.raises(ValueError, match="no solution"):
        Diffusion(mesh, f=x[0] - 0.4, dirichlet=None).solve()


@pytest.mark.parametrize("problem", [Diffusion, MixedDiffusion])
def test_quadrature_does_not_unbalance_a_load(problem):
    mesh = meshes.build(*uneven(12))
    x, (wave, step, level) = ufl.SpatialCoordinate(mesh)[0], (c := fem.Constant(mesh, np.zeros(3)))
    f = wave * ufl.cos(np.pi * x) + step * ufl.conditional(x < 0.3, 0.7, -0.3) + level
    posed = problem(mesh, f=f, dirichlet=None)
    # The integral of u cos(pi x) is that of f cos(pi x), over pi^2.
    for c.value, first in [((1, 0, 0), 0.5), ((0, 1, 0), np.sin(0.3 * np.pi) / np.pi)]:
        uh = posed.solve() if problem is Diffusion else posed.solve()[1]
        weighted = meshes.integrate(uh * ufl.cos(np.pi * x))
        assert weighted == pytest.approx(first / np.pi**2, rel=0.02)
    for c.value in [(0, 0, 1), (1, 0, 1e-3), (0, 1, 0.1)]:
        with pytest.raises(ValueError, match="no solution"):
            posed.solve()


def test_a_weak_reaction_holds_the_level():
    uh = Diffusion(meshes.build(*uneven(4)), c=1e-9, f=1, dirichlet=None).solve()
    np.testing.assert_allclose(uh.x.array, 1e9, rtol=1e-4)


def test_with_convection_what_is_free_is_not_constant(direct):
    """Every u = x - 1 + C exp(-x) has the flux (x, 0)."""
    mesh = meshes.build(*uneven(6))
    x, tags = ufl.SpatialCoordinate(mesh)[0], tag_boundary(mesh, lambda x: NEUMANN)
    neumann = {NEUMANN: x * ufl.FacetNormal(mesh)[0]}
    problem = MixedDiffusion(mesh, degree=3, b=(1, 0), f=-1, neumann=neumann, facet_tags=tags)
    u = x - 1 + 0.5 / (1 - np.exp(-1)) * ufl.exp(-x)
    assert distance(problem.solve(direct)[1], u, degree=8) < 1e-4


def test_a_pure_neumann_goal_is_as_sharp_with_every_solver(direct):
    mesh = meshes.build(*uneven(8))
    weight = ufl.SpatialCoordinate(mesh)[0] - 0.5
    problem = Diffusion(mesh, f=weight, dirichlet=None)
    uh = problem.solve(direct)
    goal = ufl.inner(uh, weight) * ufl.dx
    estimate = goal_estimate(problem.equation, uh, goal=goal, petsc_options=direct)
    assert estimate.guaranteed and abs(estimate.value - 1 / 120) <= estimate.total
    # The dual problem is the primal one.
    assert estimate.parts["dual"] == pytest.approx(estimate.parts["primal"], rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("rollers", [False, True])
def test_a_free_body_neither_moves_nor_turns(rollers):
    mesh = meshes.build(*uneven(3))
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(mesh)
    stress, x = fem.Constant(mesh, np.array([[1.0, 2], [2, 3]])), ufl.SpatialCoordinate(mesh)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    L, bcs, exact = ufl.inner(stress * n, v) * ufl.ds, [], stress * (x - ufl.as_vector([0.5, 0.5]))
    if rollers:  # the wall x = 0 stops the turn
        dofs = fem.locate_dofs_topological(
            space.sub(0), 1, tag_boundary(mesh, lambda x: 1 * (x[0] < 1e-9)).find(1)
        )
        bcs = [fem.dirichletbc(np.float64(0), dofs, space.sub(0))]
        exact = ufl.as_vector([x[0], 4 * x[0] + 3 * x[1] - 3.5])
    assert distance(solve_forms(a, L, bcs, None, "u"), exact, degree=2) < 1e-12
    stress.value[1, 0] = 5  # a couple, and no force
    if not rollers:
        with pytest.raises(ValueError, match="no solution"):
            solve_forms(a, L, bcs, None, "u")


def test_a_matrix_that_is_singular_in_another_way_is_reported():
    """Without conduction in y, each row of cells floats, and this load heats the upper ones."""
    mesh = meshes.build(*meshes.simplices(3, 3))
    f = ufl.SpatialCoordinate(mesh)[1] - 0.5
    with pytest.raises((ValueError, RuntimeError), match=r"singular|one solution"):
        Diffusion(mesh, a=np.diag([0.7, 0]), f=f, dirichlet=None).solve()


def test_weak_springs_beside_a_roller_hold_a_body():
    """Along the roller, the springs carry the whole load, and the body hardly deforms."""
    mesh = meshes.build(*meshes.simplices(4, 4))
    space = elasticity.vector_space(mesh, 1)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx + 1e-8 * ufl.dot(u, v) * ufl.ds
    floor = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] == 0)
    uh = solve_forms(a, v[0] * ufl.dx, [elasticity.held(space, floor, axis=1)], None, "u")
    assert meshes.integrate(uh[0]) == pytest.approx(1 / 4e-8, rel=1e-5)
