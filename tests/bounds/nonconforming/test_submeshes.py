"""A problem on a submesh, with coefficients and measures of its parent."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities, meshtags
from ufl import dot, grad, inner

from dolfinx_recovery import GuaranteedEstimator, equilibrate, goal_estimate, guaranteed_estimate
from support import meshes
from support.meshes import real
from support.problems import interpolate, tag_boundary
from support.schemes import constant, solved


def form_with(mesh, space, dx, ds):
    """The data is in the spaces of its Functions, so that any mesh has the same."""
    x, u, v = ufl.SpatialCoordinate(mesh), ufl.TrialFunction(space), ufl.TestFunction(space)
    k = real(interpolate(1 + x[0] * x[1] ** 2, fem.functionspace(mesh, ("Lagrange", 3))))
    b = real(interpolate(ufl.as_vector([1 + x[1], 0]), fem.functionspace(mesh, ("BDM", 1))))
    load = constant(mesh, 2)
    a = (k * inner(grad(u), grad(v)) + inner(dot(b, grad(u)), v)) * dx
    return a == inner(load * x[0], v) * dx + inner(k, v) * ds, k, load


def top(x):
    return (x[1] > 1 - 1e-9) & (x[0] < 0.5)


@pytest.mark.parallel
@pytest.mark.parametrize("measures", ["own", "parent's"])
def test_bound_is_that_of_the_same_data_on_the_submesh(measures, ghost_mode):
    grid = meshes.renumbered(*meshes.simplices(6, 6), np.random.default_rng(0))
    parent = meshes.build(*grid, ghost_mode=ghost_mode)
    cells = locate_entities(parent, 2, lambda x: x[0] < 0.51)
    mesh, maps = create_submesh(parent, 2, cells)[:2]
    maps = {parent: maps} if isinstance(maps, np.ndarray) else [maps]
    space = fem.functionspace(mesh, ("Lagrange", 1))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)]
    own = ufl.dx(mesh), ufl.ds(mesh, subdomain_data=tag_boundary(mesh, top))(1)
    equation = form_with(mesh, space, *own)[0]
    uh = solved(equation.lhs, equation.rhs, bcs)
    expected = guaranteed_estimate(equation, uh, bcs)
    mean = goal_estimate(equation, uh, bcs, goal=uh * own[0])

    dx = ufl.dx(parent, subdomain_data=meshtags(parent, 2, cells, 7))(7)
    ds = ufl.ds(parent, subdomain_data=tag_boundary(parent, top))(1)
    equation, k, load = form_with(parent, space, *(own if measures == "own" else (dx, ds)))
    with pytest.raises(ValueError, match="mesh"):
        guaranteed_estimate(equation, uh, bcs)
    with pytest.raises(TypeError, match="entity_maps"):
        equilibrate(equation, uh, bcs, entity_maps=cells)
    k.x.array[:], load.value = 2 * k.x.array, 1
    estimator = GuaranteedEstimator(equation, uh, bcs, entity_maps=maps)
    k.x.array[:], load.value = k.x.array / 2, 2
    estimate = estimator.estimate()
    assert estimate.guaranteed and estimate.total == pytest.approx(expected.total, rel=1e-9)
    found = goal_estimate(equation, uh, bcs, goal=uh * dx, entity_maps=maps)
    assert found.guaranteed and found.interval == pytest.approx(mean.interval, rel=1e-9)
