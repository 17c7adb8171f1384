"""`mark` and `refine` with cell and facet tags, against DOLFINx's bare `refine`."""

import harness
from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from dolfinx_recovery import mark, refine
from dolfinx_recovery._base.compat import cell_partitioner


def compare(dim: int, fraction: float) -> None:
    """Time one step of refinement round a point on the boundary."""
    mesh = harness.unstructured(dim, 100_000)
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(dim - 1, dim)
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    tags = [
        dolfinx.mesh.meshtags(mesh, dim, cells, cells % 3),
        dolfinx.mesh.meshtags(mesh, dim - 1, facets, facets % 3),
    ]
    indicators = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    indicators.interpolate(lambda x: 1 / (0.1 + np.hypot(x[0], x[1] - 0.5)))
    marked = mark(indicators, fraction)
    edges = dolfinx.mesh.compute_incident_entities(mesh.topology, marked, dim, 1)
    ghost_mode = dolfinx.mesh.GhostMode.none
    partitioner = cell_partitioner(ghost_mode) if MPI.COMM_WORLD.size > 1 else None

    bare, ours = harness.best_times(
        lambda: dolfinx.mesh.refine(mesh, edges, partitioner),
        lambda: refine(mesh, mark(indicators, fraction), tags=tags),
    )
    share = MPI.COMM_WORLD.allreduce(len(marked)) / harness.count_cells(mesh)
    harness.report(f"{dim}D {share:>12.0%} {bare:>10.3f} s {ours / bare:>13.2f}")


if __name__ == "__main__":
    harness.report("   cells marked  bare refine  mark + refine, over bare (target: at most 2)")
    for dim in (2, 3):
        for fraction in (0.1, 0.5, 1):
            compare(dim, fraction)
