from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh

from dolfinx_recovery._base.mesh.places import place_among, place_of

pytestmark = pytest.mark.parallel


def squares(origin=0.0):
    corners = [(origin, -1), (origin + 1, 1)]
    mesh = dmesh.create_rectangle(MPI.COMM_WORLD, corners, (5, 5), dmesh.CellType.quadrilateral)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    return mesh, dmesh.compute_midpoints(mesh, 2, cells).reshape(-1, 3)


def test_the_heaviest_cell_is_named_and_geometry_breaks_ties():
    mesh, centres = squares()
    x, y, _ = centres.T
    assert place_of(mesh, x - y**2 + 1) == "(0.9, 0)"
    assert place_of(mesh, (x > 0.4) & (y > 0.1)) == "(0.5, 0.4)"
    assert place_of(mesh, np.where(x > 0.6, np.nan, 1)) == "(0.7, -0.8)"
    assert place_among(mesh, centres[y > 0.7]) == "(0.1, 0.8)"


def test_a_mesh_far_from_the_origin_gets_more_digits():
    mesh, centres = squares(1e6)
    assert place_of(mesh, centres[:, 0] > 1e6 + 0.2) == "(1000000.3, -0.8)"
