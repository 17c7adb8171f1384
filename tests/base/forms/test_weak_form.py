"""What the form reader makes of the user's forms and boundary conditions."""

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, ds, dx, grad, inner

from dolfinx_recovery import Diffusion, GuaranteedEstimator, guaranteed_estimate
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes
from support.problems import Manufactured, all_three, interpolate, kim, sines


class Square:
    """A space on the unit square, with zero values where `held` is true."""

    def __init__(self, degree=2, n=6, held=lambda x: np.isclose(x[0], 0), grid=None):
        self.mesh = meshes.build(*(grid or meshes.simplices(n, n)))
        self.space = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.laplace = dot(grad(self.u), grad(self.v)) * dx
        self.bcs = [self.held(held)] if held else []

    def held(self, where, value=0.0):
        return fem.dirichletbc(value, fem.locate_dofs_geometrical(self.space, where), self.space)

    def solve(self, a, L, options=None):
        self.uh = solve_forms(a, L, self.bcs, options, "u")
        return self.uh

    def estimate(self, a, L, **options):
        return guaranteed_estimate(a == L, self.solve(a, L), self.bcs, **options)


def origin(x):
    return np.isclose(x[0], 0) & np.isclose(x[1], 0)


def test_spelling_does_not_matter():
    s = Square()
    u, v, k, f = s.u, s.v, fem.Constant(s.mesh, 3.0), s.x[0] * s.x[1]
    a, L = k * dot(grad(u), grad(v)) * dx + u * v * dx + 2 * u * v * ds, f * v * dx + v * ds
    expected, uh = s.estimate(a, L), s.uh
    i = ufl.Index()
    whole = (k * u.dx(i) * v.dx(i) + (u - f) * v) * dx + (2 * u - 1) * v * ds
    w = ufl.variable(uh)
    energy = (k / 2 * grad(w) ** 2 + w**2 / 2 - f * w) * dx + (w**2 - w) * ds
    cells = np.arange(s.mesh.topology.index_map(2).size_local, dtype=np.int32)
    tagged = ufl.Measure("dx", subdomain_data=dolfinx.mesh.meshtags(s.mesh, 2, cells, cells % 3))
    listed = ufl.Measure("dx", subdomain_data=[(4, cells)])
    normal = ufl.FacetNormal(s.mesh)
    spellings = [
        (ufl.lhs(whole) == ufl.rhs(whole), 1),
        (whole == 0, 1),
        (ufl.action(a, uh) - L == 0, 1),
        (ufl.derivative(energy, uh, v) == 0, 1),
        (-a == -L, 1),
        (L == a, 1),
        (4 * a == 4 * L, 2),
        (
            inner(ufl.nabla_grad(v), k * ufl.Identity(2) * ufl.nabla_grad(u)) * dx
            == L - u * v * dx - 2 * u * v * ds,
            1,
        ),
        (a == f * v * tagged(0) + f * v * tagged((1, 2)) + dot(normal, normal) * v * ds, 1),
        (a == f * v * listed(4) + v * ds, 1),
    ]
    for equation, factor in spellings:
        estimate = guaranteed_estimate(equation, uh, s.bcs)
        assert estimate.guaranteed
        assert estimate.total == pytest.approx(factor * expected.total, rel=1e-9)


def test_load_may_act_on_the_gradient():
    s = Square()
    exact = s.x[0] * ufl.cos(2 * s.x[1])
    estimate = s.estimate(s.laplace, dot(grad(exact), grad(s.v)) * dx)
    error = np.sqrt(meshes.integrate(grad(exact - s.uh) ** 2, 12))
    assert estimate.guaranteed
    assert error <= estimate.total <= 1.05 * error


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
def test_solution_in_the_data_is_data():
    s = Square()
    old = interpolate(sines(s.x), s.space)
    a = s.laplace + s.u * s.v * dx
    uh = s.solve(a, (1 + old**2) * s.v * dx)
    old.x.array[:] = uh.x.array
    found, expected = (
        guaranteed_estimate(a == (1 + w**2) * s.v * dx, uh, s.bcs) for w in (uh, old)
    )
    assert found.guaranteed
    assert found.total == pytest.approx(expected.total, rel=1e-12)


