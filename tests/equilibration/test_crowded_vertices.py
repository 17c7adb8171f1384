"""Vertices and edges at which very many cells meet."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, guaranteed_estimate
from support import fans, meshes
from support.problems import DIRICHLET, NEUMANN, Manufactured


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("grid", "degree"), [(fans.disc(2000), 1), (fans.spindle(300), 2), (fans.ball(6), 1)]
)
def test_the_flux_balances_the_load_round_a_crowded_vertex(grid, degree):
    problem = Diffusion(meshes.build(*grid), degree=degree, f=1)
    estimate = guaranteed_estimate(problem.equation, problem.solve(), problem.bcs)
    assert estimate.guaranteed
    assert estimate.parts["algebraic"] < 1e-8 * estimate.total
    assert meshes.integrate((ufl.div(estimate.flux) + 1) ** 2) < 1e-14


def test_a_crowded_vertex_may_join_several_pieces_and_lie_on_the_boundary():
    grid = meshes.keep(*fans.disc(400), lambda x: x[0] * x[1] > 0)
    problem = Manufactured(
        meshes.build(*grid),
        2,
        lambda x: x[0] ** 2 - 3 * x[0] * x[1],
        kinds=lambda x: np.where(np.hypot(x[0], x[1]) > 0.9, DIRICHLET, NEUMANN),
    )
    assert guaranteed_estimate(*problem.arguments).total < 1e-9


def test_a_vertex_beyond_the_limit_is_refused_by_its_place():
    problem = Diffusion(meshes.build(*fans.ball(60)), f=1)
    uh = fem.Function(problem.equation.lhs.arguments()[0].ufl_function_space())
    with pytest.raises(NotImplementedError, match=r"43,200 cells meet at \(0.5, 0.5, 0.5\)"):
        guaranteed_estimate(problem.equation, uh, problem.bcs)
