"""Nodal values of Lagrange functions over the halo: reading them, and making Functions of them."""

import functools

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh.halo import Numbering
from dolfinx_recovery._base.mesh.star import Star
from dolfinx_recovery.recovery.fit.placement import Placement
from dolfinx_recovery.recovery.fit.reachable_cells import Cover


class Nodes:
    """The nodes of a Lagrange space on owned and halo cells. All is collective.

    Args:
        cover: The cells.
        space: The space.
        like: Other nodes, whose numbers and coordinates are reused if they are the same nodes.

    Attributes:
        reference: The nodes of the reference cell.
        cells: The nodes of each cell.
        count: The number of nodes.
    """

    def __init__(self, cover: Cover, space: fem.FunctionSpace, like: "Nodes | None" = None) -> None:
        self.cover, self.space = cover, space
        self.element = space.ufl_element().basix_element
        self.reference = self.element.points
        self._twin = like if like is not None and self._coincides(like) else None
        numbering: Nodes | Numbering = self._twin or cover.halo.dofs(space)
        self.cells: np.ndarray = numbering.cells
        self.count: int = numbering.count
        self.star: Star = numbering.star

    @classmethod
    def for_result(
        cls,
        cover: Cover,
        degree: int,
        shape: tuple[int, ...],
        continuous: bool = True,
        like: "Nodes | None" = None,
    ) -> "Nodes":
        """The nodes of a new space, which is discontinuous if there are regions."""
        family = "Lagrange" if continuous and not cover.divided else "DG"
        return cls(cover, fem.functionspace(cover.mesh, (family, degree, shape or None)), like)

    @functools.cached_property
    def placement(self) -> Placement:
        """Where the nodes lie."""
        if self._twin is not None:
            return self._twin.placement
        return self.cover.place(self.reference, self.cells, self.count)

    def function(self, shares: np.ndarray, name: str) -> fem.Function:
        """The Function whose value at each node is the sum of all ranks' shares."""
        shares = np.ascontiguousarray(shares).reshape(self.count, self.space.dofmap.bs)
        self.star.share(shares)
        function = real_function(self.space, name)
        function.x.array[:] = shares.ravel()[: len(function.x.array)]
        return function

    def global_dofs(self) -> np.ndarray:
        """The global numbers of the dofs of each node."""
        size, (start, end) = self.space.dofmap.bs, self.space.dofmap.index_map.local_range
        return self.star.extend(np.arange(start * size, end * size).reshape(-1, size))

    def _coincides(self, other: "Nodes") -> bool:
        mine, theirs = self.space.dofmap, other.space.dofmap
        same = (
            np.array_equal(self.reference, other.reference)
            and mine.index_map.local_range == theirs.index_map.local_range
            and np.array_equal(mine.index_map.ghosts, theirs.index_map.ghosts)
            and np.array_equal(mine.list, theirs.list)
        )
        return not anywhere(self.cover.comm, not same)


class Source:
    """Reads the Functions of a Lagrange space, or of a part of a mixed one. All is collective."""

    def __init__(self, cover: Cover, space: fem.FunctionSpace) -> None:
        self.space, self._positions = space, None
        whole = space
        if len(space.component()) > 0:
            whole = fem.functionspace(cover.mesh, space.ufl_element())
            dofmap = whole.dofmap
            count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
            self._positions = np.zeros(count * dofmap.bs, dtype=np.int32)
            self._positions[_unrolled(whole)] = _unrolled(space)
        self.nodes, self._components = Nodes(cover, whole), whole.dofmap.bs

    def read(self, function: fem.Function) -> np.ndarray:
        """The values ``(nodes, components)``. The function's ghost values are not used."""
        return self._arrange(function.x.array)

    def global_dofs(self) -> np.ndarray:
        """The global numbers, in the vector that is read, of the dofs of each node."""
        dofmap = self.space.dofmap
        return self._arrange(
            np.arange(*np.multiply(dofmap.index_map.local_range, dofmap.index_map_bs))
        )

    def _arrange(self, vector: np.ndarray) -> np.ndarray:
        if self._positions is not None:
            # The part and the whole need not give a node to the same rank.
            blocks = vector.reshape(-1, self.space.dofmap.index_map_bs)
            vector = self._ghosts.extend(blocks).ravel()[self._positions]
        return self.nodes.star.extend(vector.reshape(-1, self._components))

    @functools.cached_property
    def _ghosts(self) -> Star:
        return self.nodes.cover.halo.ghosts(self.space.dofmap.index_map)


def _unrolled(space: fem.FunctionSpace) -> np.ndarray:
    size = space.dofmap.bs
    return (space.dofmap.list[:, :, None] * size + np.arange(size, dtype=np.int32)).ravel()
