"""The bound over the true error, for smooth solutions. benchmarks/schemes.py has more cases."""

import numpy as np
import pytest
import ufl

from dolfinx_recovery import equilibrate, goal_estimate, guaranteed_estimate
from support.meshes import integrate, real
from support.problems import all_three
from support.schemes import Mixed, Primal, jittered, wave

SCHEMES = {
    "symmetric": lambda mesh: Primal(mesh, ("DG", 1), wave(mesh), kinds=all_three),
    "incomplete": lambda mesh: Primal(mesh, ("DG", 1), wave(mesh), theta=0, penalty=3),
    "nonsymmetric": lambda mesh: Primal(mesh, ("DG", 1), wave(mesh), theta=-1, penalty=0.1),
    "stiff": lambda mesh: Primal(mesh, ("DG", 1), wave(mesh), penalty=1e4),
    "Crouzeix-Raviart": lambda mesh: Primal(mesh, ("CR", 1), wave(mesh)),
    "RT": lambda mesh: Mixed(mesh, "RT", 1, wave(mesh), sign=-1, c=1, kinds=all_three),
    "BDM": lambda mesh: Mixed(mesh, "BDM", 1, wave(mesh), first=False),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_bound_is_within_five_percent(name):
    problem = SCHEMES[name](jittered("triangle", 32))
    estimate, error = guaranteed_estimate(*problem.arguments, **problem.options), problem.error()
    assert estimate.guaranteed and error <= estimate.total <= 1.05 * error
    assert estimate.parts["algebraic"] < 0.01 * error
    assert estimate.rate == 1 + (name == "BDM")


@pytest.mark.parametrize("name", ["symmetric", "Crouzeix-Raviart", "RT", "BDM"])
def test_bound_is_within_a_fifth_on_tetrahedra(name):
    problem = SCHEMES[name](jittered("tetrahedron", 8))
    estimate, error = guaranteed_estimate(*problem.arguments, **problem.options), problem.error()
    assert estimate.guaranteed and error <= estimate.total <= 1.2 * error


def test_a_dg_flux_is_balanced_and_has_a_lower_bound():
    problem = SCHEMES["symmetric"](jittered("triangle", 8))
    flux, error = real(equilibrate(*problem.arguments)), problem.error()
    assert integrate((ufl.div(flux) + problem.f) ** 2, 8) < 1e-3 * integrate(problem.f**2, 8)
    estimate = guaranteed_estimate(*problem.arguments, lower=True)
    assert 0.85 * error <= estimate.lower <= error


def test_a_goal_of_a_dg_solution_gets_an_estimate_and_the_reason():
    problem = SCHEMES["symmetric"](jittered("triangle", 16))
    estimate = goal_estimate(*problem.arguments, goal=problem.uh * ufl.dx)
    assert not estimate.guaranteed and "DG" in estimate.reasons[0]
    error = integrate(problem.exact - problem.uh, 8)
    assert estimate.correction == pytest.approx(error, rel=0.05)


def test_midpoint_values_need_the_exact_data_unless_they_are_constant():
    problem = SCHEMES["Crouzeix-Raviart"](jittered("triangle", 4))
    [reason] = guaranteed_estimate(*problem.arguments).reasons
    assert "pass dirichlet_data" in reason
    problem.bcs[0].g.x.array[:] = 2
    problem.solve()
    found, given = (guaranteed_estimate(*problem.arguments, dirichlet_data=g) for g in (None, 2))
    assert found.guaranteed and found.total == pytest.approx(given.total, rel=1e-10)
    problem.uh.x.array[:] = np.ones(1)
    with pytest.raises(ValueError, match="does not meet bcs"):
        guaranteed_estimate(*problem.arguments)
