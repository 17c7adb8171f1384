from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import GhostMode

from dolfinx_recovery import refine
from dolfinx_recovery._base import compat
from support import entities, meshes, shapes

parallel = pytest.mark.parallel


def region(x):
    return 1 + (x[0] > 0.5)


def planes(x):
    """Tags the side x = 0 and the interface x = 1/2."""
    return 3 * np.isclose(x[0], 0, atol=1e-14) + 7 * np.isclose(x[0], 0.5, rtol=0, atol=1e-14)


def cubic(x):
    return np.stack([x[0] ** 3 - x[1] * x[2] + 1, x[0] * x[1] ** 2])


def near(mesh, point=(0.5, 0.25, 0)):
    """The owned cells that are about as close to a point as they are large."""
    x = entities.corners(mesh, mesh.topology.dim)[: entities.owned(mesh)]
    distances = np.linalg.norm(x - point, axis=2)
    return np.flatnonzero(distances.min(axis=1) < 0.41 * distances.max(axis=1))


def interpolated(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element), name="carried")
    function.interpolate(formula)
    return function


def has_ghosts(mesh):
    return mesh.comm.allreduce(mesh.topology.index_map(mesh.topology.dim).num_ghosts) > 0


def assert_same_tags(found, expected):
    assert np.array_equal(found.indices, expected.indices)
    assert np.array_equal(found.values, expected.values)
    assert found.values.dtype == expected.values.dtype


@parallel
@pytest.mark.parametrize(("dim", "ghost_mode"), [(2, GhostMode.shared_facet), (3, GhostMode.none)])
def test_fifteen_steps_keep_tags_functions_ghosts_and_balance(dim, ghost_mode):
    mesh = meshes.build(*meshes.simplices(*[4, 4, 1][:dim]), ghost_mode=ghost_mode)
    tags = [entities.tag(mesh, dim, region), entities.tag(mesh, dim - 1, planes)]
    functions = [interpolated(mesh, ("Lagrange", 3, (2,)), cubic)]
    for _ in range(15):
        mesh, tags, functions = refine(mesh, near(mesh), tags=tags, functions=functions)
    assert mesh.comm.allreduce(entities.sizes(mesh, dim).min(), MPI.MIN) < 2.0 ** (-15 * dim)
    assert entities.measures(mesh, tags[0]) == pytest.approx({1: 0.5, 2: 0.5}, rel=1e-13)
    assert entities.measures(mesh, tags[1]) == pytest.approx({3: 1, 7: 1}, rel=1e-13)
    assert_same_tags(tags[0], entities.tag(mesh, dim, region))
    assert_same_tags(tags[1], entities.tag(mesh, dim - 1, planes))
    expected = interpolated(mesh, ("Lagrange", 3, (2,)), cubic)
    np.testing.assert_allclose(functions[0].x.array, expected.x.array, atol=1e-13)
    assert has_ghosts(mesh) == (ghost_mode != GhostMode.none and mesh.comm.size > 1)
    counts = mesh.comm.allgather(entities.owned(mesh))
    assert max(counts) <= 1.2 * np.mean(counts)


def five_tetrahedra():
    """A cube round a regular tetrahedron, whose equal edges tie for the longest."""
    cells = [[0, 3, 5, 6], [1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6]]
    return meshes.boxes(1, 1, 1)[0], np.array(cells)


@parallel
@pytest.mark.parametrize("arrays", [meshes.crossed(3), five_tetrahedra()], ids=["2D", "3D"])
def test_new_cells_do_not_depend_on_the_ranks(arrays):
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        mesh = meshes.build(*arrays, comm, idle=1)
        for _ in range(3):
            mesh = refine(mesh, np.flatnonzero(entities.centres(mesh)[0] < 0.3)).mesh
        found.append(entities.all_cells(mesh))
    assert np.array_equal(*found)


def test_tetrahedra_are_cut_at_exact_midpoints_whatever_their_numbering():
    points, cells = five_tetrahedra()
    found = []
    for arrays in [(points, cells), (points[::-1].copy(), 7 - cells[::-1])]:
        mesh = meshes.build(*arrays)
        before = mesh.geometry.x.copy()
        fine = refine(mesh, np.arange(5)).mesh
        assert np.array_equal(mesh.geometry.x, before)
        assert set(fine.geometry.x.ravel()) == {0, 0.5, 1}
        found.append(entities.all_cells(fine))
    assert np.array_equal(*found)


