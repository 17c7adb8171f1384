from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import goal_estimate, solve_to_tolerance
from dolfinx_recovery._base import compat
from dolfinx_recovery._base.native import loader
from dolfinx_recovery.adaptivity.posing import solving
from support import entities, meshes, posing, shapes
from support.posing import by_hand, held, scalar

parallel = pytest.mark.parallel


def square(n=4, **options):
    return meshes.build(*meshes.simplices(n, n), **options)


@parallel
def test_it_ends_as_a_hand_written_loop_does_and_changes_nothing(ghost_mode):
    mesh = square(ghost_mode=ghost_mode, idle=1)
    tags = posing.wall_tags(mesh)
    equation, uh, bcs = posing.wall(mesh, *tags)
    arrays = [mesh.geometry.x, uh.x.array, *(f.x.array for f in equation.rhs.coefficients())]
    before, options = [each.copy() for each in arrays], PETSc.Options().getAll()

    result = solve_to_tolerance(equation, uh, bcs, relative_tolerance=0.012, tags=tags[1:])
    expected = by_hand(posing.wall, mesh, tags=tags, relative_tolerance=0.012)
    posing.assert_alike(result, expected)
    assert len(result.history) > 3
    assert result.converged
    assert result.estimate.guaranteed
    assert np.array_equal(entities.all_cells(result.mesh), entities.all_cells(expected.mesh))
    assert [entities.measures(result.mesh, each) for each in result.tags] == [pytest.approx({3: 1})]
    assert (result.solution.name, result.solution.x.array.dtype) == ("T", uh.x.array.dtype)
    assert all(map(np.array_equal, arrays, before))
    assert PETSc.Options().getAll() == options


def test_a_goal_is_enclosed_as_by_hand():
    mesh = square()
    tags = posing.wall_tags(mesh)
    equation, uh, bcs = posing.wall(mesh, *tags)
    top = ufl.ds(3, subdomain_data=tags[1])
    result = solve_to_tolerance(equation, uh, bcs, goal=uh * top, tolerance=1e-4)

    def estimator(equation, uh, bcs):
        facets = posing.wall_tags(uh.function_space.mesh)[1]
        return goal_estimate(equation, uh, bcs, goal=uh * ufl.ds(3, subdomain_data=facets))

    expected = by_hand(posing.wall, mesh, estimator, tags=tags, tolerance=1e-4)
    posing.assert_alike(result, expected)
    assert result.estimate.interval == pytest.approx(expected.estimate.interval, rel=1e-10)


@pytest.mark.parametrize("shape", [1, 2])
def test_nothing_is_compiled_after_the_first_step(shape, monkeypatch):
    """Constants number 9 and 10, or 99 and 100, sort otherwise than the next two would."""
    mesh = square() if shape == 1 else shapes.raised(meshes.simplices(4, 4), 2)
    while set(str(fem.Constant(mesh, scalar(0)).count() + 1)) != {"9"}:
        pass
    k = fem.Constant(mesh, scalar(1)) * fem.Constant(mesh, scalar(2))
    equation, uh = posing.torsion(mesh, k=k)
    steps, compile_ = [set()], dolfinx.jit.ffcx_jit

    def spy(*arguments, **options):
        found = compile_(*arguments, **options)
        steps[-1].add(found[1].__name__)
        return found

    def solve(*arguments, original=solving._solve):
        steps.append({loader._load.cache_info().currsize})
        original(*arguments)

    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", spy)
    monkeypatch.setattr(solving, "_solve", solve)
    solve_to_tolerance(equation, uh, [held(uh.function_space, 0)], max_steps=4)
    assert any(isinstance(name, str) for name in steps[1])
    assert steps[2] == steps[3] == steps[4]
    assert {name for name in steps[2] if isinstance(name, str)} <= steps[1]


def test_dirichlet_data_is_followed_and_a_function_is_not():
    mesh = square(2)
    x, V = ufl.SpatialCoordinate(mesh), fem.functionspace(mesh, ("Lagrange", 1))
    equation = posing.torsion(mesh)[0].lhs == 0
    uh = fem.Function(equation.lhs.arguments()[0].ufl_function_space())
    bcs = [held(V, lambda x: x[0] ** 2 - x[1] ** 2)]
    errors = []
    for data in (x[0] ** 2 - x[1] ** 2, None):
        result = solve_to_tolerance(equation, uh, bcs, dirichlet_data=data, tolerance=0.06)
        y = ufl.SpatialCoordinate(result.mesh)
        errors.append(
            meshes.integrate(ufl.grad(result.solution - y[0] ** 2 + y[1] ** 2) ** 2) ** 0.5
        )
        assert result.estimate.guaranteed
    assert 0.04 < errors[0] < 0.06
    assert errors[1] > 0.25


