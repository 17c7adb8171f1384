"""Turn what users pass to a ready-made problem into UFL expressions and boundary conditions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices
from ufl.domain import extract_domains

from dolfinx_recovery._base.checks import check_tags, describe
from dolfinx_recovery._base.collective import anywhere, together


def coefficient(mesh: Mesh, value: Any, name: str, *shapes: tuple[int, ...]) -> Any:
    """A UFL expression of one of these shapes, or else a scalar. Does not communicate.

    Numbers become Constants, so that another value compiles nothing.
    """
    if not isinstance(value, ufl.core.expr.Expr):
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iuf":
            raise TypeError(
                f"{name} must be a real number, a Constant, a Function or a UFL expression, got "
                f"{describe(value)}. For a formula, use ufl.SpatialCoordinate(mesh)."
            )
        if not np.isfinite(numbers).all():
            raise ValueError(f"{name} must be finite, got {value}.")
        value = fem.Constant(mesh, numbers.astype(np.float64))
    if value.ufl_shape not in (shapes or [()]):
        expected = " or ".join(str(shape) if shape else "() (a scalar)" for shape in shapes or [()])
        raise ValueError(f"{name} must have the shape {expected}, got {value.ufl_shape}.")
    if any(domain != mesh.ufl_domain() for domain in extract_domains(value)):
        raise ValueError(f"{name} belongs to another mesh: make it on the problem's mesh.")
    return value


def boundary_facets(mesh: Mesh) -> np.ndarray:
    """The facets of the whole boundary. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def tagged_facets(
    mesh: Mesh, facet_tags: MeshTags | None, parts: Mapping[int, Any], name: str
) -> dict[int, np.ndarray]:
    """The facets of each tag that is a key of ``parts``. Collective."""
    with together(mesh.comm):
        if not isinstance(parts, Mapping):
            raise TypeError(
                f"{name} must be a dict from facet tag to value, got {describe(parts)}."
            )
        if parts and facet_tags is None:
            raise ValueError(f"{name} names facet tags: pass the MeshTags as facet_tags.")
        if facet_tags is not None:
            check_tags(facet_tags, mesh, "facet_tags", mesh.topology.dim - 1)
    if facet_tags is None:
        return {}
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    facets = {tag: facet_tags.indices[facet_tags.values == tag] for tag in parts}
    for tag, found in facets.items():
        if not anywhere(mesh.comm, len(found)):
            raise ValueError(f"{name} names the tag {tag!r}, which no facet has in facet_tags.")
    return facets


class Boundary:
    """The Dirichlet and Neumann parts of a second-order problem. Making one is collective.

    Attributes:
        dirichlet: The measure, the facets and the value of each Dirichlet part.
        neumann: The same for each Neumann part. Facets in no part have no flux.
    """

    def __init__(
        self, mesh: Mesh, dirichlet: Any, neumann: Any, facet_tags: MeshTags | None
    ) -> None:
        ds = ufl.Measure("ds", domain=mesh, subdomain_data=facet_tags)
        whole = dirichlet is not None and not isinstance(dirichlet, Mapping)

        def parts(values: Any, name: str) -> list[tuple[ufl.Measure, np.ndarray, Any]]:
            facets = tagged_facets(mesh, facet_tags, {} if values is None else values, name)
            with together(mesh.comm):
                return [
                    (ds(int(tag)), facets[tag], coefficient(mesh, values[tag], f"{name}[{tag}]"))
                    for tag in facets
                ]

        self.neumann = parts(neumann, "neumann")
        self.dirichlet = parts(None if whole else dirichlet, "dirichlet")
        if whole:  # one value holds wherever no Neumann part does
            rest = boundary_facets(mesh)
            for _, facets, _ in self.neumann:
                rest = np.setdiff1d(rest, facets)
            with together(mesh.comm):
                value = coefficient(mesh, dirichlet, "dirichlet")
            self.dirichlet = [(ds, rest, value)]
        elif both := set(dirichlet or ()) & set(neumann or ()):
            raise ValueError(
                f"the tags {sorted(both)} are in both dirichlet and neumann: pick one."
            )