@pytest.mark.parametrize("pinned", [False, True])
def test_pure_neumann_problem_is_guaranteed(pinned):
    s = Square(held=origin)
    exact = ufl.cos(ufl.pi * s.x[0]) * ufl.exp(s.x[1])
    L = -ufl.div(grad(exact)) * s.v * dx + dot(grad(exact), ufl.FacetNormal(s.mesh)) * s.v * ds
    uh = s.solve(s.laplace, L)
    estimate = guaranteed_estimate(s.laplace == L, uh, s.bcs * pinned, lower=True)
    error = np.sqrt(meshes.integrate(grad(exact - uh) ** 2, 12))
    assert estimate.guaranteed
    assert 0.9 * error <= estimate.lower <= error <= estimate.total <= 1.1 * error


@pytest.mark.parametrize("degree", [1, 2])
def test_electrode_inside_the_domain_holds_the_solution(degree):
    s = Square(degree, n=8, held=lambda x: np.isclose(x[0], 0.5))
    exact = (
        ufl.conditional(s.x[0] < 0.5, 1, -3) * ufl.cos(ufl.pi * s.x[0]) * ufl.cos(ufl.pi * s.x[1])
    )
    estimate = s.estimate(s.laplace, 2 * ufl.pi**2 * exact * s.v * dx)
    error = np.sqrt(meshes.integrate(grad(exact - s.uh) ** 2, 12))
    assert estimate.guaranteed
    assert error <= estimate.total <= 1.1 * error


def test_bounds_hold_where_whole_cells_are_held():
    s = Square(held=lambda x: x[0] < 0.51)
    exact = ufl.conditional(s.x[0] < 0.5, 0, (s.x[0] - 0.5) * (1.5 - s.x[0]) / 2)
    estimate = s.estimate(s.laplace, s.v * dx, lower=True)
    assert meshes.integrate(grad(exact - s.uh) ** 2) < 1e-24
    assert estimate.lower < 1e-12


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
def test_pieces_that_touch_at_a_vertex_are_bounded_as_two():
    grid = meshes.keep(*meshes.simplices(4, 4), lambda x: (x[0] < 0.5) == (x[1] < 0.5))
    s = Square(grid=grid, held=lambda x: np.isclose(x[0], 0))
    s.bcs.append(s.held(lambda x: np.isclose(x[0], 1), 1.0))
    estimate = s.estimate(s.laplace, fem.Constant(s.mesh, 0.0) * s.v * dx, iterations=0)
    assert estimate.guaranteed  # the exact solution is constant on each piece
    assert estimate.total >= np.sqrt(meshes.integrate(grad(s.uh) ** 2))


def test_dirichlet_facets_keep_a_corner_facet_natural():
    mesh = meshes.build(*meshes.simplices(6, 1))
    problem = Manufactured(
        mesh, 1, lambda x: x[1] * (1 - x[1]) * x[0], kinds=lambda x: np.where(x[0] > 0.99, 2, 1)
    )
    estimate = guaranteed_estimate(*problem.arguments, dirichlet_facets=problem.facets)
    assert estimate.total >= problem.error()
    assert estimate.parts["boundary"] > 0.01
    assert guaranteed_estimate(*problem.arguments).total >= problem.error()


def test_dirichlet_data_counts_what_the_nodes_miss():
    mesh = meshes.build(*meshes.simplices(4, 4))
    problem = Manufactured(
        mesh, 1, lambda x: ufl.sin(4 * ufl.pi * x[0]) * ufl.exp(-4 * ufl.pi * x[1])
    )
    assert guaranteed_estimate(*problem.arguments).total < 1e-12  # uh is zero, and so are bcs
    estimate = guaranteed_estimate(*problem.arguments, dirichlet_data=problem.exact)
    assert estimate.total == pytest.approx(estimate.parts["dirichlet"])
    assert problem.error() <= estimate.total <= 1.5 * problem.error()


