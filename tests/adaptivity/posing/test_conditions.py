"""A condition on a refined mesh holds what the user would have chosen there."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode

from dolfinx_recovery import refine
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.systems.system import System
from dolfinx_recovery.adaptivity.posing.conditions import read_conditions
from support import entities, meshes, posing
from support.posing import held, scalar

parallel = pytest.mark.parallel


def at(space, where, value=0):
    return fem.dirichletbc(
        scalar(value), fem.locate_dofs_geometrical(space, lambda x: where(x.round(12))), space
    )


def two_faces_in_one(V):
    return [
        held(V, lambda x: x[2] - x[1], lambda x: x[0] == 0),
        at(V, lambda x: (x[1] == 1) | (x[0] == 1), 2),
    ]


def no_dof_in_two(V):
    return [at(V, lambda x: x[0] == 0, 1), at(V, lambda x: (x[1] == 0) & (x[0] > 0), 1)]


def hot_lid(V):
    return [held(V, 0), held(V, 1, lambda x: x[1] == 1)]


def electrodes(V):
    return [at(V, lambda x: np.isclose(x[0], 0.75), 1), at(V, lambda x: x[0] < 0.26, 2)]


def line_and_point(V):
    return [
        at(V, lambda x: (x[0] == 0) & (x[1] == 0)),
        at(V, lambda x: np.isclose(x[:2], 0.5).all(0) & (x[2] == 0), 3),
    ]


def components(V):
    part, dim = V.sub(1).collapse()[0], V.value_shape[0]
    sliding = posing.boundary_dofs((V.sub(1), part), lambda x: x[1] == 0)
    pin = fem.locate_dofs_geometrical(
        (V.sub(0), part), lambda x: np.isclose(x[:dim], 1).all(axis=0)
    )[0]
    return [
        fem.dirichletbc(posing.interpolated(part, lambda x: 1 + x[0]), sliding, V.sub(1)),
        held(V, np.arange(dim), lambda x: x[0] == 0),
        fem.dirichletbc(scalar(5), pin, V.sub(0)),
    ]


def prescribed(space, bcs):
    function = fem.Function(space, dtype=np.float64)
    function.x.array[:] = np.nan
    for bc in meshes.real(bcs):
        bc.set(function.x.array)
    function.x.scatter_forward()
    return function.x.array


def read(space, bcs):
    uh = fem.Function(space)
    mass = ufl.inner(uh, ufl.TestFunction(space)) * ufl.dx
    return read_conditions(System(mass == 0, uh, bcs), np.float64)


@pytest.mark.parametrize(
    ("dim", "degree"), [pytest.param(2, 1, marks=parallel), (2, 2), (3, 1), (3, 2)]
)
@pytest.mark.parametrize(
    "make", [two_faces_in_one, no_dof_in_two, hot_lid, electrodes, line_and_point, components]
)
def test_conditions_hold_the_same_places_on_a_finer_mesh(make, dim, degree):
    element = ("Lagrange", degree, (dim,)) if make is components else ("Lagrange", degree)
    mesh = meshes.build(
        *meshes.simplices(*[8, 4, 2][:dim]), ghost_mode=GhostMode.shared_facet, idle=1
    )
    space = fem.functionspace(mesh, element)
    if degree == 1 and (make is no_dof_in_two or (make is electrodes and dim == 3)):
        with pytest.raises(NotImplementedError, match="held or free"):
            read(space, make(space))
        return
    conditions = read(space, make(space))
    tags = [each for bc in conditions for each in bc.tags]
    functions = [bc.value for bc in conditions if isinstance(bc.value, fem.Function)]
    fine, *carried = refine(mesh, np.arange(entities.owned(mesh)), tags=tags, functions=functions)
    space, (tags, functions), bcs = fem.functionspace(fine, element), map(iter, carried), []
    for bc in conditions:
        value = next(functions) if isinstance(bc.value, fem.Function) else bc.value
        bc = bc._replace(tags=[next(tags) for _ in bc.tags], value=value)
        bcs += bc.imposed(fem.Function(space, dtype=np.float64), Halo(fine, 0), None)
    np.testing.assert_allclose(prescribed(space, bcs), prescribed(space, make(space)), atol=1e-14)


@parallel
def test_dofs_that_do_not_show_what_is_meant_are_refused():
    strip = fem.functionspace(meshes.build(*meshes.simplices(6, 1)), ("Lagrange", 1))
    with pytest.raises(NotImplementedError, match=r"facets at \(0, 0\) are held or free"):
        read(strip, [held(strip, 0)])
    faces = read(strip, [held(strip, 0, lambda x, y=y: x[1] == y) for y in (0, 1)])
    assert [
        sum(entities.measures(strip.mesh, bc.tags[0]).values()) for bc in faces
    ] == pytest.approx([1, 1])
    space = fem.functionspace(strip.mesh, ("Lagrange", 2))
    with pytest.raises(NotImplementedError, match=r"bcs\[0\].*\(0, 0.5\).*Pin a vertex"):
        read(space, [at(space, lambda x: np.isclose(x[0], 0) & np.isclose(x[1], 0.5))])
