"""The schemes' indicators steer to the best rate, and the one line takes each scheme."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode

from dolfinx_recovery import MixedDiffusion, adapt, guaranteed_estimate, solve_to_tolerance
from support import demos, meshes
from support.problems import L_SHAPE_ENERGY, all_three
from support.schemes import Mixed, Primal, constant, jittered, wave


def mixed(mesh):
    problem = MixedDiffusion(mesh, degree=2, f=1)
    return problem.equation, problem.solve(), problem.bcs


def discontinuous(mesh):
    problem = Primal(mesh, ("DG", 2), constant(mesh, 0) * wave(mesh))
    problem.rhs += ufl.inner(constant(mesh, 1), ufl.TestFunction(problem.space)) * ufl.dx
    problem.solve()
    return problem.arguments


@pytest.mark.parametrize("pose", [mixed, discontinuous])
def test_the_l_shape_has_the_best_rate(pose):
    def solve(mesh):
        estimate = guaranteed_estimate(*pose(mesh))
        assert estimate.guaranteed
        return None, estimate

    mesh = meshes.build(*meshes.l_shape(2), ghost_mode=GhostMode.shared_facet)
    cells, totals, _ = np.transpose(adapt(solve, mesh, max_cells=2500).history)
    assert demos.slope(cells, totals, 6) <= -0.95


SCHEMES = {
    "DG": lambda mesh: Primal(mesh, ("DG", 1), wave(mesh), kinds=all_three),
    "Crouzeix-Raviart": lambda mesh: Primal(mesh, ("CR", 1), wave(mesh)),
    "Nitsche": lambda mesh: Primal(mesh, ("Lagrange", 1), wave(mesh), weak=True),
    "convection": lambda mesh: Primal(
        mesh, ("Lagrange", 1), wave(mesh), a=0.1, b=constant(mesh, (1, 0.5))
    ),
    "RT": lambda mesh: Mixed(mesh, "RT", 1, wave(mesh), sign=-1, c=1, kinds=all_three),
    "BDM": lambda mesh: Mixed(mesh, "BDM", 1, wave(mesh), first=False),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", SCHEMES)
def test_one_line_meets_a_tolerance(name):
    problem = SCHEMES[name](jittered("triangle", 4))
    data = problem.options.get("dirichlet_data")
    result = solve_to_tolerance(*problem.arguments, tolerance=0.15, dirichlet_data=data)
    assert result.converged and result.estimate.guaranteed and len(result.history) > 1
    exact, uh = ufl.grad(wave(result.mesh)), meshes.real(result.solution)
    if isinstance(problem, Mixed):
        error = exact - float(problem.sign) * ufl.split(uh)[name == "BDM"]
    else:
        error = float(problem.a) ** 0.5 * (exact - ufl.grad(uh))
    assert 1 <= result.estimate.total / np.sqrt(meshes.integrate(error**2, 8)) <= 1.3


def test_one_line_takes_the_ready_made_mixed_problem():
    equation, pair, bcs = mixed(meshes.build(*meshes.l_shape(2)))
    result = solve_to_tolerance(equation, pair, bcs, relative_tolerance=0.02)
    assert result.converged and result.estimate.guaranteed
    assert all(isinstance(part, fem.Function) for part in result.solution)
    result = solve_to_tolerance(equation, pair, bcs, goal=pair[1] * ufl.dx, tolerance=1e-4)
    assert result.converged and abs(result.estimate.value - L_SHAPE_ENERGY) < 1e-4
