"""Nodal values of Lagrange functions over the halo: reading them, and making Functions of them."""

import functools

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.mesh.halo import Numbering
from dolfinx_recovery._base.mesh.star import Star
from dolfinx_recovery.recovery.patches import seams
from dolfinx_recovery.recovery.patches.placement import Placement
from dolfinx_recovery.recovery.patches.reachable_cells import Cover


class Nodes:
    """The nodes of a Lagrange space on owned and halo cells. All is collective.

    Args:
        cover: The cells.
        space: The space.
        like: Other nodes, whose numbers and coordinates are reused if they are the same nodes.

    Attributes:
        reference: The nodes of the reference cell.
        cells: The nodes of each cell.
        count: The number of nodes. One on a seam of a periodic mesh has a copy for each side.
    """

    def __init__(self, cover: Cover, space: fem.FunctionSpace, like: "Nodes | None" = None) -> None:
        self.cover, self.space = cover, space
        self.element = space.ufl_element().basix_element
        self.reference = self.element.points
        self._twin = like if like is not None and self._coincides(like) else None
        self._dofs: Numbering = self._twin._dofs if self._twin else cover.halo.dofs(space)
        self.cells, self.count = self._dofs.cells, self._dofs.count
        self._origins: np.ndarray | slice = slice(None)
        if cover.opened is not None:
            hats = cover.hats(self.reference)
            self.cells, origins = seams.open_nodes(self.cells, self.count, cover.opened, hats)
            self._origins, self.count = origins, len(origins)

    @classmethod
    def for_result(
        cls,
        cover: Cover,
        degree: int,
        shape: tuple[int, ...],
        continuous: bool = True,
        like: "Nodes | None" = None,
    ) -> "Nodes":
        """The nodes of a new space, which is discontinuous at regions and at seams that turn."""
        family = "Lagrange" if continuous and not (cover.divided or cover.turns_at_seams) else "DG"
        return cls(cover, fem.functionspace(cover.mesh, (family, degree, shape or None)), like)

    @functools.cached_property
    def placement(self) -> Placement:
        """Where the nodes lie."""
        if self._twin is not None:
            return self._twin.placement
        return self.cover.place(self.reference, self.cells, self.count)

    @functools.cached_property
    def portions(self) -> np.ndarray:
        """The part of its dof that each node gives: the sides of a seam are averaged."""
        origins = np.arange(self.count)[self._origins]
        return 1 / np.bincount(origins)[origins]

    def extend(self, rows: np.ndarray) -> np.ndarray:
        """A row for each node, given those of the owned dofs."""
        return extended(self._dofs.star, rows)[self._origins]

    def function(self, shares: np.ndarray, name: str) -> fem.Function:
        """The Function whose value at each node is the sum of all ranks' shares."""
        shares, count = shares.reshape(self.count, self.space.dofmap.bs), self._dofs.count
        if isinstance(self._origins, np.ndarray):
            shares, copies = np.split(shares * self.portions[:, None], [count])
            np.add.at(shares, self._origins[count:], copies)
        shares = np.ascontiguousarray(shares)
        self._dofs.star.share(shares.view(np.float64))
        function = fem.Function(self.space, name=name, dtype=shares.dtype)
        function.x.array[:] = shares.ravel()[: len(function.x.array)]
        return function

    def global_dofs(self) -> np.ndarray:
        """The global numbers of the dofs of each node."""
        size, (start, end) = self.space.dofmap.bs, self.space.dofmap.index_map.local_range
        return self.extend(np.arange(start * size, end * size).reshape(-1, size))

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
            vector = extended(self._ghosts, blocks).ravel()[self._positions]
        return self.nodes.extend(vector.reshape(-1, self._components))

    @functools.cached_property
    def _ghosts(self) -> Star:
        return self.nodes.cover.halo.ghosts(self.space.dofmap.index_map)


def extended(star: Star, rows: np.ndarray) -> np.ndarray:
    """`Star.extend` for complex rows too."""
    if not np.iscomplexobj(rows):
        return star.extend(rows)
    return star.extend(np.ascontiguousarray(rows).view(np.float64)).view(np.complex128)


def _unrolled(space: fem.FunctionSpace) -> np.ndarray:
    size = space.dofmap.bs
    return (space.dofmap.list[:, :, None] * size + np.arange(size, dtype=np.int32)).ravel()
