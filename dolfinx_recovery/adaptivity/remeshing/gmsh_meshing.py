"""Have Gmsh mesh its current model to given sizes. Nothing here communicates."""

from typing import Any, NamedTuple

import basix
import numpy as np
from basix import CellType


class Kind(NamedTuple):
    """How Gmsh makes one type of cell.

    Attributes:
        family: Gmsh's name of it.
        view: Its code in a list-based view.
        order: Its vertices in Gmsh's order.
        volume: The mean volume of the cells that Gmsh makes for the size 1, as measured.
    """

    family: str
    view: str
    order: list[int]
    volume: float


KINDS = {
    CellType.interval: Kind("Line", "SL", [0, 1], 1.0),
    CellType.triangle: Kind("Triangle", "ST", [0, 1, 2], 0.43),
    CellType.quadrilateral: Kind("Quadrangle", "SQ", [0, 1, 3, 2], 0.9),
    CellType.tetrahedron: Kind("Tetrahedron", "SS", [0, 1, 2, 3], 0.2),
    CellType.hexahedron: Kind("Hexahedron", "SH", [0, 1, 3, 2, 4, 5, 7, 6], 0.4),
}

# The size field is the only source of sizes, and the cell type is ours to choose.
_OPTIONS = {
    "MeshSizeFromPoints": 0,
    "MeshSizeFromParametricPoints": 0,
    "MeshSizeFromCurvature": 0,
    "MeshSizeExtendFromBoundary": 0,
    "MeshSizeMin": 0,
    "MeshSizeFactor": 1,
    "LcIntegrationPrecision": 1e-4,  # of the sizes along curves; the default takes far longer
    "Algorithm": 6,
    "OldInitialDelaunay2D": 1,  # the new one can loop for ever on an outline that crosses itself
    "ElementOrder": 1,
    "SecondOrderLinear": 0,
    "SecondOrderIncomplete": 0,
    "HighOrderOptimize": 0,
    "RecombineAll": 0,
    "RecombinationAlgorithm": 1,
    "Recombine3DAll": 0,
    "SubdivisionAlgorithm": 0,
    "MeshOnlyVisible": 0,
    "NbPartitions": 0,
}


class SizeField(NamedTuple):
    """The volumes that new cells should have, on the cells of an old mesh.

    Attributes:
        cell: The type of the old cells.
        corners: Their vertices, ``(cells, vertices, 3)``.
        volumes: A value at each of those.
    """

    cell: CellType
    corners: np.ndarray
    volumes: np.ndarray


class Elements(NamedTuple):
    """Gmsh's elements of one dimension.

    Attributes:
        nodes: Rows of the points for each, in Gmsh's order.
        entities: The model's entity that each lies on.
    """

    nodes: np.ndarray
    entities: np.ndarray


def generate(gmsh: Any, field: SizeField, cell: CellType, degree: int) -> None:
    """Mesh the model with one type of cell."""
    dim, kind, meshing = len(basix.topology(cell)) - 1, KINDS[cell], gmsh.model.mesh
    sizes = (field.volumes / kind.volume) ** (1 / dim)
    # Six digits, so that the rounding of a parallel solve gives the same mesh.
    _set_sizes(gmsh, field, np.exp(np.round(np.log(sizes), 6)))
    meshing.removeConstraints()
    meshing.removeSizeCallback()
    split = {"MeshSizeFactor": 2, "SubdivisionAlgorithm": dim - 1}
    attempts: dict[CellType, list[dict[str, int]]] = {
        # Pairing triangles gives better cells than splitting them, but can leave some over.
        CellType.quadrilateral: [{"RecombineAll": 1}, {"RecombineAll": 1} | split],
        CellType.hexahedron: [split],
    }
    for options in attempts.get(cell, [{}]):
        for name, value in (_OPTIONS | {"MeshSizeMax": sizes.max()} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        meshing.clear()
        meshing.generate(dim)
        if list(meshing.getElementTypes(dim)) == [meshing.getElementType(kind.family, 1)]:
            break
    else:
        raise RuntimeError(
            f"Gmsh failed to fill the model with {cell.name} cells: check that the geometry is a "
            "closed CAD model, not a mesh, and that Gmsh meshes it by itself."
        )
    if degree > 1:
        meshing.setOrder(degree)


def untangle(gmsh: Any, dim: int) -> None:
    """Require that no cell is inverted, once Gmsh has moved the nodes of any that were."""
    meshing = gmsh.model.mesh
    cells = meshing.getElements(dim)[1][0]
    for method in ("HighOrder", "HighOrderElastic", "HighOrder", None):
        qualities = meshing.getElementQualities(cells, "minDetJac")
        if qualities.min() > 0:
            return
        if method is not None:
            meshing.optimize(method)
    node = meshing.getElement(cells[qualities.argmin()])[1][0]
    raise RuntimeError(
        f"Gmsh failed to make valid cells near {np.round(meshing.getNode(node)[0], 6).tolist()}: "
        "lower the tolerance, or remove details of the geometry that are far smaller than a cell."
    )


def extract(
    gmsh: Any, entities: dict[int, list[int]], dim: int
) -> tuple[np.ndarray, dict[int, Elements]]:
    """The points of the cells, and the elements on some entities of each dimension."""
    numbers, x, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    found = {each: _elements(gmsh, each, tags) for each, tags in entities.items()}
    used = np.zeros(int(numbers.max()) + 1, dtype=bool)
    used[found[dim].nodes] = True
    rows, points = np.cumsum(used) - 1, np.empty((len(used), 3))
    points[numbers] = x.reshape(-1, 3)
    kept = {each: used[elements.nodes].all(axis=1) for each, elements in found.items()}
    return points[used], {
        each: Elements(rows[nodes[kept[each]]], on[kept[each]])
        for each, (nodes, on) in found.items()
    }


def _elements(gmsh: Any, dim: int, tags: list[int]) -> Elements:
    blocks, entities = [], []
    for tag in tags:
        for _, numbers, nodes in zip(*gmsh.model.mesh.getElements(dim, tag), strict=True):
            blocks.append(nodes.reshape(len(numbers), -1).astype(np.int64))
            entities.append(np.full(len(numbers), tag, dtype=np.int32))
    if not blocks:
        return Elements(np.empty((0, dim + 1), dtype=np.int64), np.empty(0, dtype=np.int32))
    return Elements(np.concatenate(blocks), np.concatenate(entities))


def _set_sizes(gmsh: Any, field: SizeField, sizes: np.ndarray) -> None:
    kind, fields = KINDS[field.cell], gmsh.model.mesh.field
    rows = np.concatenate([field.corners, sizes[:, :, None]], axis=2)[:, kind.order]
    rows = rows[np.lexsort(field.corners.mean(axis=1).T)]  # an order that no partition changes
    view = gmsh.view.add("sizes")
    gmsh.view.addListData(view, kind.view, len(rows), rows.transpose(0, 2, 1).ravel())
    background = fields.add("PostView")
    fields.setNumber(background, "ViewTag", view)
    fields.setAsBackgroundMesh(background)