@parallel
def test_without_rebalancing_cells_stay_and_keep_their_ghost_mode(ghost_mode):
    mesh = meshes.build(*meshes.simplices(4, 4), ghost_mode=ghost_mode)
    tags = [entities.tag(mesh, 1, planes)]
    fine, (facets,), _ = refine(mesh, near(mesh), tags=tags, rebalance=False)
    areas = [entities.sizes(each, 2)[: entities.owned(each)].sum() for each in (mesh, fine)]
    assert areas[1] == pytest.approx(areas[0])
    assert has_ghosts(fine) == has_ghosts(mesh)
    assert_same_tags(facets, entities.tag(fine, 1, planes))
    fine.topology.create_connectivity(1, 2)
    sides = np.diff(fine.topology.connectivity(1, 2).offsets)[: entities.owned(fine, 1)]
    if ghost_mode != GhostMode.none:
        assert fine.comm.allreduce(entities.sizes(fine, 1)[: len(sides)] @ (sides == 1)) == 4


@parallel
def test_tags_of_every_dimension_and_type_are_carried_from_any_one_rank():
    def axis(x):
        return (x[0] == 0.5) & (x[1] == 0.5)

    labels = [
        (lambda x: axis(x) & (x[2] == 0.5), np.int8),
        (lambda x: (2**60 + 1) * axis(x), np.int64),
        (lambda x: -0.25 * planes(x), np.float64),
        (lambda x: x[0] < 0.5, np.int32),
    ]
    mesh, tags = meshes.build(*meshes.simplices(2, 2, 2), ghost_mode=GhostMode.shared_facet), []
    for dim, label in enumerate(labels):
        whole, index_map = entities.tag(mesh, dim, *label), mesh.topology.index_map(dim)
        numbers = index_map.local_to_global(whole.indices)
        later = np.concatenate([[], *mesh.comm.allgather(numbers)[mesh.comm.rank + 1 :]])
        kept = ~np.isin(numbers, later)
        tags.append(dolfinx.mesh.meshtags(mesh, dim, whole.indices[kept], whole.values[kept]))
        tags[-1].name = f"dimension {dim}"
    fine, carried, _ = refine(mesh, near(mesh), tags=tags)
    for dim, label in enumerate(labels):
        assert_same_tags(carried[dim], entities.tag(fine, dim, *label))
        assert carried[dim].name == f"dimension {dim}"


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_any_function_keeps_its_values(dim):
    rng = np.random.default_rng(dim)
    arrays = meshes.distorted(*meshes.simplices(*[3] * dim), 0.08, rng)
    mesh = meshes.build(*meshes.renumbered(*arrays, rng))
    cell, legendre = mesh.basix_cell(), basix.LagrangeVariant.legendre
    elements = [
        basix.ufl.element("Lagrange", cell, 4),
        basix.ufl.element("DG", cell, 0),
        basix.ufl.element("DG", cell, 2, lagrange_variant=legendre),
        basix.ufl.element("DG", cell, 1, shape=(2, 2), symmetry=True),
        basix.ufl.mixed_element([basix.ufl.element("P", cell, k, shape=(2,)) for k in (1, 2)]),
    ]
    functions = [fem.Function(fem.functionspace(mesh, element)) for element in elements]
    for function in functions:
        function.x.array[:] = rng.normal(size=len(function.x.array))
    mixed = functions.pop()
    functions += [mixed.sub(1), mixed.sub(0).sub(1)]
    fine, _, carried = refine(mesh, [0, 2], functions=functions)

    x = np.ascontiguousarray(entities.centres(fine).T)
    origins, edges = np.split(entities.corners(mesh, dim)[..., :dim], [1], axis=1)
    local = (x[:, :dim] - origins) @ np.linalg.inv(edges - origins)
    parents = ((local > 0).all(axis=2) & (local.sum(axis=2) < 1)).argmax(axis=0).astype(np.int32)
    assert np.bincount(parents)[[0, 2]].tolist() == [2**dim] * 2
    for old, new in zip(functions, carried, strict=True):
        assert (new.name, new.ufl_shape) == (old.name, old.ufl_shape)
        values = new.eval(x, np.arange(len(x), dtype=np.int32))
        np.testing.assert_allclose(values, old.eval(x, parents), atol=1e-12)


@parallel
def test_a_bent_submesh_on_a_subcommunicator_is_refined():
    comm = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2)
    cube = meshes.build(*meshes.simplices(2, 2, 2), comm)
    cube.topology.create_connectivity(2, 3)
    skin = dolfinx.mesh.create_submesh(cube, 2, dolfinx.mesh.exterior_facet_indices(cube.topology))
    tags = [entities.tag(skin[0], 2, region)]
    fine, tags, _ = refine(skin[0], near(skin[0]), tags=tags)
    assert len(entities.all_cells(fine)) > 48
    assert entities.measures(fine, tags[0]) == pytest.approx({1: 3, 2: 3})
    comm.Free()


@parallel
def test_no_marked_cell_gives_the_same_cells():
    mesh = meshes.build(*meshes.simplices(1, 1))
    assert np.array_equal(entities.all_cells(refine(mesh, []).mesh), entities.all_cells(mesh))


