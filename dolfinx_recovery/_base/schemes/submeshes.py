"""Write a problem on a submesh with the submesh's own Functions and measures."""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import check_function
from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.expressions.symbolic import terminals
from dolfinx_recovery._base.forms.terms import subdomains_of, tags_of


class ParentData:
    """Copies, on a submesh, of what belongs to its parent. All is collective.

    Args:
        uh: The caller's solution, which is on the submesh.
        entity_maps: As `dolfinx.fem.form` takes them, or ``None`` to change nothing.
    """

    def __init__(self, uh: Any, entity_maps: Any) -> None:
        uh, self._parents = uh[0] if isinstance(uh, list | tuple) and uh else uh, None
        self._copies: dict[Any, Any] = {}
        self._updates: list[Callable[[], None]] = []
        if entity_maps is not None and isinstance(uh, fem.Function):  # the reader refuses others
            self._mesh: Mesh = uh.function_space.mesh
            with together(self._mesh.comm):
                self._parents = compat.parent_cells(self._mesh, entity_maps)

    def update(self) -> None:
        """Take the present values of the originals."""
        for update in self._updates:
            update()

    def of(self, value: Any) -> Any:
        """An equation, a form or an expression, on the submesh alone. Anything else as it is."""
        if self._parents is None:
            return value
        if isinstance(value, ufl.equation.Equation):
            return ufl.equation.Equation(self.of(value.lhs), self.of(value.rhs))
        if isinstance(value, ufl.Form):
            lists: dict[str, dict[int, np.ndarray]] = {}
            moved = [self._moved(value, integral, lists) for integral in value.integrals()]
            data = {kind: sorted(entities.items()) for kind, entities in lists.items()}
            return ufl.Form(
                [each.reconstruct(subdomain_data=data.get(each.integral_type())) for each in moved]
            )
        if not isinstance(value, ufl.core.expr.Expr):
            return value
        kinds = (fem.Function, fem.Constant, classes.GeometricQuantity)
        # In the order of their making, which the cache key of a compiled form depends on.
        leaves = [leaf for leaf in terminals(value) if isinstance(leaf, kinds)]
        leaves.sort(key=lambda leaf: leaf.count() if hasattr(leaf, "count") else -1)
        return ufl.replace(value, {leaf: self._copy(leaf) for leaf in leaves})

    def _moved(self, form: ufl.Form, integral: ufl.Integral, lists: dict) -> ufl.Integral:
        """The integral over the submesh. One over the parent leaves its entities in ``lists``."""
        mesh, domain, kind = self._mesh, integral.ufl_domain(), integral.integral_type()
        moved = integral.reconstruct(self.of(integral.integrand()), domain=mesh.ufl_domain())
        if domain == mesh.ufl_domain():
            return moved
        parent, cells = domain.ufl_cargo(), self._cells_in(domain.ufl_cargo(), "a measure")
        if kind not in ("cell", "exterior_facet") or None in subdomains_of(integral):
            raise NotImplementedError(
                "an integral over the parent mesh is read if it is over dx(tag) or ds(tag): write "
                "the others with the submesh's own measures."
            )
        topology, owned = parent.topology, mesh.topology.index_map(mesh.topology.dim).size_local
        if kind != "cell":
            topology.create_connectivity(topology.dim, topology.dim - 1)
            topology.create_connectivity(topology.dim - 1, topology.dim)
        for tag in subdomains_of(integral):
            with together(mesh.comm):
                found = _entities(topology, cells[:owned], kind, tag, tags_of(form, integral))
            lists.setdefault(kind, {})[tag] = found
        return moved

    def _copy(self, leaf: Any) -> Any:
        mesh, domain = self._mesh, ufl.domain.extract_unique_domain(leaf)
        if domain == mesh.ufl_domain():
            return leaf
        if leaf not in self._copies:
            if isinstance(leaf, fem.Function):
                self._copies[leaf] = self._copy_function(leaf)
            elif isinstance(leaf, fem.Constant):
                self._copies[leaf] = copy = fem.Constant(mesh, leaf.value.copy())
                self._updates.append(lambda: setattr(copy, "value", leaf.value))
            else:
                self._cells_in(domain.ufl_cargo(), str(leaf))
                self._copies[leaf] = type(leaf)(mesh)
        return self._copies[leaf]

    def _copy_function(self, function: fem.Function) -> fem.Function:
        with together(self._mesh.comm):
            check_function(function, f"the coefficient {function}", allow_complex=True)
        space, element = function.function_space, function.ufl_element()
        cells = self._cells_in(compat.unwrapped(space.mesh), f"the coefficient {function}")
        scalar = function.x.array.dtype
        copy = fem.Function(fem.functionspace(self._mesh, element), None, function.name, scalar)
        fresh = function.copy()

        def update() -> None:
            fresh.x.array[:] = function.x.array
            fresh.x.scatter_forward()
            _interpolate(copy, fresh, cells)
            copy.x.scatter_forward()

        update()
        self._updates.append(update)
        return copy

    def _cells_in(self, mesh: Any, name: str) -> np.ndarray:
        """For each cell of the submesh, that of a mesh, which is a C++ object."""
        assert self._parents is not None
        for topology, cells in self._parents:
            if topology in (None, mesh.topology) and mesh.topology.dim == self._mesh.topology.dim:
                return cells
        raise NotImplementedError(
            f"{name} belongs to a mesh that entity_maps do not show to be the parent of that of "
            "uh, with cells of the same dimension: interpolate it to the mesh of uh."
        )


def _interpolate(copy: fem.Function, function: fem.Function, cells: np.ndarray) -> None:
    if function.ufl_element().is_mixed:
        for k in range(function.ufl_element().num_sub_elements):
            _interpolate(copy.sub(k), function.sub(k), cells)
    else:
        copy.interpolate(function, cells, np.arange(len(cells), dtype=np.int32))


def _entities(topology: Any, cells: np.ndarray, kind: str, tag: Any, tags: Any) -> np.ndarray:
    """Which of some cells, or which facets of them, a measure of their mesh takes in."""
    dim, on_facets = topology.dim, kind != "cell"
    if isinstance(tags, list):  # DOLFINx's other format: (tag, cells or cell-facet pairs)
        listed = np.asarray(dict(tags).get(tag, []), dtype=np.int32).reshape(-1, 1 + on_facets)
        index_map = topology.index_map(dim)
        positions = np.full(index_map.size_local + index_map.num_ghosts, -1, dtype=np.int32)
        positions[cells] = np.arange(len(cells))
        listed = np.column_stack([positions[listed[:, 0]], listed[:, 1:]])
        return listed[listed[:, 0] >= 0].ravel()
    if compat.unwrapped(tags.topology) is not topology or tags.dim != dim - on_facets:
        raise ValueError("the measure's tags belong to another mesh or dimension: check them.")
    tagged = tags.indices[tags.values == tag]
    if not on_facets:
        return np.flatnonzero(np.isin(cells, tagged)).astype(np.int32)
    links = topology.connectivity(dim, dim - 1)
    facets = (
        links.array.reshape(len(links.offsets) - 1, -1)[cells] if len(cells) else cells[:, None]
    )
    tagged = np.intersect1d(tagged, dolfinx.cpp.mesh.exterior_facet_indices(topology))
    return np.argwhere(np.isin(facets, tagged)).astype(np.int32).ravel()
