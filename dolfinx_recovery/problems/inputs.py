"""Turn what users pass to a ready-made problem into UFL expressions and boundary conditions."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from dolfinx_recovery._base.checks import check_tags, describe, lives_on
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.scalars import SCALAR, RealCopies


def coefficient(
    mesh: Mesh, value: Any, name: str, *shapes: tuple[int, ...], scalar: type = np.float64
) -> Any:
    """A UFL expression of one of these shapes, or else a scalar. Does not communicate.

    Numbers become Constants of the type ``scalar``, so that another value compiles nothing.
    """
    if not isinstance(value, ufl.core.expr.Expr):
        numbers = np.asarray(RealCopies().of(value, name))
        if numbers.dtype.kind not in "iuf":
            raise TypeError(
                f"{name} must be a real number, a Constant, a Function or a UFL expression, got "
                f"{describe(value)}. For a formula, use ufl.SpatialCoordinate(mesh)."
            )
        if not np.isfinite(numbers).all():
            raise ValueError(f"{name} must be finite, got {value}.")
        value = fem.Constant(mesh, numbers.astype(scalar))
    if value.ufl_shape not in (shapes or [()]):
        expected = " or ".join(str(shape) if shape else "() (a scalar)" for shape in shapes or [()])
        raise ValueError(f"{name} must have the shape {expected}, got {value.ufl_shape}.")
    if not lives_on(value, mesh):
        raise ValueError(f"{name} belongs to another mesh: make it on the problem's mesh.")
    return value


datum = functools.partial(coefficient, scalar=SCALAR)
"""`coefficient`, for a form that users may compile themselves."""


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
    _check_tagged_once(mesh, facets)
    return facets


def _check_tagged_once(mesh: Mesh, facets: Mapping[int, np.ndarray]) -> None:
    counts = np.bincount(np.concatenate([np.empty(0, np.int32), *facets.values()]))
    if tags := [tag for tag, found in facets.items() if anywhere(mesh.comm, counts[found] > 1)]:
        raise ValueError(
            f"some facets with the tags {tags} are tagged twice in facet_tags, and DOLFINx would "
            "integrate twice over them: list each facet once, as np.unique does."
        )


def _check_integrable(mesh: Mesh, facets: Mapping[int, np.ndarray], name: str) -> None:
    """Require tags for which ``ds(tag)`` is the integral over the facets that have them."""
    for tag, found in facets.items():
        if tag < 0:
            raise ValueError(
                f"{name} names the tag {tag}, but DOLFINx reads -1 as everywhere, and takes no "
                "other negative tag: give these facets a tag of 0 or more."
            )
        owned = found[found < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
        if anywhere(mesh.comm, ~np.isin(owned, boundary_facets(mesh))):
            raise ValueError(
                f"{name} names the tag {tag}, which interior facets have, and this problem takes "
                f"{name} data on the boundary only: tag the interior facets apart, and cut the "
                "mesh along them if they need a condition."
            )


class Boundary:
    """The Dirichlet and Neumann parts of a second-order problem. Making one is collective.

    With ``mixed``, the Dirichlet data is integrated, as the Neumann data always is.

    Attributes:
        dirichlet: The measure, the facets and the value of each Dirichlet part.
        neumann: The same for each Neumann part. Facets in no part have no flux.
    """

    def __init__(
        self, mesh: Mesh, dirichlet: Any, neumann: Any, facet_tags: MeshTags | None, mixed: bool
    ) -> None:
        ds = ufl.Measure("ds", domain=mesh, subdomain_data=facet_tags)
        whole = dirichlet is not None and not isinstance(dirichlet, Mapping)

        def parts(values: Any, name: str) -> list[tuple[ufl.Measure, np.ndarray, Any]]:
            facets = tagged_facets(mesh, facet_tags, {} if values is None else values, name)
            if mixed or name == "neumann":
                _check_integrable(mesh, facets, name)
            with together(mesh.comm):
                return [
                    (ds(int(tag)), facets[tag], datum(mesh, values[tag], f"{name}[{tag}]"))
                    for tag in facets
                ]

        self.neumann = parts(neumann, "neumann")
        self.dirichlet = parts(None if whole else dirichlet, "dirichlet")
        if whole:  # one value holds wherever no Neumann part does
            rest = boundary_facets(mesh)
            for _, facets, _ in self.neumann:
                rest = np.setdiff1d(rest, facets)
            with together(mesh.comm):
                value = datum(mesh, dirichlet, "dirichlet")
            self.dirichlet = [(ds, rest, value)]
        elif both := set(dirichlet or ()) & set(neumann or ()):
            raise ValueError(
                f"the tags {sorted(both)} are in both dirichlet and neumann: pick one."
            )
        else:
            tagged_facets(mesh, facet_tags, {**(dirichlet or {}), **(neumann or {})}, "dirichlet")
