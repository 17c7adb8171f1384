"""Boxes, which show cheaply that a geometry is not that of a mesh."""

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.collective import reduce

_GAP = 0.15  # of the diagonal: that between a circle and the square in it


def box_of(comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
    """The lowest and the highest corner of the box round all ranks' points. Collective."""
    rows = points.reshape(-1, 3)
    ends = [(-rows).max(axis=0, initial=-np.inf), rows.max(axis=0, initial=-np.inf)]
    return reduce(comm, ends, MPI.MAX) * [[-1], [1]]


def check_extent(geometry: np.ndarray, mesh: np.ndarray, loose: bool = False) -> None:
    """Require two boxes to be as alike as those of a shape and of a coarse mesh of it.

    A ``loose`` box of the geometry may be too large, as one round a spline's control points is.
    """
    excess = (geometry - mesh) * [[-1], [1]] / np.linalg.norm(mesh[1] - mesh[0])
    if excess.min() < -_GAP or excess.max() > (1 if loose else _GAP):
        raise ValueError(
            f"geometry reaches {describe_box(geometry)}, and the mesh {describe_box(mesh)}: pass "
            "the geometry that the mesh was made from, in the same units."
        )


def describe_box(box: np.ndarray) -> str:
    """A box in words."""
    rounded = np.where(np.abs(box) > 1e-6 * np.abs(box).max(), box, 0)
    return "from ({:.4g}, {:.4g}, {:.4g}) to ({:.4g}, {:.4g}, {:.4g})".format(*rounded.ravel())
