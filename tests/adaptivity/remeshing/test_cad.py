import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

from dolfinx_recovery import Diffusion, adapt, guaranteed_estimate, remesh
from dolfinx_recovery._base import compat
from support import entities, launch, meshes, shapes

gmsh = shapes.import_gmsh()
parallel = pytest.mark.parallel
QUADRILATERALS = {"RecombineAll": 1, "SubdivisionAlgorithm": 1}


def torsion(mesh):
    problem = Diffusion(mesh, f=1)
    uh = problem.solve()
    return uh, guaranteed_estimate(problem.equation, uh, problem.bcs)


def finer(mesh, geometry, by=1.5, **options):
    estimate = shapes.modelled_estimate(mesh)
    return remesh(estimate, geometry, tolerance=estimate.total / by, **options)


@pytest.fixture
def folder(tmp_path):
    return MPI.COMM_WORLD.bcast(tmp_path)


def test_the_l_shape_takes_five_solves_and_no_more_cells_than_bisection():
    mesh = shapes.first_mesh(shapes.l_shape, 0.5)[0]
    remeshed, cut = (
        adapt(torsion, mesh, tolerance=1e-2, geometry=g) for g in (shapes.l_shape, None)
    )
    assert remeshed.converged
    assert len(remeshed.history) <= 5
    # Bisection overshoots, so its count is taken at the tolerance itself.
    assert (
        remeshed.history[-1].cells < 1.2 * cut.history[-1].cells * (cut.estimate.total / 1e-2) ** 2
    )


def test_quadrilaterals_adapt():
    mesh = shapes.first_mesh(shapes.l_shape, 0.5, **QUADRILATERALS)[0]
    result = adapt(torsion, mesh, tolerance=0.03, geometry=shapes.l_shape, max_steps=6)
    assert result.converged
    assert result.mesh.basix_cell().name == "quadrilateral"
    assert shapes.volume(result.mesh) == pytest.approx(3)


@pytest.mark.parametrize(
    ("degree", "options"), [(2, {}), pytest.param(3, {}, marks=parallel), (2, QUADRILATERALS)]
)
def test_cell_type_degree_groups_and_functions_stay_and_the_cad_is_followed(degree, options):
    mesh, *tags = shapes.first_mesh(shapes.coated_ring, 0.6, ElementOrder=degree, **options)
    linear = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="linear")
    linear.interpolate(lambda x: x[0] - 2 * x[1])
    new, (cells, facets), (carried,) = finer(
        mesh, shapes.coated_ring, tags=tags, functions=[linear]
    )

    assert new.ufl_domain().ufl_coordinate_element() == mesh.ufl_domain().ufl_coordinate_element()
    assert shapes.count_cells(new) == pytest.approx(1.5**2 * shapes.count_cells(mesh), rel=0.25)
    inner = cells.find(1)[cells.find(1) < entities.owned(new)]
    assert shapes.volume(new, inner) == pytest.approx(1.25 * np.pi, rel=1e-4)
    assert shapes.volume(new) == pytest.approx(3 * np.pi, rel=1e-4)
    for tag, radius in {11: 1, 12: 1.5, 13: 2}.items():
        x = shapes.nodes_on(new, facets.find(tag))
        np.testing.assert_allclose(np.linalg.norm(x, axis=0), radius)
    assert set(entities.measures(new, facets)) == {11, 12, 13}
    assert (facets.name, carried.name) == (tags[1].name, "linear")
    x = carried.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(carried.x.array, x @ [1, -2, 0], atol=1e-12)


@parallel
def test_the_mesh_coarsens_and_does_not_depend_on_the_ranks():
    found = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        mesh = shapes.first_mesh(shapes.l_shape, 0.1, gdim=3, comm=comm)[0]
        new = finer(mesh, shapes.l_shape, by=0.6).mesh
        found.append(entities.all_cells(new))
    assert new.geometry.dim == 3
    assert len(found[0]) == pytest.approx(0.6**2 * shapes.count_cells(mesh), rel=0.15)
    assert np.array_equal(*found)


@pytest.mark.parametrize(
    "options", [pytest.param({"ElementOrder": 2}, marks=parallel), {"SubdivisionAlgorithm": 2}]
)
def test_a_step_file_with_a_hole_adapts_with_its_own_numbers_as_tags(folder, options):
    path = folder / "block.step"

    def exported():
        shapes.drilled_block()
        gmsh.write(str(path))
        gmsh.clear()
        gmsh.merge(str(path))
        shapes.group_each_entity()

    def solve(mesh, _facets):
        return None, shapes.modelled_estimate(mesh, lambda x: 1 / np.hypot(x[0], x[1]))

    mesh, _, facets = shapes.first_mesh(exported, 0.9, 3, **options)
    result = adapt(
        solve, mesh, tags=[facets], geometry=path, tolerance=solve(mesh, 0)[1].total / 1.3
    )
    assert result.converged
    assert result.mesh.basix_cell() == mesh.basix_cell()
    curved = compat.coordinate_element(mesh).degree > 1
    assert shapes.volume(result.mesh) == pytest.approx(
        4 - 0.16 * np.pi, rel=1e-3 if curved else 1e-2
    )
    assert shapes.keeps_sign(result.mesh)
    on_hole = [
        np.allclose(np.hypot(*shapes.nodes_on(each, tags.find(tag))[:2]), 0.4)
        for tag in range(1, 8)
        for each, tags in ((mesh, facets), (result.mesh, result.tags[0]))
    ]
    on_hole = np.all(mesh.comm.allgather(on_hole), axis=0).reshape(7, 2)
    assert on_hole.sum(axis=0).tolist() == [1, 1]
    assert on_hole.all(axis=1).any()


