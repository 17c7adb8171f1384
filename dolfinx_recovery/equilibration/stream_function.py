"""In 2D, add the best curl of any stream function, as strong anisotropy calls for.

Such a problem is not well conditioned, and multigrid stalls on it, so it goes to a direct solver.
"""

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.solvers.assembled import assembled_solver, direct_options
from dolfinx_recovery.equilibration.flux_element import CODES, gradients
from dolfinx_recovery.equilibration.flux_space import FluxSpace
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.reference_tables import Tables


def add_best_stream(
    form: WeakForm,
    tables: Tables,
    facets: Facets,
    space: FluxSpace,
    flux: fem.Function,
    raw: np.ndarray,
    metric: np.ndarray,
) -> None:
    """Bring a flux as near the raw one as a curl of degree ``k`` can. Collective."""
    streams = fem.functionspace(form.mesh, ("Lagrange", form.degree + 1))
    element, top = streams.ufl_element().basix_element, tables.element.top
    slopes = gradients(element, top)
    curls = np.array([slopes[1], -slopes[0]])
    signs = np.where(facets.codes[:, :1] < CODES, 1.0, -1.0)
    weights = metric[:, [[0, 1], [1, 2]]]

    matrices = np.tensordot(weights, np.einsum("ima,jmb->ijab", curls, curls))
    matrices *= 1 + 1e-13 * np.eye(element.dim)  # without natural facets, the level is free
    known = np.hstack([space.read(flux, space.cells), raw.reshape(len(raw), tables.sizes["RAW"])])
    products = np.einsum("ima,jmz->zija", curls, tables.arrays["to_gap"])
    loads = -signs * np.einsum("cij,cija->ca", weights, np.tensordot(known, products, 1))

    index_map, dofs = streams.dofmap.index_map, streams.dofmap.list[: len(raw)]
    star = form.halo.ghosts(index_map)
    fixed = form.supports.dofs_on(streams, form.supports.natural, star)
    numbers = index_map.local_to_global(np.arange(len(fixed), dtype=np.int32))
    free = np.where(fixed, -1, numbers)[dofs]
    entries = [
        (free[:, :, None], free[:, None, :], matrices),
        (numbers[fixed], numbers[fixed], 1.0),
    ]
    load = np.bincount(dofs.ravel(), loads.ravel(), len(fixed)) * np.where(fixed, 0.0, 1.0)
    star.reverse(load)
    with assembled_solver(form.comm, star.roots, entries, direct_options()) as solve:
        stream = star.extend(solve(load[: star.roots]))

    to_dofs = tables.element.dofs_of(curls, top).T
    space.add(
        flux, lambda cells: signs[cells] * (stream[dofs[cells]] - stream[dofs[cells, :1]]) @ to_dofs
    )