def kirchhoff(mesh, n=1):
    """(1 + u^2) u' is constant, so u + u^3 / 3 = 4 x / 3."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    uh, v = fem.Function(V), ufl.TestFunction(V)
    F = (1 + uh**2) * ufl.inner(ufl.grad(uh), ufl.grad(v)) * ufl.dx
    return F == 0, uh, [held(V, 0, lambda x: x[0] == 0), held(V, 1, lambda x: x[0] == 1)]


@parallel
@pytest.mark.parametrize("remeshed", [False, True])
def test_newton_starts_from_the_last_solution(remeshed, monkeypatch):
    gaps = []

    def solve(posed, options, original=solving._solve):
        start = posed.uh.x.array.copy()
        original(posed, options)
        gaps.append(mesh.comm.allreduce([np.abs(start - posed.uh.x.array).max(initial=0)]))

    monkeypatch.setattr(solving, "_solve", solve)
    mesh = square()
    result = solve_to_tolerance(
        *kirchhoff(mesh), tolerance=0.02, geometry=mesh if remeshed else None
    )
    u, x = result.solution.x.array, result.solution.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(u + u**3 / 3, 4 * x / 3, atol=1e-3)
    assert max(gaps[0]) == 1
    assert np.max(gaps[1:]) < 0.02
    assert result.converged
    assert not result.estimate.guaranteed


def test_every_way_to_write_a_linear_equation_gives_the_same():
    equation, uh = posing.torsion(square())
    a, L, bcs = equation.lhs, equation.rhs, [held(uh.function_space, 1)]
    uh.x.array[:] = 7
    expected = solve_to_tolerance(equation, uh, bcs, max_steps=3)
    for other in (a - L == 0, ufl.action(a, uh) - L == 0, ufl.action(a, uh) == L):
        posing.assert_alike(solve_to_tolerance(other, uh, bcs, max_steps=3), expected)


@parallel
def test_large_problems_go_to_multigrid_and_a_failed_solve_raises(monkeypatch):
    equation, uh = posing.torsion(square(8))
    bcs = [held(uh.function_space, 0)]
    expected, used = solve_to_tolerance(equation, uh, bcs, max_steps=3), []

    def solve(posed, options, original=solving._solve):
        used.append(options["ksp_type"])
        original(posed, options)

    monkeypatch.setattr(solving, "_solve", solve)
    monkeypatch.setitem(solving._SMALL, 2, 81)
    posing.assert_alike(solve_to_tolerance(equation, uh, bcs, max_steps=3), expected)
    assert used == ["preonly", "cg", "cg"]
    used.clear()
    result = solve_to_tolerance(equation, uh, bcs, max_steps=3, petsc_options={"ksp_max_it": 1})
    posing.assert_alike(result, expected)
    assert used == ["preonly", "cg", "gmres", "preonly", "preonly"]

    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    with pytest.raises(RuntimeError, match="linear solver failed"):
        solve_to_tolerance(equation, uh, bcs, tolerance=1, petsc_options=options)
    with pytest.raises(RuntimeError, match=r"Newton's method failed \(DIVERGED_MAX_IT"):
        solve_to_tolerance(*kirchhoff(square()), tolerance=1, petsc_options={"snes_max_it": 1})
    with pytest.raises(ValueError, match="no solution"):
        solve_to_tolerance(equation, uh, tolerance=1)


def test_snap_may_name_the_tags_of_a_measure():
    def pose(mesh, rim):
        equation, uh = posing.torsion(mesh, 2)
        v, V = equation.rhs.arguments()[0], uh.function_space
        L = equation.rhs + ufl.conj(v) * ufl.ds(1, subdomain_data=rim)
        return equation.lhs == L, uh, [held(V, 0, lambda x: np.hypot(x[0], x[1]) < 1.01)]

    mesh = shapes.raised(shapes.ring(), 2)
    rim = entities.tag(mesh, 1, lambda x: np.hypot(x[0], x[1]) > 1.9)
    options = {"snap": {1: shapes.onto_spheres(2)}, "max_steps": 3}
    result = solve_to_tolerance(*pose(mesh, rim), **options)
    posing.assert_alike(result, by_hand(pose, mesh, tags=[rim], **options))
    assert compat.coordinate_element(result.mesh).degree == 2
    assert shapes.volume(result.mesh) == pytest.approx(4 * np.pi - 3, rel=1e-3)


@parallel
def test_what_cannot_be_carried_is_refused_before_any_solve(monkeypatch):
    monkeypatch.setattr(solving, "_solve", pytest.fail)
    mesh = square()
    equation, uh = posing.torsion(mesh)
    v, other = equation.rhs.arguments()[0], ufl.SpatialCoordinate(square())
    stored = basix.ufl.quadrature_element("triangle", (2,), degree=2)
    flux = fem.Function(fem.functionspace(mesh, stored), name="wind")
    boxes = posing.torsion(meshes.build(*meshes.boxes(2, 2)))
    cases = [
        (
            NotImplementedError,
            "'wind' is in a quadrature",
            {"equation": equation.lhs == ufl.inner(flux[0], v) * ufl.dx},
        ),
        (NotImplementedError, "Gmsh", {"equation": boxes[0], "uh": boxes[1]}),
        (TypeError, "UFL equation", {"equation": equation.lhs}),
        (TypeError, "goal must be", {"goal": uh}),
        (ValueError, "written in uh", {"goal": equation.rhs}),
        (TypeError, "dirichlet_data", {"dirichlet_data": abs}),
        (ValueError, "another mesh", {"dirichlet_data": other[0]}),
        (TypeError, "petsc_options", {"petsc_options": "lu"}),
        (TypeError, "MeshTags", {"tags": [None]}),
        (ValueError, "pass tolerance", {"tolerance": 0}),
    ]
    for kind, message, arguments in cases:
        with pytest.raises(kind, match=message):
            solve_to_tolerance(**{"equation": equation, "uh": uh, "tolerance": 1} | arguments)
