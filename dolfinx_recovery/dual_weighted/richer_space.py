"""The solution's space with one degree more, in which the error is sought."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery._base.systems.fields import field_dofs, fields_of, joined


class RicherSpace:
    """One space for all fields of the solution. Vectors hold its owned dofs. All is collective.

    Attributes:
        space: The space.
        star: Links its ghost dofs, or blocks of dofs, to their owners.
        owned: The number of owned dofs.
    """

    def __init__(self, functions: list[fem.Function], scalar: type) -> None:
        mesh, self._scalar = functions[0].function_space.mesh, scalar
        with together(mesh.comm):
            element = joined([_richer(function.ufl_element()) for function in functions])
        self.space, self.halo = fem.functionspace(mesh, element), Halo(mesh)
        self._spaces, dofmap = (
            [function.function_space for function in functions],
            self.space.dofmap,
        )
        self.star = self.halo.ghosts(dofmap.index_map)
        self.owned = dofmap.index_map.size_local * dofmap.index_map_bs

    def function(self, values: np.ndarray | None = None) -> fem.Function:
        """A new Function, with a vector's values."""
        function = fem.Function(self.space, dtype=self._scalar)
        if values is not None:
            self.assign(function, values)
        return function

    def assign(self, function: fem.Function, values: np.ndarray) -> None:
        """Give a Function a vector's values."""
        function.x.array[: self.owned] = values
        function.x.scatter_forward()

    def embed(self, vectors: list[np.ndarray]) -> np.ndarray:
        """The vector of the Functions of the solution's spaces that have these dofs."""
        functions, result = self._poorer_functions(), self.function()
        for function, values in zip(functions, vectors, strict=True):
            function.x.array[:] = values if np.iscomplexobj(function.x.array) else values.real
            function.x.scatter_forward()
        for field, source in zip(fields_of(result), fields_of(functions), strict=True):
            field.interpolate(source)
        return result.x.array[: self.owned]

    def interpolants(self, vector: np.ndarray) -> list[fem.Function]:
        """A vector's interpolants in the solution's spaces."""
        functions = self._poorer_functions()
        for field, source in zip(
            fields_of(functions), fields_of(self.function(vector)), strict=True
        ):
            field.interpolate(source)
        for function in functions:
            function.x.scatter_forward()
        return functions

    def cell_shares(self, terms: np.ndarray) -> np.ndarray:
        """How much of a sum, with a term for each dof, is due to each owned cell.

        A term goes in equal parts to the vertices of its dof's entity. They may cancel there, as
        they would against the vertex's hat function, and the cells round it share the modulus.
        """
        mesh, owned = self.space.mesh, self.halo.owned
        vertices = cell_entities(mesh, 0)[:owned]
        star = self.halo.ghosts(mesh.topology.index_map(0))
        fields = [(field, field_dofs(field)[:owned]) for field in fields_of(self.space)]
        values = self.function(terms).x.array
        found = np.sum([np.bincount(d.ravel(), minlength=len(values)) for _, d in fields], axis=0)
        counts = found.astype(np.float64).reshape(-1, self.space.dofmap.index_map_bs)
        self.star.share(counts)
        values = values / np.maximum(counts.ravel(), 1)
        local = np.sum([values[dofs].sum(axis=2) @ _corners(field) for field, dofs in fields], 0)
        sums = np.empty((star.roots + star.leaves, 3))
        for k, part in enumerate((local.real, local.imag, np.ones(local.shape))):
            sums[:, k] = np.bincount(vertices.ravel(), part.ravel(), len(sums))
        star.share(sums)
        return (np.hypot(sums[:, 0], sums[:, 1]) / np.maximum(sums[:, 2], 1))[vertices].sum(axis=1)

    def _poorer_functions(self) -> list[fem.Function]:
        return [fem.Function(space, dtype=self._scalar) for space in self._spaces]


def _corners(space: fem.FunctionSpace) -> np.ndarray:
    """The share of each of a cell's dofs that each of its vertices gets."""
    element = space.ufl_element().basix_element
    topology = basix.topology(element.cell_type)
    shares = np.zeros((element.dim, len(topology[0])))
    for entities, dofs in zip(topology, element.entity_dofs, strict=True):
        for vertices, own in zip(entities, dofs, strict=True):
            shares[np.ix_(own, vertices)] = 1 / len(vertices)
    return shares


def _richer(element: Any) -> Any:
    """An element of one degree more, whose space holds the given one's."""
    if element.is_mixed:
        return basix.ufl.mixed_element([_richer(each) for each in element.sub_elements])
    if element.is_quadrature or getattr(element, "is_real", False):
        raise NotImplementedError(
            "uh has a part in a quadrature or a real space, which has no richer one. For a "
            "pressure that a multiplier fixes, leave that out: a free level is found by itself."
        )
    base, shape = element.basix_element, element.reference_value_shape
    family, degree, cell = base.family, base.degree + 1, base.cell_type
    options = {"discontinuous": base.discontinuous}
    if element.sub_elements:
        options |= {"shape": shape, "symmetry": element.is_symmetric or None}
    if family == basix.ElementFamily.custom and base.sobolev_space == basix.SobolevSpace.H1:
        # One with bubbles, such as the MINI element.
        degree = max(base.embedded_subdegree + 1, base.embedded_superdegree)
        family, options = basix.ElementFamily.P, options | {"shape": shape or None}
    elif family.name in ("custom", "CR", "bubble", "iso", "Hermite"):
        raise NotImplementedError(
            f"no space of a higher degree holds that of {element}: use Lagrange, DG, RT, BDM or "
            "Nédélec elements, or recovery_estimate."
        )
    return basix.ufl.element(family, cell, degree, **options)
