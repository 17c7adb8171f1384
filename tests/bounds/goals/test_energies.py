"""Intervals for energies, and for goals under exact boundary values."""

import numpy as np
import pytest
import ufl
from ufl import dx, grad, inner

from dolfinx_recovery import Diffusion, goal_estimate, solve_to_tolerance
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery.bounds.goals import dual
from dolfinx_recovery.bounds.goals.goal_terms import read_goal
from dolfinx_recovery.bounds.goals.linear_goal import NONLINEAR_GOAL, LinearGoal
from support import elasticity, meshes, random_goals, trials
from support.goals import Plates, holds, manufactured, order_of
from support.problems import L_SHAPE_ENERGY, ROBIN
from support.random_problems import ROUNDS


@pytest.mark.parametrize("degree", [1, 2])
def test_capacitance_is_enclosed_at_twice_the_order_without_a_solve(degree, monkeypatch):
    monkeypatch.setattr(dual, "solve_forms", pytest.fail)
    estimates = [(p := Plates(n, degree)).estimate(-0.5 * p.energy) for n in (4, 8)]
    assert all(holds(each, -0.5 / np.log(2)) for each in estimates)
    assert order_of(estimates) >= 2 * degree - 0.1
    raw = -0.5 * meshes.integrate(p.density)
    assert estimates[1].value - estimates[1].correction == pytest.approx(raw, rel=1e-13)
    assert estimates[1].total < estimates[1].correction / 20


def test_compliance_of_a_membrane_and_of_a_beam(monkeypatch):
    monkeypatch.setattr(dual, "solve_forms", pytest.fail)
    problem = Diffusion(meshes.build(*meshes.l_shape(4)), degree=2, f=1)
    uh = problem.solve()
    estimate = goal_estimate(problem.equation, uh, problem.bcs, goal=grad(uh) ** 2 * dx)
    assert holds(estimate, L_SHAPE_ENERGY)
    beam = elasticity.Benchmark("cantilever", 2, 2)
    strain = elasticity.strain(beam.uh)
    estimate = goal_estimate(*beam.arguments, goal=0.5 * inner(beam.law(strain), strain) * dx)
    assert holds(estimate, beam.work / 2)
    assert estimate.total < estimate.correction


def test_whole_energy_and_its_gradient_part_under_loads_and_exact_boundary_values():
    found, squares = [[], []], (np.e**2 - 1) / 4
    exact = 3 * (1 + np.pi**2) * squares + np.array([0, squares + np.e**2])
    for n in (4, 8):
        problem = manufactured(n, lambda x: ufl.exp(x[0]) * ufl.cos(ufl.pi * x[1]))
        part = 3 * grad(uh := problem.uh) ** 2 * dx
        goals = part, part + uh**2 * dx + 2 * uh**2 * problem.ds(ROBIN)
        for estimates, goal, value in zip(found, goals, exact, strict=True):
            estimates.append(
                goal_estimate(*problem.arguments, goal=goal, dirichlet_data=problem.exact)
            )
            assert holds(estimates[-1], value)
    assert min(map(order_of, found)) >= 3.8
    assert found[1][1].total < found[0][1].total / 2


def test_goals_that_only_resemble_the_energy_are_not_guaranteed():
    p = Plates(4, 1)
    spot = ufl.exp(-((p.x[0] - 0.3) ** 2 + (p.x[1] - 0.6) ** 2) / 1e-8)
    uh, (equation, bcs) = p.uh, meshes.real([p.equation, p.bcs])
    form = WeakForm(equation, uh, bcs)
    form.update()
    for density, linearised in [
        (p.density + p.uh, False),
        (p.uh.dx(0) ** 2, True),
        ((1 + 1e6 * spot) * p.density, True),
        (p.density + p.uh * p.uh.dx(0), True),
        (p.density + ufl.conditional(p.uh > 0.5, 1, 0), True),
        (p.density + p.uh**2, True),
    ]:
        reasons = LinearGoal(form, read_goal(density * dx, p.uh, form), None).reasons
        assert reasons == (NONLINEAR_GOAL,) * linearised, density


def test_interval_is_for_the_exact_boundary_values_and_not_their_interpolant():
    """The values vanish at the nodes. The exact mean is from their sine series."""
    mesh = meshes.build(*meshes.simplices(4, 4))
    problem, x = Diffusion(mesh), ufl.SpatialCoordinate(mesh)
    uh = problem.solve()
    data = ufl.sin(4 * ufl.pi * x[0]) ** 2 + ufl.sin(4 * ufl.pi * x[1]) ** 2
    arguments = (problem.equation, uh, problem.bcs)
    estimate = goal_estimate(*arguments, goal=uh * dx, dirichlet_data=data)
    m = np.arange(1, 2001, 2) * np.pi
    modes = 2 / m - 2 * m / (m**2 - 64 * np.pi**2)
    exact = 4 * np.sum(modes * 2 / m**2 * np.tanh(m / 2))
    assert holds(estimate, exact)
    assert estimate.correction == pytest.approx(exact, rel=0.25)
    step = ufl.conditional(x[0] < 0.3, 1, 0)
    assert "jumps" in goal_estimate(*arguments, goal=uh * dx, dirichlet_data=step).reasons[0]
    with pytest.raises(ValueError, match="must be a scalar"):
        goal_estimate(*arguments, goal=uh * dx, dirichlet_data=x)


def test_one_line_certifies_a_goal_under_singular_boundary_values():
    mesh = meshes.build(*meshes.l_shape(1))
    x = ufl.SpatialCoordinate(mesh)
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 0.75 * ufl.pi
    data = ufl.dot(x, x) ** (1 / 3) * ufl.sin(2 / 3 * angle)
    problem = Diffusion(mesh, degree=2, dirichlet=data)
    uh = problem.solve()
    result = solve_to_tolerance(
        problem.equation,
        uh,
        problem.bcs,
        goal=grad(uh) ** 2 * dx,
        dirichlet_data=data,
        tolerance=1e-3,
    )
    t, weights = np.polynomial.legendre.leggauss(30)
    assert result.converged
    assert holds(result.estimate, weights @ (1 + ((t + 1) / 2) ** 2) ** (-1 / 3))


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
@pytest.mark.parametrize("kind", random_goals.KINDS[:2])
def test_interval_holds_the_exact_value_on_random_problems(kind):
    for seed in range(2 * ROUNDS):
        estimate, exact = random_goals.estimate_for(random_goals.METHODS[0], kind, seed)
        trials.assert_all_hold(trials.of_goal(estimate, exact), seed)
