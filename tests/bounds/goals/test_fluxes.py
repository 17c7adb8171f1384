"""Intervals for fluxes through parts of the boundary, and for reactions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, grad, inner

from dolfinx_recovery import goal_estimate
from support import elasticity, meshes
from support.goals import Plates, holds, manufactured, order_of
from support.problems import DIRICHLET, NEUMANN, ROBIN, tag_boundary


def flux_of(problem):
    return dot(problem.a * grad(problem.uh), ufl.FacetNormal(problem.mesh))


@pytest.mark.parametrize("degree", [1, 2])
def test_flux_through_a_held_wall_is_enclosed_at_twice_the_order(degree):
    estimates = [(p := Plates(n, degree)).estimate(p.flux * p.ds(2)) for n in (4, 8)]
    assert all(holds(each, 1 / np.log(2)) for each in estimates)
    assert order_of(estimates) >= 2 * degree - 0.1


def test_every_spelling_of_a_flux_gives_the_same_interval():
    p = Plates(4, 2)
    expected, slope = p.estimate(p.flux * p.ds(2)), grad(p.uh)
    assert expected.value - expected.correction == pytest.approx(
        meshes.integrate(p.flux, 4, p.ds(2))
    )
    for equation, goal in [
        (p.equation, 2 * p.uh.dx(0) * p.ds(2)),
        (p.equation, dot(slope, p.n) * p.ds(2) + p.x[0] * slope[0] * p.ds(2)),
        (p.equation.rhs - ufl.action(p.equation.lhs, p.uh) == 0, p.flux * p.ds(2)),
    ]:
        found = goal_estimate(equation, p.uh, p.bcs, goal=goal)
        assert found.guaranteed
        assert found.interval == pytest.approx(expected.interval, abs=1e-12)


def test_fluxes_through_held_natural_and_robin_parts_with_exact_boundary_values():
    e, found = np.e, {DIRICHLET: [], ROBIN: []}
    exact = {
        DIRICHLET: -1.5 * (e**2 - 1),
        ROBIN: 1.5 * e * (e**2 - 1),
        NEUMANN: 6 * (e - 1) * (e**2 - 1),
    }
    for n in (4, 8):
        problem = manufactured(n)
        for tag, value in exact.items():
            goal = flux_of(problem) * problem.ds(tag)
            estimate = goal_estimate(*problem.arguments, goal=goal, dirichlet_data=problem.exact)
            assert holds(estimate, value), (n, tag)
            found.get(tag, []).append(estimate)
        assert estimate.total < 1e-9  # the flux through a Neumann part is the data
    assert min(map(order_of, found.values())) >= 3.8


def test_any_weight_serves_on_a_robin_part_and_one_of_the_space_on_a_held_part():
    problem, e = manufactured(8), np.e
    y, options = ufl.SpatialCoordinate(problem.mesh)[1], {"dirichlet_data": problem.exact}

    def estimate(weight, tag):
        goal = weight * flux_of(problem) * problem.ds(tag)
        return goal_estimate(*problem.arguments, goal=goal, **options)

    assert holds(estimate(ufl.exp(-2 * y), ROBIN), 3 * e)
    assert holds(estimate(y**2, DIRICHLET), -0.75 * (e**2 - 1))
    found = estimate(ufl.exp(-2 * y), DIRICHLET)
    assert "interpolate the weight" in found.reasons[0]
    assert abs(found.value + 3) < found.total < 0.02


def test_flux_that_ends_within_the_held_facets_is_an_estimate_that_converges():
    errors = []
    for n in (1, 8, 16):
        problem = manufactured(n, kinds=None)
        left = ufl.ds(1, subdomain_data=tag_boundary(problem.mesh, lambda x: x[0] == 0))
        estimate = goal_estimate(*problem.arguments, goal=flux_of(problem) * left)
        assert not estimate.guaranteed
        assert "within the Dirichlet facets at (0, 0)" in estimate.reasons[0]
        errors.append((abs(estimate.value + 1.5 * (np.e**2 - 1)), estimate.total))
        assert errors[-1][0] < estimate.total
    assert min(np.divide(errors[1], errors[2])) > 6
    y = ufl.SpatialCoordinate(problem.mesh)[1]
    goal = y * (1 - y) * flux_of(problem) * left  # this weight falls to zero at the ends
    assert holds(goal_estimate(*problem.arguments, goal=goal, dirichlet_data=problem.exact), -1.5)


def test_a_weight_that_no_point_sees_is_not_taken_for_the_forms_own():
    p = Plates(4, 2)
    peak = 1e3 * ufl.exp(-(((p.x[1] - 0.3) / 1e-4) ** 2))
    for weight in (1 + peak, ufl.conditional(abs(p.x[1] - 0.3) < 1e-4, 1e3, 1)):
        assert not p.estimate(weight * p.flux * p.ds(2)).guaranteed
    along_facets = ufl.conditional(p.x[0] < 0.5, -1, 1)
    assert holds(p.estimate(along_facets * p.flux * p.ds((1, 2))), 2 / np.log(2))


def test_reactions_balance_the_load_and_a_touching_roller_leaves_one_direction():
    beam = elasticity.Benchmark("cantilever", 2, 2)
    n, x = ufl.FacetNormal(beam.mesh), ufl.SpatialCoordinate(beam.mesh)
    traction = dot(beam.law(elasticity.strain(beam.uh)), n)
    for weight, exact in [((0, 1), 4), ((-x[1], x[0]), 8)]:
        goal = inner(traction, ufl.as_vector(weight)) * beam.ds(elasticity.CLAMPED)
        estimate = goal_estimate(*beam.arguments, goal=goal)
        assert holds(estimate, exact)
        assert estimate.total < 1e-8 < 0.01 < abs(estimate.correction)

    found = []
    for size in (4, 8):
        mesh = meshes.build(*meshes.simplices(size, size))
        body = elasticity.Elastic(mesh, 2, elasticity.waves, kinds=elasticity.all_kinds)
        n, direction = ufl.FacetNormal(mesh), fem.Constant(mesh, np.array([1.0, 0.0]))
        force, exact = (
            dot(dot(body.law(elasticity.strain(u)), n), direction) for u in (body.uh, body.exact)
        )
        goal = force * body.ds(elasticity.CLAMPED)
        found.append(goal_estimate(*body.arguments, goal=goal, **body.options))
        assert holds(found[-1], meshes.integrate(exact, 12, body.ds(elasticity.CLAMPED)))
    assert order_of(found) >= 3
    direction.value = [0, 1]
    assert "flux ends" in goal_estimate(*body.arguments, goal=goal, **body.options).reasons[0]


@pytest.mark.parallel
def test_partition_does_not_matter(ghost_mode):
    found = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        p = Plates(4, 2, comm=comm, ghost_mode=ghost_mode, idle=1)
        data = p.x[0] + p.x[0] * ufl.sin(p.x[1]) / 100
        goal = p.x[1] * p.flux * p.ds(2) + p.energy
        estimates = p.estimate(goal, dirichlet_data=data), p.estimate(p.energy)
        assert all(each.guaranteed for each in estimates)
        found.append([(each.value, each.correction, each.total) for each in estimates])
    np.testing.assert_allclose(*found, rtol=1e-6)
