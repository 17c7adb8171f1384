"""The one module that knows how DOLFINx's versions differ."""

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh


def geometry_dofmap(mesh: Mesh) -> np.ndarray:
    """The geometry nodes of each cell, ghost cells included."""
    geometry = mesh.geometry
    plural = getattr(geometry, "dofmaps", None)  # a list from 0.11 on
    return plural[0] if isinstance(plural, list) else geometry.dofmap


def coordinate_element(mesh: Mesh) -> Any:
    """The scalar Basix element that maps the reference cell to the mesh's cells."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def unwrapped(wrapper: Any) -> Any:
    """The C++ object behind a DOLFINx object. Versions differ in which objects they wrap."""
    return getattr(wrapper, "_cpp_object", wrapper)
