from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, adapt, guaranteed_estimate, refine
from support import entities, meshes, shapes

parallel = pytest.mark.parallel


def everywhere(mesh, **options):
    return refine(mesh, np.arange(entities.owned(mesh)), **options)


def build(arrays, degree, **options):
    return (
        meshes.build(*arrays, **options)
        if degree == 1
        else shapes.raised(arrays, degree, **options)
    )


def off_by(x, snap):
    return MPI.COMM_WORLD.allreduce(np.abs(snap(x) - x).max(initial=0), MPI.MAX)


@pytest.mark.parametrize(
    ("degree", "shape", "tolerance"), [(1, 1, 0.08), (2, 1, 3e-3), (2, 2, 3e-3)]
)
def test_the_annulus_converges_to_the_true_solution_at_the_best_rate(degree, shape, tolerance):
    errors = []

    def solve(mesh):
        squares = ufl.SpatialCoordinate(mesh) ** 2
        problem = Diffusion(
            mesh, degree=degree, dirichlet=ufl.conditional(squares > 2.25, 1.0, 0.0)
        )
        uh = problem.solve()
        errors.append(meshes.integrate(ufl.grad(ufl.ln(squares) / np.log(4) - uh) ** 2, 6) ** 0.5)
        return uh, guaranteed_estimate(problem.equation, uh, problem.bcs)

    mesh = build(shapes.ring(), shape)
    result = adapt(solve, mesh, tolerance=tolerance, snap=shapes.onto_spheres(1, 2))
    cells = [step.cells for step in result.history]
    assert np.polyfit(np.log(cells[-4:]), np.log(errors[-4:]), 1)[0] < -0.95 * degree / 2
    assert result.estimate.total == pytest.approx(errors[-1], rel=0.2)


@pytest.mark.parametrize("degree", [1, 2, pytest.param(3, marks=parallel)])
def test_an_interface_is_snapped_and_other_facets_are_not(degree, ghost_mode):
    mesh = build(shapes.ring((1, 1.5, 2), 8), degree, ghost_mode=ghost_mode, idle=1)
    chord = 1.5 * np.cos(np.pi / 8)
    tags = [
        entities.tag(mesh, 1, lambda x: 7 * np.isclose(np.hypot(x[0], x[1]), chord)),
        entities.tag(mesh, 2, lambda x: np.hypot(x[0], x[1]) < chord),
    ]
    snap, areas = shapes.onto_spheres(1.5), []
    for _ in range(3):
        mesh, tags, _ = everywhere(mesh, tags=tags, snap={7: snap})
        inner = tags[1].indices[tags[1].indices < entities.owned(mesh)]
        areas.append(shapes.volume(mesh, inner))
    assert off_by(shapes.nodes_on(mesh, tags[0].indices), snap) < 1e-14
    assert shapes.volume(mesh) == pytest.approx(3 * np.sqrt(8), rel=1e-13)
    errors = np.abs(np.array(areas) - (np.pi * 1.5**2 - np.sqrt(8)))
    assert errors[1] / errors[2] > 0.95 * (4 if degree == 1 else 16)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=parallel)])
def test_a_boundary_layer_makes_way(degree):
    """The hole's arc is 0.076 from its chord, which is through the first four layers."""
    radii = [1, 1.01, 1.02, 1.04, 1.08, 1.16, 1.32, 1.6, 2]
    mesh, snap = build(shapes.ring(radii, 8), degree), shapes.onto_spheres(1, 2)
    for _ in range(2):
        mesh = everywhere(mesh, snap=snap).mesh
    assert off_by(shapes.nodes_on(mesh), snap) < 1e-14
    assert shapes.keeps_sign(mesh)
    area = 48 * np.sin(np.pi / 16) if degree == 1 else 3 * np.pi
    assert shapes.volume(mesh) == pytest.approx(area, rel=1e-13 if degree == 1 else 1e-5)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=parallel)])
def test_nodes_stop_short_with_a_warning_where_no_cell_can_make_way(degree):
    mesh = build(shapes.ring((1, 1.02, 2), 8), degree)
    coating = entities.tag(mesh, 2, lambda x: np.hypot(x[0], x[1]) < 1.02)
    hole = entities.tag(mesh, 1, lambda x: np.isclose(np.hypot(x[0], x[1]), np.cos(np.pi / 8)))
    with pytest.warns(UserWarning, match="stop short"):
        fine = everywhere(mesh, tags=[coating, hole], snap={1: shapes.onto_spheres(1)}).mesh
    assert shapes.keeps_sign(fine)
    assert shapes.volume(mesh) - 0.02 * 2 * np.pi < shapes.volume(fine) < shapes.volume(mesh)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=parallel)])
