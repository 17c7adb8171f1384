"""The orientation of the cells of a planar mesh that is stored with three coordinates."""

import numpy as np

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.mesh.geometry import Geometry


def check_orientation(geometry: Geometry) -> None:
    """Require what H(div) elements need on such a mesh: all cells turn the same way. Collective.

    With a third coordinate, DOLFINx's Piola map does not know the sign of a cell's Jacobian.
    """
    if len(geometry.frame) == geometry.dim:
        return
    corners = geometry.points[geometry.nodes[:, : geometry.dim + 1]]
    signs = np.linalg.det(corners[:, 1:] - corners[:, :1])
    if anywhere(geometry.comm, signs > 0) and anywhere(geometry.comm, signs < 0):
        raise ValueError(
            "the mesh has three coordinates and cells of both orientations, so DOLFINx's RT and "
            "BDM functions have no continuous normal component on it. Create it with two "
            "coordinates (gdim=2 in Gmsh's reader)."
        )
