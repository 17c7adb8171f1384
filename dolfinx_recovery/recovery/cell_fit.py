"""The cell fit of Horváth and Izsák at any points, for the package's other methods."""

import numpy as np
from dolfinx import fem

from dolfinx_recovery.recovery.operators import NodalGradient
from dolfinx_recovery.recovery.patches.growth import CellPatches
from dolfinx_recovery.recovery.patches.nodes import Source
from dolfinx_recovery.recovery.patches.reachable_cells import Cover


def cell_fit_gradients(
    uh: fem.Function, reference: np.ndarray, cuts: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of each owned cell's fit of total degree k + 1. Collective.

    It is a polynomial of total degree k in the mesh's coordinates, unless its patch is bent. So on
    straight simplices and on multilinear boxes its values at the nodes of degree k determine it.

    Args:
        uh: A scalar Lagrange function of degree k, which the caller has checked.
        reference: Points of the reference cell.
        cuts: As for `Cover`.

    Returns:
        The gradients ``(owned cells, points, dim)``, with components along `Geometry.frame`, and
        whether each cell's fit is well determined and trusted.
    """
    cover = Cover(uh.function_space.mesh, cuts=cuts)
    source, layout = Source(cover, uh.function_space), CellPatches(cover)
    owned = cover.halo.owned
    operator = NodalGradient(layout, source.nodes, cover.scatter(reference, owned), quiet=True)
    gradients = operator(source.read(uh)).reshape(owned, *reference.shape)
    full = np.ones(owned, dtype=bool)
    full[operator.fit.doubtful()] = False
    return gradients, full
