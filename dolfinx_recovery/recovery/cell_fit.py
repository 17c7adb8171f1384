"""The cell fit of Horváth and Izsák at any points, for the package's other methods."""

import numpy as np
from dolfinx import fem

from dolfinx_recovery.recovery.fit.least_squares import Fit, Samples
from dolfinx_recovery.recovery.fit.nodes import Source
from dolfinx_recovery.recovery.fit.patch_growth import CellPatches
from dolfinx_recovery.recovery.fit.reachable_cells import Cover


def cell_fit_gradients(
    uh: fem.Function, reference: np.ndarray, cuts: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of each owned cell's fit of total degree k + 1. Collective.

    It is a polynomial of total degree k in the mesh's coordinates, so on straight simplices and
    on multilinear boxes its values at the nodes of degree k determine it.

    Args:
        uh: A scalar Lagrange function of degree k, which the caller has checked.
        reference: Points of the reference cell.
        cuts: As for `Cover`.

    Returns:
        The gradients ``(owned cells, points, dim)``, with components along `Geometry.frame`, and
        whether each cell's fit is well determined.
    """
    cover = Cover(uh.function_space.mesh, cuts=cuts)
    source, layout = Source(cover, uh.function_space), CellPatches(cover)
    nodes, owned = source.nodes, cover.halo.owned
    targets = layout.targets(cover.scatter(reference, owned))
    degree = nodes.element.degree + 1
    fit = Fit(layout, Samples.at(nodes.placement), targets, degree, gradient=True, quiet=True)
    gradients, full = fit(source.read(uh)).reshape(owned, *reference.shape), np.ones(owned, bool)
    full[fit.doubtful()] = False
    return gradients, full
