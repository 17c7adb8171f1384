"""The flux's element on the reference cell, and how it is turned from cell to cell.

A flux on the reference cell is ``|det J| K sigma``, so that outward is outward whichever way the
cell is oriented. Polynomials are given by their coefficients in `reference.orthonormal`.
"""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.reference import tidy

CODES = 8  # a facet's orientation has up to three bits in DOLFINx's permutation info


class FluxElement:
    """An H(div) element, with the tables that relate its dofs to polynomials.

    Attributes:
        fields: Each basis function, ``(dim, modes, dofs)``, in modes of the degree `top`.
        facet_dofs: The dofs of each facet.
        inner_dofs: The other dofs.
        facet_rule: A rule on the reference facet that is exact for products of traces.
        facet_points: Its points on each facet of the cell.
        traces: Outward normal traces at those points, ``(facets, points, dofs)``.
        to_global: For each orientation, the matrix from a facet's dofs in the cell to DOLFINx's.
    """

    def __init__(self, family: str, cell: CellType, degree: int) -> None:
        self.ufl = basix.ufl.element(family, cell, degree)
        self.basix, self.cell = self.ufl.basix_element, cell
        self.dim, self.size, self.top = len(basix.topology(cell)) - 1, self.basix.dim, degree
        self.fields = reference.expand(self.basix, degree)[0]
        self.facet_dofs = np.array(self.basix.entity_dofs[-2])
        self.inner_dofs = np.array(self.basix.entity_dofs[-1][0], dtype=int)
        self.facet_type = reference.facet_type(cell)
        self.facet_rule = reference.quadrature(self.facet_type, 2 * degree + 2)
        self.facet_points = reference.onto_facets(cell, self.facet_rule.points)
        self.traces = self.traces_of(self.fields, degree)
        self.to_global = np.array([self._transformation(code) for code in range(CODES)])

    def traces_of(self, fields: np.ndarray, degree: int) -> np.ndarray:
        """The outward normal traces of fields of a degree, ``(facets, points, fields)``."""
        modes = [reference.orthonormal(self.cell, degree, x) for x in self.facet_points]
        return np.einsum("fi,fmq,imd->fqd", reference.facet_normals(self.cell), modes, fields)

    def fields_in(self, degree: int) -> np.ndarray:
        """`fields`, projected to the modes of another degree."""
        return change_degree(self.cell, self.top, degree) @ self.fields

    def divergence(self, degree: int) -> np.ndarray:
        """The divergence of each basis function, ``(modes, dofs)``."""
        return tidy(np.trace(reference.expand(self.basix, degree)[1]))

    def dofs_of(self, fields: np.ndarray, degree: int) -> np.ndarray:
        """The dofs of fields of a degree that lie in the element's space, ``(dofs, fields)``."""
        fields = change_degree(self.cell, degree, self.top) @ fields
        matrix = self.fields.reshape(-1, self.size)
        return tidy(np.linalg.lstsq(matrix, fields.reshape(len(matrix), -1), rcond=None)[0])

    def with_traces(self, facet: int, values: np.ndarray) -> np.ndarray:
        """The dofs on one facet of fluxes whose traces fit these values, ``(points, fluxes)``."""
        root = np.sqrt(self.facet_rule.weights)[:, None]
        matrix = root * self.traces[facet][:, self.facet_dofs[facet]]
        return np.linalg.lstsq(matrix, root * values, rcond=None)[0]

    def matching(self, functions: np.ndarray) -> np.ndarray:
        """How the two cells of a facet agree on normal traces that its symmetries only permute.

        Args:
            functions: Their values at `facet_points`, ``(facets, points, functions)``.

        Returns:
            For each facet, orientation and function, ``1 + `` the number that the function has
            on the mesh's facet, negated if its sign differs there. Orientations from `CODES` on
            are those of mirrored cells.
        """
        dofs = np.array([self.with_traces(f, values) for f, values in enumerate(functions)])
        turned = self.to_global @ dofs[:, None]
        candidates = np.hstack([dofs[0], -dofs[0]])
        distances = np.abs(turned[..., None] - candidates[:, None]).max(axis=2)
        numbers = np.arange(1, dofs.shape[2] + 1)
        found = np.concatenate([numbers, -numbers])[distances.argmin(axis=3)]
        return np.concatenate([found, -found], axis=1).astype(np.int32)

    def _transformation(self, code: int) -> np.ndarray:
        matrix, dofs = np.eye(self.size).ravel(), self.facet_dofs[0]
        self.basix.Tt_inv_apply(matrix, self.size, code if self.dim == 3 else code & 1)
        return matrix.reshape(self.size, self.size)[np.ix_(dofs, dofs)]


@functools.cache
def flux_element(family: str, cell: CellType, degree: int) -> FluxElement:
    """The one instance of an element."""
    return FluxElement(family, cell, degree)


def change_degree(cell: CellType, old: int, new: int) -> np.ndarray:
    """The matrix that projects coefficients from the modes of one degree to those of another."""
    rule = reference.quadrature(cell, old + new)
    modes = reference.orthonormal(cell, old, rule.points)
    return tidy(reference.projector(cell, new, rule) @ modes.T)


def gradients(element: Any, degree: int) -> np.ndarray:
    """The gradients of a scalar element's functions, ``(dim, modes, dofs)``."""
    return np.ascontiguousarray(reference.expand(element, degree)[1][:, 0])
