"""A new mesh that aims at a tolerance, with its tags and Functions."""

from collections.abc import Sequence
from typing import Any

from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base.checks import communicator, describe
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery.adaptivity.marking import check_tolerance
from dolfinx_recovery.adaptivity.refining.refinement import (
    Refinement,
    check_adaptable,
    check_functions,
)
from dolfinx_recovery.adaptivity.remeshing.cad import Model, Source
from dolfinx_recovery.adaptivity.remeshing.grading import Grader
from dolfinx_recovery.adaptivity.remeshing.interpolation import Interpolator
from dolfinx_recovery.adaptivity.remeshing.labels import Mesher
from dolfinx_recovery.adaptivity.remeshing.sizes import size_factors
from dolfinx_recovery.estimate import Estimate


def remesh(
    estimate: Estimate,
    geometry: Source | Mesh,
    *,
    tolerance: float,
    tags: Sequence[MeshTags] = (),
    functions: Sequence[fem.Function] = (),
) -> Refinement:
    """Make a new mesh, finer here and coarser there, on which an estimate would meet a tolerance.

    A cell's size changes by a factor between 1/16 and 2, so a far aim takes several calls.

    Args:
        estimate: An estimate on the present mesh.
        geometry: The path of a ``.geo`` file or of a CAD file that Gmsh opens, or a function that
            builds the model when it is called, with no arguments, in a Gmsh session. The new mesh
            has the old one's cell type and geometry degree. Or a coarse mesh of simplices, which
            is refined.
        tolerance: The aim, in the units of ``estimate.total``.
        tags: With Gmsh, tags on the present mesh. Each is made again from the physical groups of
            its dimension, or from the entities' own numbers in a CAD file without groups. With a
            coarse mesh, tags on that.
        functions: Lagrange or DG Functions on the present mesh, which are interpolated.

    Returns:
        The new mesh, tags and Functions, under their old names.

    Raises:
        ImportError: If Gmsh is needed and missing.
        ValueError: If the geometry has no physical groups, or does not fit the mesh or its tags.
        RuntimeError: If Gmsh fails.

    Note:
        Collective. Gmsh runs on rank 0, which holds both meshes, and your own session's models
        and options stay as they were. With a coarse mesh, nothing is gathered.
    """
    with together(communicator(getattr(estimate, "indicators", estimate), geometry)):
        if not isinstance(estimate, Estimate):
            raise TypeError(f"estimate must be an Estimate, got {describe(estimate)}.")
        check_tolerance(tolerance, "tolerance")
        if tolerance == 0:
            raise ValueError("tolerance must be above 0, since no mesh reaches that.")
    old = Interpolator(estimate.indicators.function_space.mesh)
    check_adaptable(old.mesh, ())
    check_functions(old.mesh, functions)
    factors = size_factors(estimate, tolerance)
    new = mesher_for(geometry, old.mesh, tags)(old, factors)
    return new._replace(functions=tuple(old.onto(each, new.mesh) for each in functions))


def mesher_for(geometry: Any, mesh: Mesh, tags: Any, names: Sequence[str] = ()) -> Mesher | Grader:
    """What makes new meshes of a geometry, once the input has been checked. Collective."""
    coarse = isinstance(geometry, Mesh)
    if anywhere(mesh.comm, coarse) and anywhere(mesh.comm, not coarse):
        raise ValueError("the ranks differ in geometry: pass the same on all.")
    if coarse:
        return Grader(geometry, mesh, tags, names)
    check_adaptable(mesh, tags)
    return Mesher(Model(geometry, mesh), mesh, tags, names)
