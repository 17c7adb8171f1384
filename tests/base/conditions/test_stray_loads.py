"""A solution of another problem is not guaranteed, and an inexact solution of this one is."""

import warnings

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import ds, dx, grad, inner

from dolfinx_recovery import GuaranteedEstimator, equilibrate, goal_estimate, guaranteed_estimate
from dolfinx_recovery._base.scalars import SCALAR
from dolfinx_recovery._base.solvers.assembled import direct_options, krylov_solver
from support import meshes

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore:most of the error is algebraic"),
]
SQUARE, CUBE = meshes.simplices(16, 16), meshes.simplices(6, 6, 6)
UNEVEN = meshes.distorted(*SQUARE, 0.015, np.random.default_rng(0))
CASES = [(SQUARE, 1), (UNEVEN, 2), (CUBE, 1)]


class Heat:
    """-div(grad u) + c u = f, with grad(u) . n + alpha u = g where nothing is held."""

    def __init__(self, grid, degree, f=1.0, c=0.0, g=0.0, alpha=0.0):
        self.mesh = mesh = meshes.build(*grid)
        self.space = fem.functionspace(mesh, ("Lagrange", degree))
        self.x, self.uh = self.space.tabulate_dof_coordinates().T, fem.Function(self.space)
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        f, c, g, alpha = (fem.Constant(mesh, SCALAR(value)) for value in (f, c, g, alpha))
        self.a = (inner(grad(u), grad(v)) + inner(c * u, v)) * dx + inner(alpha * u, v) * ds
        self.L = inner(f, v) * dx + inner(g, v) * ds
        self.equation = self.a == self.L

    def held(self, axis, at, value=0.0):
        dofs = np.flatnonzero(np.isclose(self.x[axis], at)).astype(np.int32)
        return fem.dirichletbc(SCALAR(value), dofs, self.space)

    def nearest(self, *point):
        distances = np.linalg.norm(self.x[: len(point)].T - point, axis=1) + 1e-3 * self.x[2]
        return distances <= min(self.mesh.comm.allgather(distances.min(initial=np.inf))) + 1e-12

    def solve(self, bcs, options=None, added=0.0):
        """As users do: nothing sets the boundary values afterwards."""
        a = fem.form(self.a)
        matrix, load = petsc.assemble_matrix(a, bcs=bcs), petsc.assemble_vector(fem.form(self.L))
        matrix.assemble()
        petsc.apply_lifting(load, [a], [bcs])
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        load.array[:] += (added + 0 * self.x[0])[: load.getLocalSize()]
        petsc.set_bc(load, bcs)
        with krylov_solver(matrix, options or direct_options()) as solver:
            solver.solve(load, self.uh.x.petsc_vec)
        matrix.destroy()
        load.destroy()
        self.uh.x.scatter_forward()
        return self.equation, self.uh, bcs


def cg(preconditioner, tolerance):
    return {"ksp_type": "cg", "pc_type": preconditioner, "ksp_rtol": tolerance}


def other_problem(estimate):
    assert not estimate.guaranteed and estimate.lower is None
    (reason,) = estimate.reasons
    assert all(cause in reason for cause in ("point load", "periodic", "missing from bcs"))
    return reason


@pytest.mark.parametrize(("grid", "degree"), CASES)
@pytest.mark.parametrize(("f", "c", "size"), [(0, 0, 1e6), (1, 0, -1e-4), (1, 1e5, 1)])
def test_a_point_load_in_the_vector_is_found(grid, degree, f, c, size):
    p = Heat(grid, degree, f=f, c=c)
    bcs = [p.held(0, 0)]
    for options in (None, cg("jacobi", 1e-8)):
        for point in ((0.5, 0.5), (1, 0.5)):
            arguments = p.solve(bcs, options, size * p.nearest(*point))
            reason = other_problem(guaranteed_estimate(*arguments, lower=True))
            assert "at one dof" in reason
            assert grid is UNEVEN or f"at ({point[0]}, 0.5" in reason


def test_every_entry_point_notices_several_point_loads():
    p = Heat(UNEVEN, 2)
    wells = p.nearest(0.3, 0.3) - 2.0 * p.nearest(0.7, 0.4) + p.nearest(0.2, 0.8)
    arguments = p.solve([p.held(0, 0)], added=wells)
    reason = other_problem(guaranteed_estimate(*arguments))
    assert "at 3 dofs" in reason
    assert other_problem(guaranteed_estimate(*arguments, space="BDM")) == reason
    assert other_problem(GuaranteedEstimator(*arguments).estimate()) == reason
    assert other_problem(goal_estimate(*arguments, goal=p.uh * dx)) == reason
    with pytest.warns(UserWarning, match="another problem"):
        equilibrate(*arguments)


@pytest.mark.parametrize(("grid", "degree"), CASES)
@pytest.mark.parametrize(("at", "value", "c"), [(1, 0, 0), (1, 2, 1e4), (0.5, 1, 0)])
def test_a_forgotten_condition_is_found(grid, degree, at, value, c):
    p = Heat(SQUARE if grid is UNEVEN and at < 1 else grid, degree, c=c)
    bcs = [p.held(0, 0), p.held(0, at, float(value))]
    for options in (None, cg("gamg", 1e-8)):
        equation, uh, _ = p.solve(bcs, options)
        reason = other_problem(guaranteed_estimate(equation, uh, bcs[:1]))
        assert ("on the boundary" in reason) == (at == 1)