def test_the_users_session_stays_as_it_was(folder):
    mesh = shapes.first_mesh(shapes.coated_ring, 0.6)[0]
    script = launch.ROOT / "demos" / "thermal_bridge.geo"
    wall, *tags = shapes.first_mesh(lambda: gmsh.merge(str(script)), 0.25)
    finer(mesh, shapes.coated_ring)
    assert not gmsh.isInitialized()

    def meddling():
        shapes.coated_ring()
        gmsh.option.setNumber("Geometry.Tolerance", 1e-6)
        gmsh.option.setString("General.DefaultFileName", "other.geo")

    def state():
        gmsh.write(str(folder / "state.opt"))
        lines = (folder / "state.opt").read_text().splitlines()
        options = [gmsh.option.getNumber(name) for name in ("Mesh.MeshSizeMax", "General.Terminal")]
        models = gmsh.model.list(), gmsh.model.getCurrent(), gmsh.model.getEntities()
        rest = list(gmsh.view.getTags()), gmsh.parser.getNames(), list(gmsh.parser.getNumber("i"))
        return (
            [line for line in lines if "generation of the current mesh" not in line],
            options,
            models,
            rest,
            len(gmsh.model.mesh.getNodes()[0]),
        )

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.add("ring")
        shapes.l_shape()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1 + 0.2)
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        gmsh.option.setColor("Mesh.Color.Lines", 1, 2, 3)
        gmsh.model.mesh.generate(2)
        gmsh.view.option.setNumber(gmsh.view.add("mine"), "NbIso", 3)
        gmsh.parser.setNumber("i", [77])
        gmsh.model.add("later")
        gmsh.model.setCurrent("ring")
        before = state()
        assert finer(mesh, meddling).mesh.basix_cell().name == "triangle"
        new = finer(wall, script, tags=tags)
        assert entities.measures(new.mesh, new.tags[1]) == pytest.approx({4: 3.6, 5: 3.4})
        with pytest.raises(ZeroDivisionError):
            finer(mesh, lambda: (meddling(), 1 / 0))
        assert state() == before
    finally:
        gmsh.finalize()


@parallel
def test_bad_geometry_raises_on_all_ranks(folder, monkeypatch):
    mesh, _, facets = shapes.first_mesh(shapes.coated_ring, 0.6)
    if mesh.comm.rank == 0:
        (folder / "broken.geo").write_text("Point(1) = {0, 0")

    def changed(change):
        return lambda: (shapes.coated_ring(), change())

    def crossing():
        points = [gmsh.model.geo.addPoint(*x, 0) for x in [(-2, -2), (2, 2), (2, -2), (-2, 2)]]
        lines = [gmsh.model.geo.addLine(points[k - 1], points[k]) for k in range(4)]
        gmsh.model.geo.addPlaneSurface([gmsh.model.geo.addCurveLoop(lines)])
        gmsh.model.geo.synchronize()
        gmsh.model.addPhysicalGroup(2, [1])

    def outer_as(value):
        return [entities.tag(mesh, 1, lambda x: value * (np.hypot(x[0], x[1]) > 1.95))]

    cases = [
        (ValueError, "no physical groups", changed(gmsh.model.removePhysicalGroups), ()),
        (ValueError, "dimension 3", shapes.drilled_block, ()),
        (ValueError, "same units", shapes.l_shape, ()),
        (ValueError, "empty model", lambda: None, ()),
        (ValueError, "value 5", shapes.coated_ring, outer_as(5)),
        (ValueError, "lies elsewhere", shapes.coated_ring, outer_as(11)),
        (RuntimeError, "Gmsh failed.*syntax", folder / "broken.geo", ()),
        (RuntimeError, "Gmsh failed", crossing, ()),
    ]
    for kind, message, geometry, tags in cases:
        with pytest.raises(kind, match=message):
            finer(mesh, geometry, tags=tags)
    with pytest.raises(ValueError, match="leave `snap` out"):
        adapt(pytest.fail, mesh, geometry=shapes.coated_ring, snap=abs)
    with pytest.raises(ValueError, match="dimension 3"):
        adapt(pytest.fail, mesh, tags=[facets], geometry=shapes.drilled_block)
    with pytest.raises(ValueError, match="is given at most"):
        finer(meshes.build(*shapes.ring(np.linspace(1, 2, 41), 500)), shapes.coated_ring, by=100)
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match="libGLU"):
        finer(mesh, shapes.coated_ring)
