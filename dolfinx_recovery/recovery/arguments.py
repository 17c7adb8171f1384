"""Checks of the recoveries' arguments. None communicates: call them under `together`."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base.checks import check_tags

HIGHEST_DEGREE = 4
_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_SERVED_BY = {
    "RT": "recover_flux",
    "BDM": "recover_flux",
    "HHJ": "recover_moment",
    "P": "recover_gradient for its gradient, or recover_field",
}


def family_of(space: fem.FunctionSpace) -> str:
    """Basix's name for a space's family of elements, or "mixed", "quadrature" or "DG"."""
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature:
        return "mixed" if element.is_mixed else "quadrature"
    family = (element.element_family or basix.ElementFamily.custom).name
    if element.discontinuous:
        return "DG" if family == "P" else f"discontinuous {family}"
    return family


def check_family(space: fem.FunctionSpace, families: tuple[str, ...], wanted: str) -> None:
    """Require one of some families of elements, and else name the function that serves."""
    check_cells(space.mesh)
    if (family := family_of(space)) == "mixed":
        raise NotImplementedError(f"{wanted}, not a mixed one: pass one part, such as w.sub(0).")
    if family not in families:
        way_out = _SERVED_BY.get(family, "recover_field, which takes any UFL expression")
        name = "Lagrange" if family == "P" else family
        raise NotImplementedError(f"{wanted}, not one in a {name} space: use {way_out}.")


def check_cells(mesh: Mesh) -> None:
    """Require cells whose facets are all alike."""
    if (cell := mesh.basix_cell().name) not in _CELLS:
        raise NotImplementedError(f"{cell} cells are not supported, only: {', '.join(_CELLS)}.")


def region_labels(regions: MeshTags | None, mesh: Mesh) -> np.ndarray | None:
    """The tag of each owned cell. The cells without one make a region of their own."""
    if regions is None:
        return None
    tags: Any = regions
    check_tags(tags, mesh, "regions", mesh.topology.dim)
    if not np.isfinite(tags.values).all():
        raise ValueError("regions holds NaN or infinite tags: tag the cells with whole numbers.")
    labels = np.full(mesh.topology.index_map(mesh.topology.dim).size_local, np.inf)
    owned = tags.indices < len(labels)
    labels[tags.indices[owned]] = tags.values[owned]
    return labels
