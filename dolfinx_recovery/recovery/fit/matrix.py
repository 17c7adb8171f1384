"""A recovery operator as a PETSc matrix."""

from collections.abc import Iterable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches
from dolfinx_recovery.recovery.patches.nodes import Nodes, Source


@dataclass(frozen=True)
class Rows:
    """Sparse rows of an operator on one scalar field. Rows of the same node add up.

    Attributes:
        nodes: The node of each row.
        columns: The columns of each row.
        weights: For each entry of ``columns``, a weight for each output.
    """

    nodes: np.ndarray
    columns: Patches
    weights: np.ndarray


def assemble_matrix(chunks: Iterable[Rows], source: Source, result: Nodes) -> PETSc.Mat:
    """The matrix from a source's vector to that of its gradient, component by component."""
    cover, spaces = result.cover, (result.space, source.space)
    sizes = [(s.dofmap.index_map.size_local * s.dofmap.index_map_bs, None) for s in spaces]
    rows, columns = result.global_dofs(), source.global_dofs()
    matrix = PETSc.Mat().createAIJ(sizes, comm=cover.comm)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for chunk in chunks:
        weights, offsets = cover.in_space(chunk.weights), chunk.columns.offsets
        if cover.opened is not None:
            weights = weights * np.repeat(result.portions[chunk.nodes], np.diff(offsets))[:, None]
        for row, (component, axis) in enumerate(np.ndindex(columns.shape[1], weights.shape[1])):
            matrix.setValuesIJV(
                offsets.astype(PETSc.IntType),
                columns[chunk.columns.entries, component].astype(PETSc.IntType),
                weights[:, axis].astype(PETSc.ScalarType),
                addv=PETSc.InsertMode.ADD,
                rowmap=rows[chunk.nodes, row].astype(PETSc.IntType),
            )
    matrix.assemble()
    return matrix