def test_boundary_values_that_a_solver_just_misses_count_as_error():
    problem = Manufactured(meshes.build(*meshes.simplices(4, 4)), 2, lambda x: 1 + x[0] * x[1])
    problem.uh.x.array[:] += 1e-6 * problem.space.tabulate_dof_coordinates()[:, 0]
    estimate = guaranteed_estimate(*problem.arguments)
    assert problem.error() == pytest.approx(1e-6, rel=1e-6)
    assert problem.error() <= estimate.total < 1e-5


@pytest.mark.parametrize("kinds", [None, all_three])
@pytest.mark.parametrize("rule", [1, 2])
@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
def test_coarse_quadrature_is_part_of_the_bounded_error(kinds, rule):
    problem = Manufactured(meshes.build(*meshes.simplices(4, 4)), 1, kim, kinds=kinds, rule=rule)
    estimate = guaranteed_estimate(*problem.arguments, dirichlet_data=problem.exact)
    assert estimate.guaranteed
    assert estimate.parts["algebraic"] > 1e-3
    assert problem.error() <= estimate.total <= 2 * problem.error()


def test_lumped_mass_is_part_of_the_bounded_error():
    s = Square(1)
    exact = ufl.sin(ufl.pi / 2 * s.x[0])
    lumped = dx(scheme="vertex", degree=1)
    estimate = s.estimate(
        s.laplace + 9 * s.u * s.v * lumped, (9 + ufl.pi**2 / 4) * exact * s.v * dx
    )
    error = np.sqrt(meshes.integrate(grad(exact - s.uh) ** 2 + 9 * (exact - s.uh) ** 2, 8))
    assert estimate.parts["algebraic"] > error / 10
    assert error <= estimate.total <= 1.2 * error


def test_forgotten_conditions_are_warned_of():
    s = Square()
    a, L = s.laplace + s.u * s.v * dx, s.v * dx
    with pytest.warns(UserWarning, match="Pass all the Dirichlet conditions") as record:
        estimate = guaranteed_estimate(a == L, s.solve(a, L))
    assert record[0].filename == __file__
    error = np.sqrt(meshes.integrate(grad(s.uh) ** 2 + (1 - s.uh) ** 2))
    assert error <= estimate.total <= 1.2 * error


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda s: -s.u.dx(0) * s.v * dx, "convection"),
        (lambda s: s.x[0] * s.u * s.v.dx(0) * dx, "convection"),
        (lambda s: -s.u * s.v * dx, "reaction coefficient is negative"),
        (lambda s: (s.x[0] - 0.01) * s.u * s.v * dx, "reaction coefficient is negative"),
        (lambda s: -0.1 * s.u * s.v * ds, "Robin coefficient is negative"),
        (lambda s: 0.1 * s.u.dx(0) * s.v.dx(1) * dx, "not symmetric"),
        (lambda s: -s.x[0] * dot(grad(s.u), grad(s.v)) * dx, "reaches zero"),
        (lambda s: (ufl.sin(1 - s.x[0]) - 1) * dot(grad(s.u), grad(s.v)) * dx, "reaches zero"),
    ],
)
def test_unproven_forms_get_an_estimate_and_a_reason(extra, reason):
    s = Square()
    estimate = s.estimate(s.laplace + extra(s), (1 - s.x[0]) * s.x[1] * s.v * dx, lower=True)
    assert not estimate.guaranteed
    assert estimate.lower is None
    assert len(estimate.reasons) == 1
    assert reason in estimate.reasons[0] and reason in repr(estimate)
    assert 1e-5 < estimate.total < 1e-2


def test_zero_between_the_samples_is_found_and_a_square_is_not_negative():
    s = Square(n=3)
    dip = (s.x[0] - 0.4321) ** 2
    assert not s.estimate(dip * dot(grad(s.u), grad(s.v)) * dx, s.v * dx).guaranteed
    assert s.estimate(s.laplace + dip * s.u * s.v * dx, s.v * dx).guaranteed


