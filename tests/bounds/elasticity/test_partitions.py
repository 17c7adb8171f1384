"""The results on all ranks together are those of one rank alone, however the mesh is numbered."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import GhostMode

from dolfinx_recovery import guaranteed_estimate
from support import meshes
from support.elasticity import LOADED, Elastic, all_kinds, waves

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore:most of the error is algebraic"),
]


@pytest.mark.parametrize(
    ("cell", "n", "degree", "kinds", "wrong", "idle"),
    [
        ("triangle", 5, 2, all_kinds, 0, 0),
        ("triangle", 5, 2, all_kinds, 1e-3, 1),
        ("triangle", 5, 2, lambda x: LOADED, 1e-3, 0),
        ("tetrahedron", 2, 1, all_kinds, 0, 1),
    ],
)
def test_any_partition_and_numbering_gives_one_result(cell, n, degree, kinds, wrong, idle):
    def run(mesh):
        body = Elastic(mesh, degree, waves, kinds=kinds)
        x = body.space.tabulate_dof_coordinates()
        body.uh.x.array[:] += (
            wrong * (np.sin(3 * x) * x[:, :1] * x[:, 1:2])[:, : len(body.uh)].ravel()
        )
        return guaranteed_estimate(*body.arguments, lower=cell == "triangle")

    rng = np.random.default_rng(0)
    points, cells = meshes.renumbered(*meshes.distorted(*meshes.grid(cell, n), 0.2 / n, rng), rng)
    order = rng.permutation(len(points))
    alone = run(meshes.build(points[order], np.argsort(order)[cells], MPI.COMM_SELF))
    ghost_mode = GhostMode.none if wrong else GhostMode.shared_facet
    together = run(meshes.build(points, cells, ghost_mode=ghost_mode, idle=idle))
    assert together.guaranteed
    assert together.total == pytest.approx(alone.total, rel=1e-8)
    assert (together.lower or 0) == pytest.approx(alone.lower or 0, rel=1e-8)
    found, expected = (meshes.cell_values(e.indicators) for e in (together, alone))
    np.testing.assert_allclose(found, expected, rtol=1e-7)
