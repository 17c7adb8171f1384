"""What the form reader makes of a displacement's forms and conditions."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner, sym

from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from support import meshes

MU, LAMBDA = 2.0, 3.0


def read(bcs_of, facets_of=None, grid=None):
    mesh = meshes.build(*(grid or meshes.simplices(3, 3)))
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = inner(2 * MU * sym(grad(u)) + LAMBDA * div(u) * ufl.Identity(2), grad(v)) * dx
    uh, load = fem.Function(space, dtype=np.float64), inner(ufl.as_vector([0, -1]), v) * dx
    facets = None if facets_of is None else facets_of(mesh)
    return WeakForm(*meshes.real([a == load, uh, bcs_of(space)]), facets, vectors=True)


def side(mesh, axis, at=0):
    return dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[axis], at))


def roller(space, component, facets, value=0.0):
    dofs = fem.locate_dofs_topological(space.sub(component), 1, facets)
    return fem.dirichletbc(np.float64(value), dofs, space.sub(component))


def count(form, flags):
    return form.comm.allreduce(int(np.sum(flags)))


@pytest.mark.parallel
def test_stiffness_is_hookes_and_each_row_has_its_own_block():
    form, delta = read(lambda space: []), np.eye(2)
    hooke = LAMBDA * np.einsum("ij,kl", delta, delta)
    hooke += MU * (np.einsum("ik,jl", delta, delta) + np.einsum("il,jk", delta, delta))

    def value(expression):
        cells = np.arange(form.halo.owned, dtype=np.int32)
        found = Sampler(form.mesh, expression, np.zeros((1, 2)))(cells)
        return found.reshape(len(cells), *expression.ufl_shape)

    assert np.allclose(value(form.cell_regions[0].integrand.diffusion), hooke)
    for i, row in enumerate(form.components):
        assert np.allclose(value(row.cell_regions[0].integrand.diffusion), hooke[i, :, i])
        assert np.allclose(value(row.cell_regions[0].integrand.load), -i)


@pytest.mark.parallel
@pytest.mark.parametrize("listed", [False, True])
def test_each_component_has_its_own_facets(listed):
    form = read(
        lambda space: [roller(space, i, side(space.mesh, i)) for i in (0, 1)],
        (lambda mesh: np.union1d(side(mesh, 0), side(mesh, 1))) if listed else None,
    )
    for i, row in enumerate(form.components):
        held = form.halo.facets.cells[: form.halo.owned][row.supports.firm]
        assert np.isin(held, side(form.mesh, i)).all()
        assert (count(form, row.supports.firm), count(form, len(row.supports.natural[0]))) == (3, 9)
    assert (count(form, form.supports.firm), count(form, form.supports.dirichlet)) == (0, 6)
    assert not form.reasons


def test_listed_roller_between_two_others_does_not_hold_their_component():
    def sides(mesh):
        return [np.union1d(side(mesh, 0), side(mesh, 0, 1)), side(mesh, 1)]

    form = read(
        lambda space: [roller(space, i, facets) for i, facets in enumerate(sides(space.mesh))],
        lambda mesh: np.union1d(*sides(mesh)),
        meshes.simplices(1, 4),
    )
    held = form.halo.facets.cells[: form.halo.owned][form.components[0].supports.firm]
    assert not np.isin(held, side(form.mesh, 1)).any()


@pytest.mark.parametrize(("component", "clashes"), [(0, True), (1, False)])
def test_only_conditions_on_one_component_clash(component, clashes):
    def bcs(space):
        mesh = space.mesh
        return [roller(space, 0, side(mesh, 0)), roller(space, component, side(mesh, 1), 1.0)]

    form = read(bcs)
    found = form.supports.clashes(form.supports.prescribed(form.solution))
    assert ["clash at (0, 0)" in reason for reason in found] == [True] * clashes


def test_roller_inside_the_mesh_is_refused():
    def bcs(space):
        middle = dolfinx.mesh.locate_entities(space.mesh, 1, lambda x: np.isclose(x[0], 0.5))
        space.mesh.topology.create_connectivity(1, 2)
        return [roller(space, 0, middle)]

    with pytest.raises(NotImplementedError, match="some components, but not all"):
        read(bcs, grid=meshes.simplices(4, 4))
