"""Write results into one file for ParaView, through DOLFINx's writers."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import check_mesh, communicator, describe, same_mesh
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.functions import cell_space, real_function
from dolfinx_recovery.adaptivity import Adaptation
from dolfinx_recovery.estimate import Estimate

_SUFFIXES = (".pvd", ".xdmf", ".bp")
_XDMF_DEGREE = 2  # the highest that the format has cells for


class _Field(NamedTuple):
    """A real scalar, vector or tensor.

    Attributes:
        value: A Function, or a component of one.
        degree: That of the Lagrange element that holds it on straight cells.
    """

    name: str
    value: Any
    degree: int
    continuous: bool


def write(path: str | os.PathLike, *results: Estimate | Adaptation | fem.Function) -> None:
    """Write results on one mesh into one file for ParaView.

    Piecewise constants become cell data. All other fields are written at the nodes of one
    Lagrange element that holds each of them, with their jumps. Vectors and tensors are filled up
    to three dimensions with zeros.

    Args:
        path: The file. Its suffix picks the writer: ``.pvd``, ``.xdmf`` or ``.bp``. XDMF has no
            cells beyond degree 2, so fields of a higher degree are interpolated there.
        results: Functions of any element. Of an `Estimate`, the indicators, the flux and the error
            are written, and of an `Adaptation` also the solution and the cell tags. Fields keep
            their names, with ``_2`` added to one that is taken. The parts of a mixed Function end
            in ``_0``, ``_1``, and those of a complex one in ``_real`` and ``_imag``.

    Note:
        Collective. Each rank writes its own cells.
    """
    comm = communicator(*(getattr(result, "indicators", result) for result in results))
    with together(comm):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"write takes the file's path first, got {describe(path)}.")
        path = Path(path)
        mesh = _check(path, results)
        if comm.rank == 0:  # DOLFINx's writers would fail on one rank alone, or silently
            path.parent.mkdir(parents=True, exist_ok=True)
            if not path.is_dir() or path.suffix != ".bp":
                path.touch()
                path.unlink()
    functions = dict.fromkeys(f for result in results for f in _functions_in(result))
    for result in results:
        tags = result.tags if isinstance(result, Adaptation) else ()
        functions |= {_as_function(t, mesh): None for t in tags if t.dim == mesh.topology.dim}
    fields = _with_own_names([field for function in functions for field in _fields_of(function)])

    degree = max(compat.coordinate_element(mesh).degree, *(field.degree for field in fields))
    degree = min(degree, _XDMF_DEGREE) if path.suffix == ".xdmf" else degree
    if path.suffix == ".bp" and not compat.VTX_TAKES_CELL_DATA:
        fields = [field._replace(degree=degree) for field in fields]
    broken = any(field.degree > 0 and not field.continuous for field in fields)
    if path.suffix == ".xdmf":
        target, order = _mesh_of_nodes(mesh, _element(mesh, degree, broken))
        with dolfinx.io.XDMFFile(comm, path, "w") as file:
            file.write_mesh(target)
            for field in fields:
                file.write_function(_sampled(field, mesh, degree, False, target, order))
        return
    written = [_sampled(field, mesh, degree, broken, mesh, slice(None)) for field in fields]
    if path.suffix == ".pvd":
        with dolfinx.io.VTKFile(comm, path, "w") as file:
            file.write_function(written)
    else:
        with dolfinx.io.VTXWriter(comm, path, written) as writer:
            writer.write(0.0)


def _check(path: Path, results: tuple[Any, ...]) -> Mesh:
    if path.suffix not in _SUFFIXES:
        raise ValueError(f"path must end in {', '.join(_SUFFIXES)}, got {path.name!r}.")
    if path.suffix == ".bp" and not hasattr(dolfinx.io, "VTXWriter"):
        raise NotImplementedError("this DOLFINx has no ADIOS2, which .bp needs: use .pvd or .xdmf.")
    for result in results or [None]:
        if not isinstance(result, Estimate | Adaptation | fem.Function):
            raise TypeError(
                f"write takes Estimates, Adaptations and Functions, got {describe(result)}. For a "
                "UFL expression, such as a stress, write recover_field of it."
            )
    functions = [function for result in results for function in _functions_in(result)]
    check_mesh(mesh := functions[0].function_space.mesh)
    for function in functions:
        if not same_mesh(function.function_space.mesh, mesh):
            raise ValueError(
                f"{function.name!r} and {functions[0].name!r} are on different meshes: write each "
                "mesh's results to a file of its own."
            )
        if function.ufl_element().has_custom_quadrature:
            raise NotImplementedError(
                f"{function.name!r} is known at quadrature points only: write recover_field of it."
            )
    return mesh


def _functions_in(result: Any) -> Iterator[fem.Function]:
    """An adaptation's solution may be anything, and what is no Function in it is left out."""
    if isinstance(result, fem.Function):
        yield result
    elif isinstance(result, Adaptation):
        yield from _functions_in([result.solution, result.estimate])
    elif isinstance(result, Estimate):
        yield from _functions_in([result.indicators, result.flux, result.error])
    elif isinstance(result, list | tuple | Mapping):
        for item in result.values() if isinstance(result, Mapping) else result:
            yield from _functions_in(item)