def test_straight_quadratic_cells_become_linear():
    mesh = refine(shapes.raised(meshes.simplices(1, 1), 2), [0, 1]).mesh
    assert compat.coordinate_element(mesh).degree == 1
    assert entities.sizes(mesh, 2) == pytest.approx([0.125] * 8)


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 2), pytest.param(2, 3, marks=parallel), (3, 2), (3, 3)]
)
def test_curved_cells_keep_their_shape_and_their_functions(dim, degree, ghost_mode):
    def bend(x):
        return np.stack([x[0], x[1] + 0.3 * x[0] ** degree, x[2] + (dim - 2) * 0.2 * x[0] * x[1]])

    arrays = meshes.renumbered(*meshes.simplices(*[2] * dim), np.random.default_rng(0))
    mesh = shapes.raised(arrays, degree, bend, ghost_mode=ghost_mode, idle=1)
    functions = [interpolated(mesh, ("Lagrange", 3), lambda x: x[0] ** 3)]
    for _ in range(3):
        mesh, _, functions = refine(mesh, near(mesh), functions=functions)
    assert compat.coordinate_element(mesh).degree == degree
    assert shapes.volume(mesh) == pytest.approx(1, rel=1e-13)  # the map is a shear
    x = shapes.nodes_on(mesh)
    y = x[1] - 0.3 * x[0] ** degree
    square = np.stack([x[0], y, x[2] - 0.2 * x[0] * y][:dim])
    assert np.abs(np.abs(square - 0.5).max(axis=0) - 0.5).max(initial=0) < 1e-14
    expected = interpolated(mesh, ("Lagrange", 3), lambda x: x[0] ** 3)
    np.testing.assert_allclose(functions[0].x.array, expected.x.array, atol=1e-13)


@parallel
def test_bad_input_on_one_rank_raises_on_all():
    mesh, other = (meshes.build(*meshes.simplices(3, 3)) for _ in range(2))
    tags, foreign = entities.tag(mesh, 2, region), entities.tag(other, 2, region)
    flux, alien = (fem.Function(fem.functionspace(each, ("RT", 1))) for each in (mesh, other))
    cases = [
        (ValueError, "local indices", {"cells": [99]}),
        (ValueError, "local indices", {"cells": [-1]}),
        (TypeError, "flatnonzero", {"cells": [True, False]}),
        (TypeError, "use mark", {"cells": flux}),
        (TypeError, "must be a list", {"tags": tags}),
        (TypeError, "MeshTags", {"tags": [None]}),
        (ValueError, "another mesh", {"tags": [foreign]}),
        (ValueError, "another mesh", {"functions": [alien]}),
        (NotImplementedError, "Lagrange or DG", {"functions": [flux]}),
    ]
    if mesh.comm.size > 1:
        cases.append((ValueError, "ranks differ", {"tags": [tags]}))
    for kind, message, arguments in cases:
        with pytest.raises(kind, match=message):
            refine(mesh, **{"cells": [0]} | (arguments if mesh.comm.rank == 0 else {}))


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_boxes_are_refused(cell):
    with pytest.raises(NotImplementedError, match="triangles or tetrahedra"):
        refine(meshes.build(*meshes.grid(cell, 2)), [0])


@parallel
def test_periodic_meshes_are_refused():
    """A ring of cells, laid out flat, so that its seam has two places."""
    mesh = meshes.build(*shapes.ring())
    dofmap = fem.functionspace(mesh, ("DG", 1)).dofmap
    z = mesh.geometry.x[compat.geometry_dofmap(mesh)] @ [1, 1j, 0]
    turns = np.angle(z / z.mean(axis=1)[:, None]) + np.angle(z.mean(axis=1))[:, None]
    x = np.empty((dofmap.list.size, 2))
    x[dofmap.list] = np.stack([turns, abs(z)], axis=-1)
    element, numbers = mesh.ufl_domain().ufl_coordinate_element(), np.arange(len(x))
    flat = compat.with_geometry(mesh, element, dofmap.index_map, dofmap.list, x, numbers)
    with pytest.raises(NotImplementedError, match="periodic"):
        refine(flat, [])


def test_a_function_of_another_mesh_with_the_same_domain_is_refused():
    mesh = meshes.build(*meshes.simplices(1, 1))
    other = dolfinx.mesh.Mesh(meshes.build(*meshes.simplices(3, 3))._cpp_object, mesh.ufl_domain())
    with pytest.raises(ValueError, match="another mesh"):
        refine(other, [0], functions=[entities.cell_function(mesh, 1)])


def test_cells_at_the_end_of_double_precision_are_refused():
    points, cells = meshes.simplices(1, 1)
    assert len(entities.all_cells(refine(meshes.build(1e-14 * points, cells), [0, 1]).mesh)) == 8
    with pytest.raises(ValueError, match="too small"):
        refine(meshes.build(1 + 1e-14 * points, cells), [0])
