"""The correction against the true error of the goal."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import curl, grad, inner

from dolfinx_recovery import goal_estimate
from dolfinx_recovery.dual_weighted import estimator, two_level
from support import any_forms, meshes
from support.any_forms import assert_sharp, dissipation, dx, square
from support.recovery import curved


def wavy_inside(x):
    return x + 0.3 * np.prod(np.sin(np.pi * x), axis=1, keepdims=True) * [0.2, 0.1]


CASES = {
    "Navier-Stokes": (lambda: any_forms.flow(square(), 20), dissipation),
    "diffusion": (lambda: any_forms.nonlinear_diffusion(square()), lambda u: grad(u) ** 2),
    "curved boxes": (
        lambda: any_forms.nonlinear_diffusion(curved(*meshes.boxes(16, 16), wavy_inside)),
        lambda u: u,
    ),
    "neo-Hookean": (lambda: any_forms.neo_hookean(square()), lambda u: any_forms.energy(u)[0]),
    "Helmholtz": (lambda: any_forms.helmholtz(square()), lambda u: u + abs(u) ** 2),
    "Kerr": (lambda: any_forms.helmholtz(square(), 1, kerr=2), lambda u: u),
    "curl-curl": (lambda: any_forms.curl_curl(square()), lambda u: inner(curl(u), curl(u))),
    "BDM": (lambda: any_forms.darcy(square(), "BDM"), lambda w: w[2]),
    "DG": (lambda: any_forms.upwind(square()), lambda u: u**2),
}


@pytest.mark.parametrize("name", CASES)
def test_the_correction_is_the_goals_error(name):
    make, density = CASES[name]
    estimate = assert_sharp(make(), density)
    assert isinstance(estimate.value, complex) == (name in ("Helmholtz", "Kerr"))
    assert estimate.interval[1] == pytest.approx(estimate.value.real + estimate.total)
    squares = np.sum(np.abs(meshes.cell_values(estimate.indicators)) ** 2)
    assert estimate.total == pytest.approx(np.sqrt(squares))


def test_errors_that_cancel_leave_the_total():
    """A goal that is the difference of two halves' means, weighed so that their errors cancel."""
    problem = any_forms.nonlinear_diffusion(square())
    mesh = problem.uh.function_space.mesh
    weights = fem.Constant(mesh, np.array([1.0, 0.0]))
    goal = ufl.conditional(ufl.SpatialCoordinate(mesh)[1] < 0.5, *weights) * problem.uh * dx
    lower = goal_estimate(*problem[:3], goal=goal)
    weights.value = 0, 1
    upper = goal_estimate(*problem[:3], goal=goal)
    weights.value = 1, -lower.correction / upper.correction
    both = goal_estimate(*problem[:3], goal=goal)
    assert abs(both.correction) < 1e-3 * abs(lower.correction) < 2e-3 * both.total


@pytest.mark.parallel
@pytest.mark.parametrize("cycles", [12, 0])
def test_two_levels_give_what_the_direct_solver_does(monkeypatch, cycles):
    problem = any_forms.nonlinear_diffusion(square())
    goal = grad(problem.uh) ** 2 * dx
    direct = goal_estimate(*problem[:3], goal=goal)
    monkeypatch.setitem(estimator._SMALL, 2, 0)
    monkeypatch.setattr(two_level, "_CYCLES", cycles)
    found = goal_estimate(*problem[:3], goal=goal)
    assert (abs(found.total / direct.total - 1) > 1e-9) == bool(cycles)
    assert (found.correction, found.total) == pytest.approx((direct.correction, direct.total), 0.01)
