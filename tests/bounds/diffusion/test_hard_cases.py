"""The bounds stay sharp under strong reaction and anisotropy, and on boxes and curved cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, grad

from dolfinx_recovery import Diffusion, guaranteed_estimate
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes
from support.problems import ROBIN, Manufactured, kim, sines

REACTIONS = 10.0 ** np.arange(11)


def bound(problem, **options):
    estimate = guaranteed_estimate(*problem.arguments, **options)
    assert estimate.guaranteed
    return estimate


@pytest.mark.parametrize("degree", [1, 2])
def test_lower_bound_is_sharp_on_a_smooth_problem(degree):
    problem = Manufactured(meshes.build(*meshes.simplices(32, 32)), degree, sines)
    assert 0.98 <= bound(problem, lower=True).lower / problem.error() <= 1
    assert bound(problem).lower is None


@pytest.mark.parametrize("degree", [1, 2])
def test_bound_is_sharp_for_any_reaction(degree):
    mesh = meshes.build(*meshes.simplices(16, 16))
    for c in REACTIONS:
        problem = Manufactured(mesh, degree, sines, c=c)
        assert 1 <= bound(problem).total / problem.error() <= 1.15, c


@pytest.mark.parametrize("degree", [1, 2])
def test_bound_is_sharp_with_unresolved_boundary_layers(degree):
    """u = 1 - cosh(sqrt(c) (x - 1/2)) / cosh(sqrt(c) / 2), whose energy is known."""
    mesh = meshes.build(*meshes.simplices(16, 16))
    space = fem.functionspace(mesh, ("Lagrange", degree))
    sides = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    u, v, c = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(mesh, 1.0)
    a, L = (dot(grad(u), grad(v)) + c * u * v) * ufl.dx, c * v * ufl.dx
    bcs = [fem.dirichletbc(0.0, sides, space)]
    for c.value in REACTIONS[2:]:
        uh, root = solve_forms(a, L, bcs, None, "u"), np.sqrt(c.value)
        error = np.sqrt(meshes.integrate(c * (1 - uh)) - 2 * root * np.tanh(root / 2))
        assert 1 <= guaranteed_estimate(a == L, uh, bcs).total / error <= 1.5, c.value


@pytest.mark.parametrize("degree", [1, 2])
def test_bound_is_sharp_under_anisotropy(degree):
    """The energy of the solution of -1000 u_xx - u_yy = 1 is a double sine series."""
    problem = Diffusion(
        meshes.build(*meshes.simplices(16, 16)), degree=degree, a=np.diag([1000.0, 1]), f=1
    )
    uh, n = problem.solve(), np.arange(1, 20001, 2) * np.pi
    widths = n / np.sqrt(1000)  # the sum over the modes in x is in closed form
    energy = np.sum(8 / n**4 * (1 - np.tanh(widths / 2) / (widths / 2)))
    error = np.sqrt(energy - meshes.integrate(uh))
    assert 1 <= guaranteed_estimate(problem.equation, uh, problem.bcs).total / error <= 1.15


@pytest.mark.parametrize(
    ("cell", "n", "degree"),
    [(cell, n, k) for cell, n in [("quadrilateral", 32), ("hexahedron", 12)] for k in (1, 2, 3)],
)
def test_bound_is_sharp_on_boxes(cell, n, degree):
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
    problem = Manufactured(meshes.build(*meshes.grid(cell, n)), degree, sines, options=options)
    assert 1 <= bound(problem).total / problem.error() <= 1.1


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bound_is_sharp_on_distorted_quadrilaterals(degree):
    grid = meshes.distorted(*meshes.boxes(32, 32), 0.2 / 32, np.random.default_rng(0))
    problem = Manufactured(meshes.build(*grid), degree, sines)
    assert 1 <= bound(problem).total / problem.error() <= 1.1


def test_dented_quadrilateral_is_not_guaranteed():
    points, cells = meshes.grid("quadrilateral", 2)
    points[len(points) // 2] = 0.2, 0.2
    problem = Diffusion(meshes.build(points, cells), f=1)
    estimate = guaranteed_estimate(problem.equation, problem.solve(), problem.bcs)
    assert not estimate.guaranteed
    assert "not convex" in estimate.reasons[0]


def test_bound_is_sharp_on_warped_hexahedra():
    grid = meshes.distorted(*meshes.grid("hexahedron", 6), 0.2 / 6, np.random.default_rng(0))
    problem = Manufactured(meshes.build(*grid), 1, sines)
    assert 1 <= bound(problem).total / problem.error() <= 1.15


def test_bound_is_sharp_on_curved_cells():
    problem = Manufactured(meshes.disc(3), 2, lambda x: (1 - dot(x, x)) * ufl.sin(2 * x[0] + x[1]))
    estimate, error = bound(problem, dirichlet_data=problem.exact, lower=True), problem.error()
    assert 0.9 * error <= estimate.lower <= error <= estimate.total <= 1.1 * error


def test_straight_cells_of_degree_two_are_guaranteed():
    points, cells = meshes.crossed(3)
    nodes, children = meshes.red_refined(points, cells)
    quadratic = meshes.build(nodes, np.hstack([cells, children[3::4]]), cell="triangle", degree=2)
    totals = [
        bound(Manufactured(m, 2, kim, rule=10)).total
        for m in (quadratic, meshes.build(points, cells))
    ]
    assert totals[0] == pytest.approx(totals[1], rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
def test_bound_is_sharp_for_any_robin_coefficient(degree):
    mesh = meshes.build(*meshes.simplices(16, 16))
    for alpha in 10.0 ** np.arange(0, 11, 0.5):
        problem = Manufactured(mesh, degree, kim, alpha=alpha, kinds=lambda x: ROBIN)
        assert 1 <= bound(problem).total / problem.error() <= 1.15, alpha
