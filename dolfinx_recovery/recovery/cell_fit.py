"""The cell fit of Horváth and Izsák at any points, for the package's other methods."""

import numpy as np
from dolfinx import fem

from dolfinx_recovery.recovery.cover import Cover
from dolfinx_recovery.recovery.fit import Fit, Samples
from dolfinx_recovery.recovery.layout import CellPatches
from dolfinx_recovery.recovery.nodes import Source


def cell_fit_gradients(
    uh: fem.Function, reference: np.ndarray, labels: np.ndarray | None = None
) -> np.ndarray:
    """The gradient of each owned cell's fit of total degree k + 1. Collective.

    It is a polynomial of total degree k in the mesh's coordinates, so on straight simplices and
    on multilinear boxes its values at the nodes of degree k determine it.

    Args:
        uh: A scalar Lagrange function of degree k, which the caller has checked.
        reference: Points of the reference cell.
        labels: A number, or a row of numbers, for each owned cell. A patch keeps to the cells
            whose labels equal its own cell's.

    Returns:
        Shape ``(owned cells, points, dim)``, with components along `Geometry.frame`.
    """
    cover = Cover(uh.function_space.mesh, labels)
    source, layout = Source(cover, uh.function_space), CellPatches(cover)
    nodes, owned = source.nodes, cover.halo.owned
    targets = layout.targets(cover.scatter(reference, owned))
    fit = Fit(layout, Samples.at(nodes.placement), targets, nodes.element.degree + 1, True)
    return fit(source.read(uh)).reshape(owned, *reference.shape)
