"""Seeded ways of writing one set of Dirichlet values as a list of DirichletBCs."""

import dolfinx
import numpy as np
from dolfinx import fem

ORDINARY = ("one", "geometrical", "faces", "faces twice", "own values", "disjoint faces")
WAYS = (*ORDINARY, "patches", "disjoint patches", "scattered dofs")


def split_conditions(space, facets, values, rng, way=None):
    """Conditions that give the dofs on `facets` the `values`, a Function. Collective.

    All ranks must draw the same numbers. The conditions then do not depend on the partition.

    Args:
        space: A scalar Lagrange space.
        facets: The true Dirichlet facets.
        values: The boundary values.
        rng: The random numbers.
        way: One of `WAYS`, or else a random one. Those in `ORDINARY` go by the boundary's faces.
    """
    way = way or WAYS[rng.integers(len(WAYS))]
    mesh, dim = space.mesh, space.mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    facets = np.asarray(facets, dtype=np.int32)
    x = _in_unit_box(mesh, space.tabulate_dof_coordinates())
    held = fem.locate_dofs_topological(space, dim, facets)
    if way == "one":
        groups = [held]
    elif way == "geometrical":
        groups = [
            fem.locate_dofs_geometrical(space, lambda x: np.isin(np.arange(x.shape[1]), held))
        ]
    elif way == "scattered dofs":
        labels = _random_labels(x[held], 40, rng)
        groups = [held[labels == label] for label in range(3)]
    else:
        centres = dolfinx.mesh.compute_midpoints(mesh, dim, facets).reshape(-1, 3)
        centres = _in_unit_box(mesh, centres)[:, : dim + 1]
        if "patches" in way:
            labels, count = _random_labels(centres, 4, rng), 3
        else:  # the sides of the bounding box, and all else
            sides = np.column_stack([centres < 1e-7, centres > 1 - 1e-7, np.ones(len(centres))])
            labels, count = sides.argmax(axis=1), sides.shape[1]
        groups = [
            fem.locate_dofs_topological(space, dim, facets[labels == label])
            for label in rng.permutation(count)
        ]
    if "disjoint" in way:
        groups = [
            np.setdiff1d(g, np.concatenate([held[:0], *groups[:i]])) for i, g in enumerate(groups)
        ]
    elif way == "faces twice":
        groups += [held, groups[0]]
    bcs = []
    for group in (groups[i] for i in rng.permutation(len(groups))):
        given = values
        if way == "own values":  # a Function that is set on the condition's dofs alone
            given = fem.Function(space, dtype=values.x.array.dtype)
            given.x.array[group] = values.x.array[group]
        bcs.append(fem.dirichletbc(given, np.sort(group).astype(np.int32)))
    return bcs


def _in_unit_box(mesh, points):
    x, comm = mesh.geometry.x, mesh.comm
    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    return (points - low) / np.where(high > low, high - low, 1)


def _random_labels(points, frequency, rng):
    """0, 1 or 2, in stripes."""
    phases = points @ rng.normal(0, frequency, points.shape[1]) + rng.uniform(0, 3)
    return np.floor(phases).astype(int) % 3
