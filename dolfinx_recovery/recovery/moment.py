"""Recovery of the bending moment of the Hellan-Herrmann-Johnson method (Y. Li)."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_recovery._base.checks import check_choice, check_function, communicator
from dolfinx_recovery._base.collective import together
from dolfinx_recovery.recovery.arguments import check_family, region_labels
from dolfinx_recovery.recovery.fit.functionals import normal_samples, symmetric_basis
from dolfinx_recovery.recovery.fit.node_means import mean_by
from dolfinx_recovery.recovery.operators import blended_fit, complete
from dolfinx_recovery.recovery.patches.growth import VertexPatches
from dolfinx_recovery.recovery.patches.nodes import Nodes, extended
from dolfinx_recovery.recovery.patches.reachable_cells import Cover
from dolfinx_recovery.recovery.raw.field_values import at_nodes, sample

_HIGHEST_DEGREE = 2


def recover_moment(
    moment: fem.Function, *, method: str = "fit", regions: MeshTags | None = None
) -> fem.Function:
    """Recover a more accurate bending moment from an HHJ one.

    Args:
        moment: A function of ``("HHJ", r - 1)`` on triangles, for r from 1 to 3. It may be
            complex, or a part of a mixed function.
        method: ``"fit"`` is the paper's R_h, a least-squares fit of degree r on vertex patches.
            ``"average"`` is K_h: the mean of the two cells' values at the midpoint of each edge
            or, for r > 1, the mean of all cells' values at each node of degree r.
        regions: Cell tags, such as those of a slab's thicknesses. No patch or mean crosses the
            border of a region, and the result is then discontinuous. The cells without a tag make
            one region.

    Returns:
        A Lagrange Function of degree r whose values are symmetric matrices, or a DG one if there
        are regions. The average for r = 1 is continuous at the midpoints alone, and is DG too.

    Note:
        Collective.
    """
    with together(communicator(moment, regions)):
        check_function(moment, "moment", allow_complex=True)
        check_choice(method, ("fit", "average"), "method")
        space = moment.function_space
        check_family(space, ("HHJ",), "recover_moment takes an HHJ function")
        degree = space.ufl_element().degree
        if space.mesh.topology.dim != 2 or degree > _HIGHEST_DEGREE:
            raise NotImplementedError(
                f"recover_moment takes HHJ of degree 0 to {_HIGHEST_DEGREE} on triangles: for "
                "others, use recover_field(moment)."
            )
        labels = region_labels(regions, space.mesh)
    return recover_on(Cover(space.mesh, labels), moment, method)


def recover_on(cover: Cover, moment: fem.Function, method: str = "fit") -> fem.Function:
    """`recover_moment` for arguments that have been checked. Collective."""
    degree, shape = moment.ufl_element().degree, moment.ufl_shape
    result = Nodes.for_result(cover, degree + 1, shape, continuous=method == "fit" or degree > 0)
    if method == "average":
        return result.function(_average(moment, result), "recovered_moment")
    samples, values = normal_samples(cover, moment, degree, degree - 1)
    basis = cover.in_space(symmetric_basis(2), rank=2).reshape(3, -1)
    fit = blended_fit(samples, result)
    shares = complete(fit, fit(values) @ basis, lambda cells: at_nodes(moment, result, cells))
    return result.function(shares, "recovered_moment")


def _average(moment: fem.Function, result: Nodes) -> np.ndarray:
    """This rank's share of the averaged moment at the result's nodes."""
    cover, halo, points, places = result.cover, result.cover.halo, result.reference, result.cells
    if result.element.degree == 1:
        corners = basix.geometry(cover.geometry.cell_type)
        points, places = (corners.sum(axis=0) - corners) / 2, halo.facets.cells
    if cover.divided or cover.turns_at_seams:
        places = VertexPatches(cover).places(np.arange(halo.size), cover.hats(points))
    values = extended(halo.cells, sample(cover.mesh, moment, points))
    means = mean_by(places, values)[places[: halo.owned]]
    if result.element.degree == 1:
        means = np.linalg.inv(result.element.tabulate(0, points)[0, :, :, 0]) @ means
    shares = np.zeros((halo.size, *means.shape[1:]), dtype=means.dtype)
    shares[: halo.owned] = means
    return mean_by(result.cells, shares, result.count)
