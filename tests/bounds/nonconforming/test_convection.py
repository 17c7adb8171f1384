"""Convection is guaranteed where the form is coercive, in the norm of its symmetric part."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

from dolfinx_recovery import goal_estimate, guaranteed_estimate
from dolfinx_recovery._base.schemes.readers import read_form
from support import meshes
from support.meshes import real
from support.problems import DIRICHLET, NEUMANN, interpolate
from support.schemes import Primal, constant, jittered, solved, wave


def outflow(x):
    return np.where(x[0] < 1e-9, DIRICHLET, NEUMANN)


def transport(n, epsilon, velocity=(1, 0.5), kinds=None, exact=wave):
    mesh = jittered("triangle", n)
    b = constant(mesh, velocity)
    return Primal(mesh, ("Lagrange", 1), exact(mesh), a=epsilon, b=b, kinds=kinds)


def ratio(problem, **changes):
    estimate = guaranteed_estimate(*problem.arguments, **problem.options | changes, lower=True)
    assert estimate.guaranteed and estimate.lower is None, estimate
    return estimate.total / problem.error()


@pytest.mark.parametrize(("epsilon", "most"), [(1, 1.02), (0.01, 1.25), (0.001, 6)])
def test_bound_is_sharp_until_the_cells_peclet_number_is_large(epsilon, most):
    assert 1 <= ratio(transport(32, epsilon)) <= most


def test_walls_and_an_outflow_may_be_natural_but_not_an_inflow():
    assert 1 <= ratio(transport(8, 0.1, (1, 0), outflow)) <= 1.2
    problem = transport(8, 0.1, (1, 0.5), outflow)
    [reason] = guaranteed_estimate(*problem.arguments).reasons
    assert "inflow" in reason


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
def test_boundary_values_that_the_flow_carries_inside_are_counted():
    """For uh = 0 and no load, the residual vanishes, and the values take little energy."""
    problem = transport(8, 1e-4, (1, 0), outflow)
    x, epsilon, (v, u) = ufl.SpatialCoordinate(problem.mesh), 1e-4, problem.lhs.arguments()
    equation = (epsilon * inner(grad(u), grad(v)) + inner(dot(problem.b, grad(u)), v)) * dx == 0
    uh = fem.Function(problem.space, dtype=np.float64)
    bcs = [fem.dirichletbc(0.0, problem.bcs[0].dof_indices()[0], problem.space)]
    estimate = guaranteed_estimate(equation, uh, bcs, dirichlet_data=1 + x[0] ** 2)
    # The solution is 1, whose norm is that of the outflow's term.
    assert estimate.guaranteed and 10 * estimate.parts["dirichlet"] < np.sqrt(0.5) <= estimate.total


@pytest.mark.parametrize("epsilon", [1, 0.05])
def test_a_mean_and_a_wall_flux_have_intervals_of_twice_the_order(epsilon):
    widths = []
    for n in 8, 16:
        problem = transport(n, epsilon, (1, 0), outflow, lambda mesh: wave(mesh, phase=0))
        uh, wall = problem.uh, problem.ds(DIRICHLET, degree=8)
        widths.append([])
        for goal in (
            lambda u: u * dx(degree=8),
            lambda u, a=problem.a, wall=wall: a * u.dx(0) * wall,
        ):
            estimate = goal_estimate(*problem.arguments, goal=goal(uh))
            exact = fem.assemble_scalar(meshes.real_form(goal(problem.exact)))
            assert estimate.guaranteed and abs(estimate.value - exact) <= estimate.total
            widths[-1].append(estimate.total)
    assert np.all(np.divide(*widths) > 3.3)
    assert not goal_estimate(*problem.arguments, goal=grad(uh) ** 2 * dx).guaranteed
    assert not goal_estimate(*problem.arguments, goal=uh * dx, dirichlet_data=0).guaranteed


def stabilising(problem, tau):
    v, u = problem.lhs.arguments()
    return tau * inner(dot(problem.b, grad(u)) - problem.f, dot(problem.b, grad(v))) * dx


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
@pytest.mark.parametrize("width", [0.003, 0.3])
def test_supg_solution_is_bounded_for_the_equation_without_its_terms(width):
    def front(mesh):
        x = ufl.SpatialCoordinate(mesh)
        return ufl.tanh((x[0] + 0.3 * x[1] - 0.6) / constant(mesh, width)) * x[1] * (1 - x[1])

    problem = transport(32, 1e-3, exact=front)
    for tau in (ufl.CellDiameter(problem.mesh) / 3, constant(problem.mesh, 0.015)):
        a, L = ufl.system(problem.lhs - problem.rhs + stabilising(problem, tau))
        [reason] = read_form(a == L, problem.uh, problem.bcs).reasons
        assert "SUPG" in reason
    problem.uh.x.array[:] = solved(a, L, problem.bcs).x.array
    assert ratio(problem) >= 1


def test_a_point_load_is_still_another_problem():
    problem = transport(16, 0.1)
    spike = fem.Function(problem.space, dtype=np.float64)
    spike.x.array[
        np.abs(problem.space.tabulate_dof_coordinates() - [0.5, 0.5, 0]).sum(1).argmin()
    ] = 1
    point = inner(1e3 * spike, ufl.TestFunction(problem.space))
    point *= dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    problem.uh.x.array[:] = solved(problem.lhs, problem.rhs + point, problem.bcs).x.array
    with pytest.warns(UserWarning, match="algebraic"):
        [reason] = guaranteed_estimate(*problem.arguments).reasons
    assert "another problem" in reason


def velocities(mesh):
    x = ufl.SpatialCoordinate(mesh)
    stream = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])

    def function(expression, element):
        return real(interpolate(expression, fem.functionspace(mesh, element)))

    def rot(psi):
        return ufl.as_vector([psi.dx(1), -psi.dx(0)])

    discrete = rot(function(stream, ("Lagrange", 2)))
    return {
        "cells": (rot(stream), None),
        "stream function": (discrete, None),
        "Darcy": (function(discrete, ("BDM", 1)), None),
        "converging": (-x * x[0] * (1 - x[0]) * x[1] * (1 - x[1]), "div(b)"),
        "piecewise": (function(rot(stream), ("DG", 0, (2,))), "may jump"),
        "switched": (ufl.conditional(x[0] < 0.4, 1, 0) * ufl.as_vector([1, 0]), "may jump"),
        "source": (
            (x - ufl.as_vector([0.4, 0.4])) / ((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2),
            "enclosed",
        ),
    }


SPELLINGS = {
    "advective": lambda b, u, v: inner(dot(b, grad(u)), v),
    "conservative": lambda b, u, v: inner(div(b * u), v),
    "by parts": lambda b, u, v: -inner(b * u, grad(v)),
    "skew": lambda b, u, v: (inner(dot(b, grad(u)), v) - inner(b * u, grad(v))) / 2,
}


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
def test_coercivity_is_proven_for_flows_without_sources_in_any_spelling():
    """With u = 1 on the left and no load, the solution is 1, so the error of any uh is known."""
    mesh = jittered("triangle", 4)
    V, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), real(interpolate(1 + x[0], V))
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    for name, (b, words) in velocities(mesh).items():
        for spelling in SPELLINGS.values() if name == "cells" else [SPELLINGS["advective"]]:
            equation = (inner(grad(u), grad(v)) + spelling(b, u, v)) * dx == 0
            estimate = guaranteed_estimate(equation, uh, bcs)
            if words is None:
                assert estimate.guaranteed and 1 <= estimate.total <= 2, (name, estimate)
            else:
                assert any(words in reason for reason in estimate.reasons), (name, estimate)
    equation = (
        inner(grad(u), grad(v)) + SPELLINGS["advective"](velocities(mesh)["cells"][0], u, v)
    ) * dx
    assert "no Dirichlet facet" in guaranteed_estimate(equation == 0, uh).reasons[0]
