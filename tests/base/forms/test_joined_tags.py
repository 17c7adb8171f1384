"""Tags that differ only in their numbers are read as one, and give what they gave apart."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

from dolfinx_recovery import GuaranteedEstimator, goal_estimate, guaranteed_estimate
from dolfinx_recovery._base.forms import joined_tags
from dolfinx_recovery._base.forms.joined_tags import JoinedTags
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import entities, meshes
from support.elasticity import Beam, hooke, strain

TAGS = range(1, 7)


def strips(mesh, width=1):
    tags = entities.tag(mesh, 2, lambda x: 1 + 6 * x[0] // width)
    return ufl.Measure("dx", mesh, subdomain_data=tags)


def constant(mesh, value):
    return fem.Constant(mesh, np.asarray(value, dtype=float))


def tags_in(form):
    return {integral.subdomain_id() for integral in form.integrals_by_type("cell")}


def plate(ghost_mode):
    """Numbers and Constants, with one strip of another kind and one with no load."""
    mesh = meshes.build(*meshes.simplices(6, 3), ghost_mode=ghost_mode)
    space, dx, x = (
        fem.functionspace(mesh, ("Lagrange", 1)),
        strips(mesh),
        ufl.SpatialCoordinate(mesh),
    )
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ks = [constant(mesh, [[tag, 0.5], [0.5, 2]]) for tag in TAGS]
    a = sum(inner(k * grad(u), grad(v)) * dx(tag) for tag, k in zip(TAGS, ks, strict=True))
    a += inner(u, v) * dx(2) + inner(u, v) * ufl.ds
    L = sum(inner((tag + 1) * x[1] ** (2 + (tag == 5)), v) * dx(tag) for tag in TAGS[:-1])
    return a == L, solve_forms(a, L, [], None, "u"), ks, dx


@pytest.mark.parallel
def test_bounds_and_goals_are_those_of_the_tags_apart(monkeypatch, ghost_mode):
    equation, uh, _, dx = plate(ghost_mode)
    goal = sum((tag + 1) * uh * dx(tag) for tag in TAGS)
    joined = JoinedTags(uh).of(equation)
    assert (tags_in(joined.lhs), tags_in(joined.rhs)) == ({1, 2}, {1, 5})
    found = []
    for fewest in 3, 100:
        monkeypatch.setattr(joined_tags, "_FEWEST", fewest)
        estimate = guaranteed_estimate(equation, uh, lower=True)
        mean = goal_estimate(equation, uh, goal=goal)
        assert estimate.guaranteed and mean.guaranteed
        found.append([estimate.total, estimate.lower, *mean.interval])
    assert found[0] == pytest.approx(found[1], rel=1e-9)


def test_an_estimator_sees_new_values_of_the_constants():
    equation, uh, ks, _ = plate(meshes.GhostMode.none)
    estimator, before = GuaranteedEstimator(equation, uh), guaranteed_estimate(equation, uh).total
    ks[3].value *= 20
    uh.x.array[:] = solve_forms(equation.lhs, equation.rhs, [], None, "u").x.array
    after = guaranteed_estimate(equation, uh).total
    assert estimator.estimate().total == pytest.approx(after, rel=1e-10) != before


def test_layers_of_an_elastic_beam(monkeypatch):
    beam = Beam(degree=1, n=3)
    dx, u, v = strips(beam.mesh, 4), beam.u, beam.v
    a = sum(inner(hooke(t + 1.5, 3.0 * t)(strain(u)), strain(v)) * dx(t) for t in TAGS)
    arguments = beam.solved(a)
    assert len(tags_in(JoinedTags(arguments[1]).of(a))) == 1
    joined = guaranteed_estimate(*arguments)
    monkeypatch.setattr(joined_tags, "_FEWEST", 100)
    assert joined.guaranteed
    assert joined.total == pytest.approx(guaranteed_estimate(*arguments).total, rel=1e-9)
