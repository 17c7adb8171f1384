"""Checks of input that several methods share. None communicates: call them under `together`."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from dolfinx_recovery._base.compat import unwrapped


def communicator(*arguments: Any) -> MPI.Comm:
    """The communicator of the first mesh, space or Function among the arguments.

    If there is none, this rank's own: no other rank can then be told of an error.
    """
    for argument in arguments:
        space = getattr(argument, "function_space", argument)
        mesh = getattr(space, "mesh", space)
        if isinstance(mesh, Mesh):
            return mesh.comm
    return MPI.COMM_SELF


def check_mesh(mesh: Any) -> None:
    """Require a DOLFINx mesh in double precision."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"expected a dolfinx.mesh.Mesh, got {describe(mesh)}.")
    if mesh.geometry.x.dtype != np.float64:
        raise NotImplementedError(
            f"{mesh.geometry.x.dtype} meshes are not supported: create the mesh with "
            "dtype=np.float64."
        )


def same_mesh(one: Mesh, other: Mesh) -> bool:
    """Equal UFL domains do not show this, since several meshes can be made from one `ufl.Mesh`."""
    return unwrapped(one) is unwrapped(other)


def lives_on(expression: Any, mesh: Mesh) -> bool:
    """Whether a UFL expression or form has no Function and no geometry of another mesh."""
    functions = [f for f in extract_coefficients(expression) if isinstance(f, fem.Function)]
    is_form = isinstance(expression, ufl.Form)
    domains = expression.ufl_domains() if is_form else extract_domains(expression)
    return all(domain == mesh.ufl_domain() for domain in domains) and all(
        same_mesh(function.function_space.mesh, mesh) for function in functions
    )


def check_function(function: Any, name: str, allow_complex: bool = False) -> None:
    """Require a double-precision Function with finite values, and by default a real one."""
    if not isinstance(function, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, got {describe(function)}.")
    check_mesh(function.function_space.mesh)
    if function.x.array.dtype not in (np.float64, np.complex128 if allow_complex else np.float64):
        raise NotImplementedError(
            f"{name} holds {function.x.array.dtype} values, which are not supported here: make it "
            "with dtype=np.float64."
        )
    if not np.isfinite(function.x.array).all():
        raise ValueError(f"{name} holds NaN or infinite values: check that its solver converged.")


def check_choice(value: Any, choices: Collection[str], name: str) -> None:
    """Require one of a few words."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_count(value: Any, name: str, least: int = 0) -> None:
    """Require a whole number that is not too small."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {describe(value)}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")


def check_tags(tags: Any, mesh: Mesh, name: str, dim: int | None = None) -> None:
    """Require MeshTags of this mesh, and of entities of dimension ``dim`` if that is given."""
    if not all(hasattr(tags, part) for part in ("topology", "indices", "values", "dim")):
        raise TypeError(f"{name} must be dolfinx.mesh.MeshTags, got {describe(tags)}.")
    if unwrapped(tags.topology) is not unwrapped(mesh.topology):
        raise ValueError(
            f"{name} belong to another mesh: make them on this one, or carry them over with "
            "refine(..., tags=...)."
        )
    if dim is not None and tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, not {tags.dim}.")


def describe(value: Any) -> str:
    """The kind of an object, for an error message."""
    name = type(value).__name__
    return "None" if value is None else f"{'an' if name[0] in 'AEIOaeio' else 'a'} {name}"
