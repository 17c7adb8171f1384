"""The mesh entities on which conditions hold a field, for any element and any part of a space."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.conditions.dirichlet_facets import read_facets
from dolfinx_recovery._base.forms.terms import subdomains_of
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.systems.fields import field_dofs


def held_mask(halo: Halo, space: fem.FunctionSpace, bc: fem.DirichletBC) -> np.ndarray:
    """Whether a condition holds each dof of a whole space, on any rank. Collective."""
    dofmap = space.dofmap
    star = halo.ghosts(dofmap.index_map)
    marks = np.zeros((star.roots + star.leaves, dofmap.index_map_bs), dtype=np.int32)
    marks.ravel()[bc.dof_indices()[0]] = 1
    star.share(marks, MPI.MAX)
    return marks.ravel() > 0


def named_facets(halo: Halo, forms: list[ufl.Form]) -> np.ndarray:
    """Whether a tag of some ``ds`` integral names each facet of the mesh."""
    named = np.zeros(halo.facets.count, dtype=bool)
    for form in forms:
        integrals = form.integrals_by_type("exterior_facet")
        tags = [i.subdomain_data() for i in integrals if hasattr(i.subdomain_data(), "indices")]
        ids = [k for integral in integrals for k in subdomains_of(integral) if k is not None]
        for each in tags[:1]:
            named[each.indices[np.isin(each.values, ids)]] = True
    return named


def held_facets(
    halo: Halo, field: fem.FunctionSpace, masks: list[np.ndarray], tagged: np.ndarray
) -> np.ndarray:
    """The facets of each owned cell on which a field's copies are held. Collective.

    Args:
        halo: The mesh's halo, of depth 1.
        field: A space that is not mixed, or such a part of one.
        masks: The `held_mask` of each condition.
        tagged: The form's `named_facets`.

    Returns:
        Flags ``(cells, facets, copies)``.
    """
    element, dofs = field.ufl_element().basix_element, field_dofs(field)[: halo.owned]
    closures = np.array(element.entity_closure_dofs[-2], dtype=np.intp)
    flags = np.any(masks, axis=0)[dofs]
    whole = flags[:, closures].all(axis=2) & bool(closures.size)
    if element.entity_dofs[-2][0] or not anywhere(halo.comm, whole):
        return whole
    # A facet with no dof of its own may have only those of its neighbours held.
    if element.family != basix.ElementFamily.P and element.value_size > 1:
        return whole & (halo.neighbours[: halo.owned] < 0)[:, :, None]
    nodal = element.family == basix.ElementFamily.P
    scalar = fem.functionspace(halo.mesh, ("Lagrange", element.degree if nodal else 1))
    nodes, star = scalar.dofmap.list[: halo.owned], halo.ghosts(scalar.dofmap.index_map)
    geometry, known = Geometry(halo.mesh), None
    for copy in range(dofs.shape[2]):
        marks = np.zeros((star.roots + star.leaves, len(masks)), dtype=np.int32)
        for column, mask in zip(marks.T, masks, strict=True):
            column[nodes] = mask[dofs[:, : nodes.shape[1], copy]]
        star.share(marks, MPI.MAX)
        if known is None or anywhere(halo.comm, marks != known):
            known, firm = (
                marks,
                read_facets(halo, geometry, scalar, star, list(marks.T > 0), tagged).firm,
            )
        whole[:, :, copy] = firm
    return whole
