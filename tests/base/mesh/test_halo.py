from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import BATCH, Patches
from support import meshes

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("cell", "depth", "idle"), [("triangle", 3, 0), ("hexahedron", 1, 1)])
def test_halo_holds_exactly_the_layers_of_vertex_neighbours(cell, depth, idle, ghost_mode):
    points, cells = meshes.grid(cell, 7)
    mesh = meshes.build(points, cells, ghost_mode=ghost_mode, idle=idle)
    halo = Halo(mesh, depth)
    numbers = halo.cells.extend(mesh.topology.original_cell_index)
    expected = numbers[: halo.owned]
    for layer in range(1, depth + 1):
        grown = np.flatnonzero(np.isin(cells, cells[expected]).any(axis=1))
        found = numbers[halo.owned :][halo.layers == layer]
        assert sorted(found) == sorted(set(grown) - set(expected))
        expected = grown


def test_dofs_and_neighbours_reach_over_the_halo(ghost_mode):
    points, cells = meshes.simplices(3, 3, 3)
    mesh = meshes.build(points, cells, ghost_mode=ghost_mode)
    halo, space = Halo(mesh, 2), fem.functionspace(mesh, ("Lagrange", 2))
    numbers = halo.cells.extend(mesh.topology.original_cell_index)
    dofs = halo.dofs(space)
    x = dofs.star.extend(space.tabulate_dof_coordinates())
    np.testing.assert_allclose(x[dofs.cells[:, :4]], points[cells[numbers]], atol=1e-14)

    own, facets = np.nonzero(halo.neighbours[: halo.owned] >= 0)
    pairs = cells[numbers[own], :, None] == cells[numbers[halo.neighbours[own, facets]], None]
    assert np.array_equal(pairs.any(axis=2), np.arange(4) != facets[:, None])
    assert mesh.comm.allreduce(4 * halo.owned - len(own)) == 6 * 18


def test_results_go_back_to_the_owners():
    mesh = meshes.build(*meshes.simplices(4, 4))
    halo = Halo(mesh)
    counts = np.bincount(halo.vertices.cells[: halo.owned].ravel(), minlength=halo.vertices.count)
    counts = counts.astype(np.int32)
    halo.vertices.star.share(counts, MPI.SUM)
    patches = Patches.around(halo.vertices.cells, halo.vertices.count)
    mine = halo.vertices.cells[: halo.owned]
    assert np.array_equal(np.diff(patches.offsets)[mine], counts[mine])


def test_batches_hold_each_patch_and_one_size():
    members = np.random.default_rng(0).integers(60, size=(100, 3), dtype=np.int32)
    patches = Patches.around(members, 64)
    sizes = np.diff(patches.offsets)
    assert np.array_equal(members.ravel()[patches.entries], np.repeat(np.arange(64), sizes))
    assert set(patches.batches) == set(members.ravel())
    assert not np.ptp(sizes[patches.batches].reshape(-1, BATCH), axis=1).any()
