from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
from dolfinx import fem

from dolfinx_recovery import Estimate, adapt, write
from dolfinx_recovery._base import compat
from support import entities, meshes, shapes

parallel = pytest.mark.parallel


@pytest.fixture
def folder(tmp_path):
    return MPI.COMM_WORLD.bcast(tmp_path) / "new"


def read(path):
    """For each piece of a file: the nodes of each cell, and each field's values at them."""
    MPI.COMM_WORLD.Barrier()
    if path.suffix == ".xdmf":
        return [read_xdmf(path)]
    pieces = []
    for listed in ElementTree.parse(path).iter("DataSet"):
        for piece in ElementTree.parse(path.parent / listed.get("file")).iter("Piece"):
            text = (path.parent / piece.get("Source")).read_text()
            if 'NumberOfCells="0"' not in text:
                # meshio refuses the version, which only changes the order of a hexahedron's nodes.
                copy = path.with_name(f"copy_{MPI.COMM_WORLD.rank}.vtu")
                copy.write_text(text.replace('version="2.2"', 'version="1.0"'))
                grid = meshio.read(copy)
                cells = grid.cells[0].data
                fields = {name: values[cells] for name, values in grid.point_data.items()}
                fields |= {name: values[:, None] for name, (values,) in grid.cell_data.items()}
                own = grid.cell_data["vtkGhostType"][0].ravel() == 0
                pieces.append((grid.points[cells][own], {k: v[own] for k, v in fields.items()}))
    return pieces


def read_xdmf(path):
    tree = ElementTree.parse(path)
    with pytest.importorskip("h5py").File(path.with_suffix(".h5")) as file:

        def data(node):
            return file[node.find("DataItem").text.split(":")[1]][...]

        x, cells = (data(tree.find(f".//{tag}")) for tag in ("Geometry", "Topology"))
        fields = {
            node.get("Name"): data(node)[
                cells if node.get("Center") == "Node" else (slice(None), None)
            ]
            for node in tree.iter("Attribute")
        }
    return np.pad(x, [(0, 0), (0, 3 - x.shape[1])])[cells], fields


def interpolated(mesh, element, formula, name, dtype=None):
    function = fem.Function(fem.functionspace(mesh, element), name=name, dtype=dtype)
    function.interpolate(formula)
    return function


def assert_holds(path, mesh, formulas):
    """Each formula takes the nodes ``(3, cells, nodes)`` and the cells' centres."""
    pieces = read(path)
    assert sum(len(x) for x, _ in pieces) == shapes.count_cells(mesh)
    for x, fields in pieces:
        assert {name for name in fields if not name.startswith("vtk")} == set(formulas)
        nodes = x.transpose(2, 0, 1)
        centres = nodes[:, :, : len(basix.geometry(mesh.basix_cell()))].mean(axis=2, keepdims=True)
        for name, formula in formulas.items():
            expected = np.stack(np.broadcast_arrays(*formula(nodes, centres)), axis=-1)
            found = fields[name].reshape(*fields[name].shape[:2], -1)
            np.testing.assert_allclose(found, expected, atol=1e-12, err_msg=name)