def test_nonlinear_flux_gets_a_sharp_estimate():
    s = Square(n=12, held=lambda x: np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0))
    exact, uh = sines(s.x), fem.Function(s.space)
    f = -ufl.div((1 + exact**2) * grad(exact))
    for _ in range(20):
        uh.x.array[:] = s.solve((1 + uh**2) * dot(grad(s.u), grad(s.v)) * dx, f * s.v * dx).x.array
    F = (1 + uh**2) * dot(grad(uh), grad(s.v)) * dx - f * s.v * dx
    estimate = guaranteed_estimate(F == 0, uh, s.bcs)
    assert estimate.reasons == ("The equation is nonlinear in the unknown.",)
    error = np.sqrt(meshes.integrate((1 + uh**2) * grad(exact - uh) ** 2, 12))
    assert estimate.total == pytest.approx(error, rel=0.05)


def test_step_in_the_unknown_is_nonlinear():
    s = Square()
    uh = s.solve(s.laplace, s.v * dx)
    F = dot(grad(uh), grad(s.v)) * dx - ufl.conditional(uh > -1, 1, 0) * s.v * dx
    assert not guaranteed_estimate(F == 0, uh, s.bcs).guaranteed


@pytest.mark.parallel
@pytest.mark.parametrize("others", [[], [lambda x: np.isclose(x[0], 1)]])
def test_loaded_point_is_not_guaranteed(others):
    s = Square(held=origin)
    s.bcs += map(s.held, others)
    estimate = s.estimate(s.laplace, s.v * dx)
    assert "point carries load" in estimate.reasons[0]
    indicators = meshes.cell_values(estimate.indicators)
    assert indicators.argmax() in (0, 1)  # the two cells at the origin


def test_estimator_sees_new_values():
    mesh = meshes.build(*meshes.simplices(5, 5))
    a, f = (
        fem.Constant(mesh, 1.0),
        interpolate(1 + ufl.SpatialCoordinate(mesh)[0], fem.functionspace(mesh, ("DG", 1))),
    )
    problem = Diffusion(mesh, degree=2, a=a, f=f)
    uh = problem.solve()
    estimator = GuaranteedEstimator(problem.equation, uh, problem.bcs)
    first = estimator.estimate()
    kept = first.flux.x.array.copy(), first.indicators.x.array.copy()

    def again():
        uh.x.array[:] = problem.solve().x.array
        return estimator.estimate().total / first.total

    a.value = 4
    assert again() == pytest.approx(1 / 2)
    f.x.array[:] *= 3
    assert again() == pytest.approx(3 / 2)
    mesh.geometry.x[:] *= 2
    assert again() == pytest.approx(6)
    a.value = -4
    assert again() == pytest.approx(6)
    np.testing.assert_array_equal(first.flux.x.array, kept[0])
    np.testing.assert_array_equal(first.indicators.x.array, kept[1])


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
def test_nothing_of_the_callers_changes():
    problem = Manufactured(meshes.build(*meshes.simplices(4, 4)), 2, kim, kinds=all_three)
    problem.perturb(0.1, np.random.default_rng(0))

    def state():
        arrays = problem.uh.x.array, problem.mesh.geometry.x
        return [x.tobytes() for x in arrays], repr(problem.lhs), PETSc.Options().getAll()

    before = state()
    guaranteed_estimate(*problem.arguments, lower=True)
    assert state() == before


@pytest.mark.parallel
def test_submesh_is_a_mesh_like_any_other():
    whole = meshes.build(*meshes.simplices(4, 8), MPI.COMM_WORLD)
    cells = dolfinx.mesh.locate_entities(whole, 2, lambda x: x[1] < 0.51)
    points, half = meshes.simplices(4, 4)
    totals = []
    for mesh in (
        dolfinx.mesh.create_submesh(whole, 2, cells)[0],
        meshes.build(points * [1, 0.5], half),
    ):
        problem = Diffusion(mesh, degree=2, f=1)
        totals.append(guaranteed_estimate(problem.equation, problem.solve(), problem.bcs).total)
    assert totals[0] == pytest.approx(totals[1], rel=1e-9)
