"""The reference tables of the equilibration, for one cell type, degree and flux space."""

import functools
import math

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.reference import tidy
from dolfinx_recovery._base.solvers.cell_system import CellBasis
from dolfinx_recovery.equilibration.flux_element import (
    FluxElement,
    change_degree,
    flux_element,
    gradients,
)


class Tables:
    """Everything about the method that does not depend on the mesh.

    The *raw* flux is the discrete solution's. The *tests* are the functions theta of Kim (2023,
    section 3): hat functions at the vertices, and Lagrange's functions at the other nodes.

    Attributes:
        element: The element of the equilibrated flux.
        order: The degree of its divergence, and of its normal trace before the curl correction.
        test_degree: The degree of the tests, and of the projected load.
        raw_degree: The degree to which the raw flux is projected.
        closures: The tests that do not vanish on each facet.
        inner_modes: The modes of the raw flux that the equilibrated one takes over.
        arrays: The tables that kernels take, by parameter name.
        sizes: The constants that they are compiled with.
    """

    def __init__(self, cell: CellType, degree: int, space: str, varying: bool) -> None:
        self.cell, self.degree, self.space = cell, degree, space
        self.element = element = flux_element(space, cell, degree + (space == "RT"))
        self.volume = basix.cell.volume(cell)
        self.facet_volume = basix.cell.volume(element.facet_type)
        self.simplex = len(basix.geometry(cell)) == element.dim + 1
        self.order = degree - (space == "BDM")
        self.test_degree = max(self.order, 1)
        self.raw_degree = degree - self.simplex + varying
        self._curl_degree = degree + (not self.simplex)
        self._widest = flux_element("RT", cell, degree + 1)  # has every trace of degree `degree`

        lagrange = reference.lagrange(cell, self.test_degree)
        hats = reference.lagrange(cell, 1).tabulate(0, lagrange.points)[0, :, :, 0]
        self._nodal = np.hstack([hats, np.eye(lagrange.dim)[:, hats.shape[1] :]])
        self._lagrange, self.closures = lagrange, np.array(lagrange.entity_closure_dofs[-2])
        slopes = gradients(lagrange, self.raw_degree) @ self._nodal
        self.inner_modes = np.abs(slopes).max(axis=2) > 1e-9
        raw = np.eye(self.inner_modes.size).reshape(*self.inner_modes.shape, -1)
        self._raw = raw
        self.divergence = element.divergence(self.test_degree)

        lift = self._lift()
        self.curls, curls = self._curls()
        raw_part = change_degree(cell, self.raw_degree, self._curl_degree) @ raw
        target = -element.fields_in(self._curl_degree) @ lift
        target[:, :, -raw.shape[2] :] += raw_part
        raw_part = change_degree(cell, self.raw_degree, element.top) @ raw
        weighted = self._tests_on_facets(element) * element.facet_rule.weights[:, None]
        self._weighted_tests = weighted.transpose(0, 2, 1)
        tables = {
            "test_flux": slopes.reshape(-1, lagrange.dim).T,
            "test_load": (reference.expand(lagrange, self.test_degree)[0][0] @ self._nodal).T,
            "raw_moments": self._weighted_tests @ element.traces_of(raw, self.raw_degree),
            "normals": reference.facet_normals(cell) / math.sqrt(self.volume),
            "to_target": target,
            "to_dofs": np.hstack([lift, curls]),
            "to_global": element.to_global.transpose(0, 2, 1),
            "to_local": np.linalg.inv(element.to_global).transpose(0, 2, 1),
            "to_gap": np.concatenate([element.fields, -raw_part], axis=2),
            "divergence": self.divergence,
        }
        self.arrays = {name: tidy(table) for name, table in tables.items()} | {
            "closures": self.closures.astype(np.int32),
            "on_facet": np.array([np.isin(range(lagrange.dim), c) for c in self.closures], "i1"),
            "moment_slots": self._widest.matching(self._tests_on_facets(self._widest)),
            "mode_slots": self._widest.matching(self._facet_modes(self._widest)[0]),
        }
        self.sizes = {
            "DIM": element.dim,
            "FACETS": len(self.closures),
            "TESTS": lagrange.dim,
            "MOMENTS": self.closures.shape[1],
            "RAW": raw.shape[2],
            "LOADS": len(self.divergence),
        }

    @functools.cached_property
    def facet_tests(self) -> np.ndarray:
        """From a facet's load to its moments against the tests, ``(facets, moments, modes)``."""
        element = self.element
        modes = reference.orthonormal(element.facet_type, self.degree, element.facet_rule.points)
        return self._weighted_tests @ modes.T

    @functools.cached_property
    def facet_traces(self) -> np.ndarray:
        """From a cell's dofs to the modes of a normal trace, ``(facets, modes, dofs)``."""
        element = self.element
        projector = reference.projector(element.facet_type, self.degree, element.facet_rule)
        return tidy(projector @ element.traces)

    @functools.cached_property
    def facet_lifts(self) -> np.ndarray:
        """From a facet's load to the dofs of a flux with that trace, ``(facets, dofs, modes)``."""
        facets, moments, _ = self.facet_tests.shape
        lifts = self.arrays["to_dofs"][:, : facets * moments].reshape(-1, facets, moments)
        return lifts.transpose(1, 0, 2) @ self.facet_tests

    @functools.cached_property
    def target_fields(self) -> np.ndarray:
        """Each basis function in the modes of the curls, ``(dofs, dim, modes)``."""
        return self.element.fields_in(self._curl_degree).transpose(2, 0, 1).copy()

    @functools.cached_property
    def lowest(self) -> np.ndarray:
        """The dofs of the lowest-order fluxes that carry 1 out through one facet each."""
        element = flux_element("RT", self.cell, 1)
        outflow = element.facet_rule.weights @ element.traces
        return self.element.dofs_of(element.fields @ np.linalg.inv(outflow), 1)

    @functools.cached_property
    def cancelling(self) -> np.ndarray:
        """From an imbalance to the inner dofs whose divergence cancels all but its mean."""
        dofs = np.zeros((self.element.size, len(self.divergence)))
        inner = self.element.inner_dofs
        dofs[inner] = -np.linalg.pinv(self.divergence[:, inner], rcond=1e-10)
        return dofs

    def _tests_on_facets(self, element: FluxElement) -> np.ndarray:
        values = [self._lagrange.tabulate(0, x)[0, :, :, 0] for x in element.facet_points]
        return np.array([v @ self._nodal[:, c] for v, c in zip(values, self.closures, strict=True)])

    def _lift(self) -> np.ndarray:
        """From facet moments and the raw flux to dofs (Kim 2023, eq. 4.1)."""
        element = flux_element("RT", self.cell, self.order + 1)
        weighted = self._tests_on_facets(element) * element.facet_rule.weights[:, None]
        moments = (weighted.transpose(0, 2, 1) @ element.traces).reshape(-1, element.size)
        inner = self.inner_modes & (self.order > 0)
        # For order 0 there are more moments than dofs, and least squares keeps each facet's sum.
        inverse = np.linalg.pinv(np.vstack([moments, element.fields_in(self.raw_degree)[inner]]))
        dofs = np.hstack(
            [inverse[:, : len(moments)], inverse[:, len(moments) :] @ self._raw[inner]]
        )
        return self.element.dofs_of(element.fields @ dofs, element.top)

    def _facet_modes(self, element: FluxElement) -> tuple[np.ndarray, int]:
        """The normal traces of the curls at the facet points, and how many are independent."""
        points = element.facet_rule.points
        if element.facet_type == CellType.triangle:
            # No basis of mean-free functions is only permuted by a triangle's symmetries.
            modes = reference.lagrange(element.facet_type, self.degree).tabulate(0, points)[
                0, ..., 0
            ]
            modes = modes - element.facet_rule.weights @ modes / self.facet_volume
            independent = modes.shape[1] - 1
        else:
            modes = reference.orthonormal(element.facet_type, self.degree, points).T
            modes = modes[:, -1:] if self.space == "BDM" else modes[:, 1:]  # Kim has the last alone
            independent = modes.shape[1]
        return np.array([modes] * len(self.closures)), independent

    def _curls(self) -> tuple[CellBasis, np.ndarray]:
        """The fluxes with no divergence and no net flow through any facet, and their dofs.

        These are the curls of the edge (in 3D, face) and cell functions of Kim (2023, eq. 4.5).
        """
        element = self.element
        modes, independent = self._facet_modes(element)
        shared = np.zeros((element.size, len(modes), modes.shape[2]))
        for facet, values in enumerate(modes):
            shared[element.facet_dofs[facet], facet] = element.with_traces(facet, values)
        shared = shared.reshape(element.size, -1)
        shared += self.cancelling @ self.divergence @ shared
        inner = np.eye(element.size)[:, element.inner_dofs]
        _, values, vectors = np.linalg.svd(self.divergence @ inner)
        bubbles = inner @ vectors[np.count_nonzero(values > 1e-9) :].T
        dofs = np.hstack([shared, bubbles])
        table = tidy(element.fields_in(self._curl_degree) @ dofs)
        return CellBasis(table, bubbles.shape[1], modes.shape[2], independent), dofs


@functools.cache
def tables_for(cell: CellType, degree: int, space: str, varying: bool) -> Tables:
    """The one instance of the tables."""
    return Tables(cell, degree, space, varying)