def _as_function(tags: MeshTags, mesh: Mesh) -> fem.Function:
    function = real_function(cell_space(mesh), tags.name)
    function.x.array[function.function_space.dofmap.list[tags.indices, 0]] = tags.values
    return function


def _fields_of(function: fem.Function, name: str | None = None) -> Iterator[_Field]:
    """Collective."""
    name, element, space = name or function.name, function.ufl_element(), function.function_space
    if element.is_mixed:
        for k in range(element.num_sub_elements):
            yield from _fields_of(function.sub(k).collapse(), f"{name}_{k}")
        return
    values, parts = function.x.array, {"": function.x.array.real}
    if anywhere(space.mesh.comm, np.iscomplexobj(values) and values.imag.any()):
        parts = {"_real": values.real, "_imag": values.imag}
    shape, kind = function.ufl_shape, (element.embedded_superdegree, element in ufl.H1)
    for ending, part in parts.items():
        vector = la.vector(function.x.index_map, function.x.block_size, np.float64)
        vector.array[:] = part
        vector.scatter_forward()
        copy = fem.Function(space, vector, dtype=np.float64)
        if len(shape) <= 2 and max(shape, default=0) <= 3:
            yield _Field(name + ending, copy, *kind)
        else:  # ParaView knows no such shape
            for index in np.ndindex(shape):
                yield _Field("_".join([name, *map(str, index)]) + ending, copy[index], *kind)


def _with_own_names(fields: list[_Field]) -> list[_Field]:
    named: dict[str, _Field] = {}
    for field in fields:
        names = [field.name, *(f"{field.name}_{k + 2}" for k in range(len(fields)))]
        name = next(name for name in names if name not in named)
        named[name] = field._replace(name=name)
    return list(named.values())


def _element(mesh: Mesh, degree: int, broken: bool, shape: tuple[int, ...] = ()) -> Any:
    """With evenly spaced nodes, as VTK's cells have."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element(
        "Lagrange", mesh.basix_cell(), degree, variant, discontinuous=broken, shape=shape or None
    )


def _sampled(
    field: _Field, mesh: Mesh, degree: int, broken: bool, target: Mesh, order: Any
) -> fem.Function:
    """The field on the target, whose owned cells are the mesh's in this order. Collective."""
    shape = field.value.ufl_shape
    padded = (3,) * len(shape)
    element = _element(mesh, *((degree, broken) if field.degree else (0, True)), padded)
    function = real_function(fem.functionspace(target, element), field.name)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    dofs, points = function.function_space.dofmap.list[: len(cells)], element.basix_element.points
    values = function.x.array.reshape(-1, *padded)[(slice(None), *map(slice, shape))]
    values[dofs] = Sampler(mesh, field.value, points)(cells[order]).reshape(*dofs.shape, *shape)

    # The owner of a node need not own a cell round it.
    counts = la.vector(function.x.index_map, dtype=np.float64)
    counts.array[dofs] = 1
    for vector in (function.x, counts):
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    values.T[...] /= counts.array
    return function


def _mesh_of_nodes(mesh: Mesh, element: Any) -> tuple[Mesh, np.ndarray]:
    """A mesh whose nodes are an element's dofs, where alone XDMF has values, and its cells' order.

    Collective. Each rank keeps its cells.
    """
    space, comm, gdim = fem.functionspace(mesh, element), mesh.comm, mesh.geometry.dim
    index_map, cells = space.dofmap.index_map, mesh.topology.index_map(mesh.topology.dim)
    dofs = space.dofmap.list[: cells.size_local]

    def stay(*_arguments: Any) -> Any:
        ranks, offsets = np.full(len(dofs), comm.rank), np.arange(len(dofs) + 1)
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks.astype("i4"), offsets.astype("i4"))

    result = dolfinx.mesh.create_mesh(
        comm,
        index_map.local_to_global(dofs.ravel()).reshape(dofs.shape),
        x=space.tabulate_dof_coordinates()[: index_map.size_local, :gdim].copy(),
        e=ufl.Mesh(_element(mesh, element.degree, False, (gdim,))),
        partitioner=compat.cell_partitioner(GhostMode.none, stay) if comm.size > 1 else None,
    )
    result.name = mesh.name
    return result, np.asarray(result.topology.original_cell_index) - cells.local_range[0]