@pytest.mark.parametrize(("grid", "degree"), CASES)
@pytest.mark.parametrize("width", [0.02, 0.3])
def test_a_load_that_fades_along_the_boundary_is_found(grid, degree, width):
    p = Heat(grid, degree)
    x = p.space.tabulate_dof_coordinates().T
    added = np.isclose(x[0], 1) / (1 + ((x[1] - 0.5) / width) ** 2)
    reason = other_problem(guaranteed_estimate(*p.solve([p.held(0, 0)], added=added)))
    assert "on the boundary" in reason


@pytest.mark.parametrize("n", [16, 32, 100])
def test_periodic_sides_are_found(n):
    """On a uniform mesh, the periodic problem's discrete solution is a Fourier mode."""
    p, h = Heat(meshes.simplices(n, n), 1), 1 / n
    p.uh.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]))
    eigenvalue = (4 - 2 * np.cos(2 * np.pi * h) - 2 * np.cos(np.pi * h)) / h**2
    v = ufl.TestFunction(p.space)
    L = inner(eigenvalue * p.uh.copy(), v) * dx(scheme="vertex", degree=1)
    estimate = guaranteed_estimate(p.a == L, p.uh, [p.held(1, 0), p.held(1, 1)])
    assert "on the boundary, most of all at (0, 0.5)" in other_problem(estimate)


@pytest.mark.parametrize(("grid", "degree"), CASES)
@pytest.mark.parametrize(
    ("data", "value"), [({}, 0.0), ({"f": 0}, 1.0), ({}, 293.0), ({"f": 0, "g": 1, "c": 1e3}, 0.0)]
)
def test_loose_solves_stay_guaranteed(grid, degree, data, value):
    p = Heat(grid, degree, **data)
    bcs = [p.held(0, 0, value), p.held(0, 1)]
    exact = p.solve(bcs)[1].copy()
    estimator = GuaranteedEstimator(p.equation, p.uh, bcs)
    multigrids = ["gamg", *["hypre"] * PETSc.Sys.hasExternalPackage("hypre")]
    for preconditioner in ("jacobi", *multigrids):
        for tolerance in (0.2, 1e-2, 1e-5):
            p.solve(bcs, cg(preconditioner, tolerance))
            estimate = estimator.estimate()
            assert estimate.guaranteed, (preconditioner, tolerance)
            assert estimate.total**2 >= meshes.integrate(grad(exact - p.uh) ** 2) / 1.5
    for guess in (0, 5, exact.x.array + 0.1, exact.x.array + 1e-3 * np.sin(5 * p.x[0] + p.x[1])):
        p.uh.x.array[:] = guess
        for bc in bcs:
            bc.set(p.uh.x.array)
        assert estimator.estimate().guaranteed


@pytest.mark.parametrize("alpha", [0, 1, 1e2, 1e4, 1e8])
def test_a_smooth_error_that_stands_out_on_the_boundary_stays_guaranteed(alpha):
    p = Heat(meshes.simplices(128, 128), 1, alpha=alpha)
    arguments = p.solve([p.held(0, 0)])
    p.uh.x.array[:] += 0.1 * np.sin(2 * p.x[0]) * np.cos(p.x[1])
    assert guaranteed_estimate(*arguments).guaranteed


def test_the_gap_that_multigrid_leaves_counts_as_error():
    p = Heat(SQUARE, 1, f=0)
    arguments = p.solve([p.held(0, 0, 1.0), p.held(0, 1, 2.0)], cg("gamg", 1e-2))
    error = np.sqrt(meshes.integrate(grad(1 + ufl.SpatialCoordinate(p.mesh)[0] - p.uh) ** 2))
    bound, mean = guaranteed_estimate(*arguments), goal_estimate(*arguments, goal=p.uh * dx)
    assert bound.guaranteed and mean.guaranteed
    assert bound.total >= error
    assert mean.parts["dirichlet"] == bound.parts["dirichlet"] > 1e-4
    assert mean.interval[0] <= 1.5 <= mean.interval[1]


@pytest.mark.parametrize(
    "data", [{}, {"c": 1e3}, {"c": 1e8}, {"f": 0, "g": 1}, {"g": 1e8, "alpha": 1e8}]
)
@pytest.mark.parametrize("degree", [1, 2])
def test_every_entry_point_warns_of_an_unsolved_problem(data, degree):
    p = Heat(SQUARE, degree, **data)
    arguments = (p.equation, p.uh, [p.held(0, 0)])
    calls = [
        lambda: guaranteed_estimate(*arguments).guaranteed,
        lambda: GuaranteedEstimator(*arguments).estimate().guaranteed,
        lambda: goal_estimate(*arguments, goal=p.uh * dx).guaranteed,
        lambda: equilibrate(*arguments) is not None,
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="most of the error is algebraic") as record:
            assert call()
        assert [warning.filename for warning in record] == [__file__]
    p.solve(arguments[2])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert all(call() for call in calls)


def test_an_interpolant_on_a_regular_mesh_stays_guaranteed():
    p = Heat(SQUARE, 1)
    p.uh.interpolate(lambda x: x[0] * (2 - x[0]) / 2)
    assert guaranteed_estimate(p.equation, p.uh, [p.held(0, 0)]).guaranteed
