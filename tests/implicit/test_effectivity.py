"""The estimate against the true error of discrete solutions."""

import numpy as np
import pytest
from dolfinx import fem
from ufl import dot, grad, pi, sin

from dolfinx_recovery import Diffusion, implicit_estimate
from support import meshes
from support.problems import Manufactured
from support.recovery import square_86


def waves(x):
    """Test case 1 of Horváth and Izsák."""
    return sin(2 * pi * x[0]) * sin(2 * pi * x[1])


def distance(problem, error=None):
    """The energy norm of the true error, less a DG Function of one degree more than uh."""
    error = error or fem.Function(fem.functionspace(problem.mesh, ("DG", problem.degree + 1)))
    gap = problem.exact - problem.uh - error
    return np.sqrt(
        meshes.integrate(dot(grad(gap), grad(gap)) + problem.c * gap**2, 2 * problem.degree + 6)
    )


def effectivity(problem):
    return implicit_estimate(*problem.arguments).total / distance(problem)


# Effectivities and relative distances from an independent implementation.
@pytest.mark.parametrize(
    ("degree", "fit", "average"),
    [
        (1, (1.007, 0.17), (1.140, 0.55)),
        (2, (1.013, 0.11), (2.589, 2.39)),
        (3, (1.164, 0.59), (1.559, 1.20)),
    ],
)
def test_first_case_of_the_paper(degree, fit, average):
    problem = Manufactured(meshes.build(*meshes.simplices(30, 30)), degree, waves, c=1000)

    def measure(method):
        estimate = implicit_estimate(*problem.arguments, boundary_data=method)
        return np.array([estimate.total, distance(problem, estimate.error)]) / distance(problem)

    np.testing.assert_allclose(measure("facet_average"), average, atol=0.01, rtol=0)
    found = measure("fit")
    assert found[1] <= fit[1] + 0.03
    assert found[0] == pytest.approx(1 if degree < 3 else fit[0], abs=0.03)


def test_gradient_average_is_asymptotically_exact_for_p1_on_uniform_meshes():
    gaps = []
    for n in (16, 64):
        problem = Manufactured(meshes.build(*meshes.simplices(n, n)), 1, waves)
        error = implicit_estimate(*problem.arguments, boundary_data="gradient_average").error
        gaps.append(distance(problem, error) / distance(problem))
    assert gaps[1] < gaps[0] / 1.9  # the cells at the boundary leave the order 1/2


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_fit_is_robust_in_the_reaction_on_an_unstructured_mesh(degree):
    mesh = meshes.build(*meshes.red_refined(*square_86(), 2))
    for c in (0, 1e-6, 1, 100, 300, 1e3, 3e3, 1e4, 1e6):
        assert effectivity(Manufactured(mesh, degree, waves, c=c)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("cell", "n", "degree"), [*(("quadrilateral", 32, k) for k in (1, 2, 3)), ("hexahedron", 12, 1)]
)
def test_fit_is_sharp_on_boxes(cell, n, degree):
    problem = Manufactured(meshes.build(*meshes.grid(cell, n)), degree, waves)
    assert effectivity(problem) == pytest.approx(1, abs=0.1)


def test_fit_is_useful_on_curved_cells():
    problem = Manufactured(meshes.disc(3), 2, lambda x: (1 - dot(x, x)) * sin(2 * x[0] + x[1]))
    assert effectivity(problem) == pytest.approx(1, abs=0.15)


@pytest.mark.parallel
def test_a_solution_that_is_far_from_solved_gets_a_warning():
    mesh = meshes.build(*meshes.simplices(12, 12))
    problem = Diffusion(mesh, f=1)
    uh = problem.solve()
    solved = uh.x.array.copy()
    share = implicit_estimate(problem.equation, uh, problem.bcs).relative
    uh.x.array[:] = (1 - 0.3 * share) * solved
    implicit_estimate(problem.equation, uh, problem.bcs)
    for factor in 1 - 0.7 * share, 0:
        uh.x.array[:] = factor * solved
        with pytest.warns(UserWarning, match="algebraic"):
            implicit_estimate(problem.equation, uh, problem.bcs)
