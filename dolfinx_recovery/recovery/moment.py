"""Recovery of the bending moment of the Hellan-Herrmann-Johnson method (Y. Li)."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.checks import check_choice, check_function, communicator
from dolfinx_recovery._base.collective import together
from dolfinx_recovery.recovery.arguments import check_family
from dolfinx_recovery.recovery.field_values import sample
from dolfinx_recovery.recovery.fit.functionals import normal_samples, symmetric_basis
from dolfinx_recovery.recovery.fit.nodes import Nodes
from dolfinx_recovery.recovery.fit.reachable_cells import Cover
from dolfinx_recovery.recovery.operators import blended_fit

_HIGHEST_DEGREE = 2


def recover_moment(moment: fem.Function, *, method: str = "fit") -> fem.Function:
    """Recover a more accurate bending moment from an HHJ one.

    Args:
        moment: A function of ``("HHJ", r - 1)`` on triangles, for r from 1 to 3. It may be a part
            of a mixed function.
        method: ``"fit"`` is the paper's R_h, a least-squares fit of degree r on vertex patches.
            ``"average"`` is K_h: the mean of the two cells' values at the midpoint of each edge
            or, for r > 1, the mean of all cells' values at each node of degree r.

    Returns:
        A Lagrange Function of degree r whose values are symmetric matrices. The average for r = 1
        is continuous at the midpoints alone, and is a DG Function.

    Note:
        Collective.
    """
    with together(communicator(moment)):
        check_function(moment, "moment")
        check_choice(method, ("fit", "average"), "method")
        space = moment.function_space
        check_family(space, ("HHJ",), "recover_moment takes an HHJ function")
        degree = space.ufl_element().degree
        if space.mesh.topology.dim != 2 or degree > _HIGHEST_DEGREE:
            raise NotImplementedError(
                f"recover_moment takes HHJ of degree 0 to {_HIGHEST_DEGREE} on triangles: for "
                "others, use recover_field(moment)."
            )
    cover, shape = Cover(space.mesh), (space.mesh.geometry.dim,) * 2
    result = Nodes.for_result(cover, degree + 1, shape, continuous=method == "fit" or degree > 0)
    if method == "average":
        return result.function(_average(moment, result), "recovered_moment")
    samples, values = normal_samples(cover, moment, degree, degree - 1)
    basis = cover.in_space(symmetric_basis(2), rank=2).reshape(3, -1)
    return result.function(blended_fit(samples, result)(values)[:, 0] @ basis, "recovered_moment")


def _average(moment: fem.Function, result: Nodes) -> np.ndarray:
    """This rank's share of the averaged moment at the result's nodes."""
    cover, halo = result.cover, result.cover.halo
    points, nodes, count = result.reference, result.cells, result.count
    if result.element.discontinuous:
        corners = basix.geometry(cover.geometry.cell_type)
        points = (corners.sum(axis=0) - corners) / 2
        nodes, count = halo.facets.cells, halo.facets.count
    values = halo.cells.extend(sample(cover.mesh, moment, points))
    columns = values.reshape(nodes.size, values.shape[2]).T
    sums = np.stack([np.bincount(nodes.ravel(), column, count) for column in columns], axis=1)
    means = sums / np.maximum(np.bincount(nodes.ravel(), minlength=count), 1)[:, None]
    shares = np.zeros((result.count, values.shape[2]))
    if result.element.discontinuous:
        to_nodes = np.linalg.inv(result.element.tabulate(0, points)[0, :, :, 0])
        shares[result.cells[: halo.owned]] = to_nodes @ means[nodes[: halo.owned]]
    else:
        shares[: result.star.roots] = means[: result.star.roots]
    return shares