@parallel
@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_fluxes_tensors_jumps_and_mixed_degrees_share_a_file(folder, suffix, ghost_mode):
    arrays = meshes.renumbered(*meshes.simplices(4, 2), np.random.default_rng(0))
    mesh = meshes.build(*arrays, ghost_mode=ghost_mode, idle=1)
    flux = interpolated(mesh, ("RT", 2), lambda x: x[:2] * x[0], "flux")
    error = interpolated(mesh, ("DG", 1), lambda x: x[1], "error")
    error.x.array[
        error.function_space.dofmap.list[: entities.owned(mesh)][entities.centres(mesh)[0] > 0.5]
    ] += 1
    indicators = interpolated(mesh, ("DG", 0), lambda x: x[0], "indicators")
    cubic = interpolated(mesh, ("Lagrange", 3), lambda x: x[0] ** 3 - x[1], "u")
    tensor = interpolated(
        mesh, ("Lagrange", 1, (2, 2)), lambda x: np.outer([1, 2, 3, 4], x[1]), "u"
    )
    symmetric = fem.Function(fem.functionspace(mesh, ("DG", 0, (2, 2), True)), name="stress")
    symmetric.x.array.reshape(-1, 3)[:] = [5, 6, 7]

    path = folder / f"all{suffix}"
    write(
        path,
        Estimate(total=1, indicators=indicators, flux=flux, error=error),
        cubic,
        tensor,
        symmetric,
    )
    formulas = {
        "indicators": lambda x, c: [c[0]],
        "flux": lambda x, c: x * x[0],
        "error": lambda x, c: [x[1] + (c[0] > 0.5)],
        "u": lambda x, c: [x[0] ** 3 - x[1]],
        "u_2": lambda x, c: [k * x[1] for k in (1, 2, 0, 3, 4, 0, 0, 0, 0)],
        "stress": lambda x, c: [k + 0 * c[0] for k in (5, 6, 0, 6, 7, 0, 0, 0, 0)],
    }
    assert_holds(path, mesh, formulas)


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
@pytest.mark.parametrize(
    "cell", ["quadrilateral", "hexahedron", pytest.param("curved", marks=parallel)]
)
def test_mixed_complex_and_long_fields_are_written_in_parts(folder, suffix, cell):
    if cell == "curved":
        mesh = shapes.raised(
            meshes.simplices(2, 2, 1), 2, lambda x: x + np.outer([0, 0, 1], x[0] ** 2)
        )
    else:
        mesh = meshes.build(*meshes.grid(cell, 2))
    parts = [
        basix.ufl.element("P", mesh.basix_cell(), k, shape=s) for k, s in [(2, (4,)), (1, None)]
    ]
    mixed = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)), name="w")
    mixed.sub(0).interpolate(lambda x: np.outer(range(4), x[2] + x[1]))
    mixed.sub(1).interpolate(lambda x: x[0])
    wave = interpolated(mesh, ("Lagrange", 1), lambda x: x[0] + 2j * x[1], "p", np.complex128)

    write(path := folder / f"parts{suffix}", mixed, wave)
    formulas = {f"w_0_{k}": lambda x, c, k=k: [k * (x[2] + x[1])] for k in range(4)}
    formulas |= {name: lambda x, c: [x[0]] for name in ("w_1", "p_real")}
    assert_holds(path, mesh, formulas | {"p_imag": lambda x, c: [2 * x[1]]})


def adaptation():
    def solve(mesh, _tags):
        solution = interpolated(mesh, ("Lagrange", 1), lambda x: np.pi + x[0], "T")
        indicators = interpolated(mesh, ("DG", 0), lambda x: 1 + x[1], "indicators")
        return (solution, "a note"), Estimate(total=1, indicators=indicators)

    mesh = meshes.build(*meshes.simplices(2, 2))
    tags = entities.tag(mesh, 2, lambda x: 7 * (x[0] > 0.5))
    tags.name = "materials"
    return adapt(solve, mesh, tags=[tags], max_steps=2)


def test_an_adaptation_gives_its_solution_indicators_and_cell_tags(folder):
    result = adaptation()
    write(str(path := folder / "last.pvd"), result, result.estimate)
    formulas = {
        "T": lambda x, c: [np.pi + x[0]],
        "indicators": lambda x, c: [1 + c[1]],
        "materials": lambda x, c: [7 * (c[0] > 0.5)],
    }
    assert_holds(path, result.mesh, formulas)


@parallel
@pytest.mark.skipif(not hasattr(dolfinx.io, "VTXWriter"), reason="DOLFINx has no ADIOS2")
def test_a_bp_file_holds_each_ranks_values(folder):
    """ADIOS2 stores arrays as they are in memory."""
    result = adaptation()
    for _ in range(2):
        write(folder / "last.bp", result)
    MPI.COMM_WORLD.Barrier()
    stored = b"".join(path.read_bytes() for path in (folder / "last.bp").iterdir())
    assert b'Name="materials"' in stored
    for function in (result.solution[0], result.estimate.indicators):
        values = function.x.array.real
        if compat.VTX_TAKES_CELL_DATA:
            assert values.tobytes() in stored
        elif function is result.estimate.indicators:  # repeated at each node of its cell
            assert all(value.tobytes() * 3 in stored for value in values)


@parallel
def test_bad_input_raises_on_all_ranks(folder):
    mesh, other = (meshes.build(*meshes.simplices(2, 2)) for _ in range(2))
    u, v = (entities.cell_function(each, 1) for each in (mesh, other))
    stored = fem.Function(
        fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=2))
    )
    write(folder / "file.pvd", u)
    cases = [
        (TypeError, "path first", (u, u)),
        (ValueError, r"must end in \.pvd", (folder / "u.png", u)),
        (TypeError, "got None", (folder / "u.pvd",)),
        (TypeError, "recover_field", (folder / "u.pvd", u, 2 * u)),
        (ValueError, "different meshes", (folder / "u.pvd", u, v)),
        (NotImplementedError, "quadrature points", (folder / "u.pvd", stored)),
        (OSError, r"file\.pvd", (folder / "file.pvd" / "u.xdmf", u)),
    ]
    for kind, message, arguments in cases:
        with pytest.raises(kind, match=message):
            write(*arguments)