def test_an_octahedron_becomes_a_ball_alike_on_any_ranks(degree):
    points = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    cells = np.array([[0, i, j, k] for i in (1, 4) for j in (2, 5) for k in (3, 6)])
    snap, volumes = shapes.onto_spheres(1), []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        mesh = build((points, cells), degree, comm=comm)
        for _ in range(3):
            mesh = everywhere(mesh, snap=snap).mesh
        volumes.append(shapes.volume(mesh))
    assert shapes.keeps_sign(mesh)
    assert off_by(shapes.nodes_on(mesh), snap) < 1e-14
    assert volumes[0] == pytest.approx(volumes[1], rel=1e-12)
    assert volumes[0] == pytest.approx(4 * np.pi / 3, rel=0.03 if degree == 1 else 2e-4)


def test_nodes_on_two_shapes_end_on_both():
    mesh = meshes.build(*meshes.simplices(1, 1, 1))
    tags = entities.tag(mesh, 2, lambda x: (x[0] == 1) + 2 * (x[2] == 1))

    def wall(x):
        return np.stack([1 + 0.3 * x[1] * (1 - x[1]) * x[2], x[1], x[2]])

    def roof(x):
        return np.stack([x[0], x[1], 1 + 0.3 * x[1] * (1 - x[1]) * x[0]])

    mesh, (tags,), _ = everywhere(mesh, tags=[tags], snap={1: wall, 2: roof})
    assert off_by(shapes.nodes_on(mesh, tags.find(1)), wall) < 1e-14
    assert off_by(shapes.nodes_on(mesh, tags.find(2)), roof) < 1e-14


def test_functions_move_with_the_nodes_and_the_old_mesh_stays():
    mesh = meshes.build(*shapes.ring())
    before, radius = mesh.geometry.x.copy(), fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    radius.interpolate(lambda x: np.hypot(x[0], x[1]))
    (carried,) = everywhere(mesh, functions=[radius], snap=shapes.onto_spheres(1, 2)).functions
    radii = np.linalg.norm(carried.function_space.tabulate_dof_coordinates(), axis=1)
    assert carried.x.array[np.isclose(radii, 2)] == pytest.approx([2] * 24)
    assert np.array_equal(mesh.geometry.x, before)


@parallel
def test_a_bad_snap_raises_on_all_ranks():
    mesh = meshes.build(*shapes.ring(), idle=1)
    tags = [entities.tag(mesh, 1, lambda x: np.hypot(x[0], x[1]) < 1)]
    cases = [
        (ValueError, "NaN", lambda x: np.where(x[0] < -1.9, np.nan, x)),
        (ValueError, r"snap\[1\] must return points of the shape", {1: lambda x: x[:2]}),
        (ValueError, "tag 5, which no facet has", {5: abs}),
        (TypeError, "got None", lambda x: None),
        (TypeError, "snap must be a function", 1.0),
        (TypeError, "whole number", {"hole": abs}),
        (ZeroDivisionError, "division", lambda x: 1 / 0),
    ]
    for kind, message, snap in cases:
        with pytest.raises(kind, match=message):
            everywhere(mesh, tags=tags, snap=snap)


def extruded(points, cells):
    low, high = np.sort(cells).T, np.sort(cells).T + len(points)
    cells = np.hstack([[*low[: k + 1], *high[k:]] for k in range(3)]).T
    return np.vstack([np.insert(points, 2, z, axis=1) for z in (0, 1)]), cells


def twice(mesh, density=lambda x: 1 + 0 * x[0], **options):
    return adapt(
        lambda m: (None, shapes.modelled_estimate(m, density)), mesh, max_steps=3, **options
    )


@parallel
@pytest.mark.parametrize(
    "arrays", [shapes.ring(), shapes.ring(sectors=7), extruded(*shapes.ring())]
)
def test_refining_a_polygon_of_a_curve_warns_once(arrays):
    with pytest.warns(UserWarning, match="coarse polygon") as caught:
        assert twice(meshes.build(*arrays)).tags == ()
    assert len(caught) == 1


def test_true_polygons_and_curves_that_are_left_alone_do_not_warn():
    points, cells = meshes.simplices(4, 4)
    roofed = points * np.column_stack([np.ones(25), 1 - 0.2 * abs(points[:, 0] - 0.5)])
    chamfered = meshes.keep(points, cells, lambda x: x[1] - x[0] < 0.75)
    for arrays in [(roofed, cells), chamfered, extruded(roofed, cells), shapes.ring(sectors=6)]:
        twice(meshes.build(*arrays))
    twice(meshes.disc(0))
    twice(meshes.build(*shapes.ring()), snap={})
    mesh = meshes.build(*shapes.ring(np.linspace(1, 9, 9), 60))
    twice(mesh, lambda x: 1.0 * (np.hypot(x[0] - 3.5, x[1]) < 0.3))
