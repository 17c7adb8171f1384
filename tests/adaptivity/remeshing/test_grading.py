from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

from dolfinx_recovery import GoalEstimate, adapt, refine, remesh
from dolfinx_recovery.adaptivity.remeshing.interpolation import Interpolator
from dolfinx_recovery.adaptivity.remeshing.sizes import size_factors
from support import entities, meshes, shapes

parallel = pytest.mark.parallel


def peak_at(t):
    return lambda x: 0.02 + 5 * np.exp(-((x[0] - 0.1 - 0.8 * t) ** 2 + (x[1] - 0.4) ** 2) / 0.08**2)


def quadratic(x):
    return np.stack([x[0] * x[1] - x[2] ** 2, 1 + x[0] ** 2])


def interpolated(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element), name="carried")
    function.interpolate(formula)
    return function


def test_a_moving_peak_keeps_the_cell_count_and_the_error():
    mesh = coarse = meshes.build(*meshes.simplices(4, 4))
    counts, totals = [], []
    for t in [0, 0, *np.linspace(0, 1, 50)]:
        mesh = remesh(shapes.modelled_estimate(mesh, peak_at(t)), coarse, tolerance=6e-3).mesh
        counts.append(shapes.count_cells(mesh))
        totals.append(shapes.modelled_estimate(mesh, peak_at(t)).total)
    assert np.abs(np.log(counts[2:] / np.median(counts))).max() < np.log(1.5)
    assert totals[2:] == pytest.approx([6e-3] * 50, rel=0.15)
    assert np.mean(entities.centres(mesh)[0] < 0.5) < 0.1


@pytest.mark.parametrize("dim", [pytest.param(2, marks=parallel), 3])
def test_tags_and_functions_are_carried_alike_on_any_ranks(dim, ghost_mode):
    found = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        coarse = meshes.build(*meshes.simplices(*[2] * dim), comm, ghost_mode, idle=1)
        tags = [entities.tag(coarse, dim - 1, lambda x: 3 * (x[0] == 0.5))]
        mesh = refine(coarse, np.flatnonzero(entities.centres(coarse)[0] > 0.5)).mesh
        legendre = basix.ufl.element("DG", mesh.basix_cell(), 1, basix.LagrangeVariant.legendre)
        fields = [
            (("Lagrange", 2, (2,)), quadratic),
            (("DG", 0), lambda x: x[0] > 0.5),
            (legendre, lambda x: x[1] * (x[0] > 0.5)),
        ]
        functions = [interpolated(mesh, *field) for field in fields]
        estimate = shapes.modelled_estimate(mesh, peak_at(0))
        new = remesh(estimate, coarse, tolerance=estimate.total / 2, tags=tags, functions=functions)
        assert entities.measures(new.mesh, new.tags[0]) == pytest.approx({3: 1})
        for field, function in zip(fields, new.functions, strict=True):
            expected = interpolated(new.mesh, *field).x.array
            np.testing.assert_allclose(function.x.array, expected, atol=1e-13)
        found.append(entities.all_cells(new.mesh))
    assert np.array_equal(*found)


@parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_points_are_found_in_tiny_distorted_cells_and_beside_them(cell):
    rng = np.random.default_rng(1)
    points, cells = meshes.distorted(*meshes.grid(cell, 3), 0.05, rng)
    mesh, dim = meshes.build(1e-9 * points, cells, idle=1), points.shape[1]
    x = rng.uniform(-0.02, 1.02, (200, 3)) * (np.arange(3) < dim)
    function = interpolated(mesh, ("Lagrange", 1), lambda x: 1e9 * (x[0] - 2 * x[1]))
    assert Interpolator(mesh).values(function, 1e-9 * x)[:, 0] == pytest.approx(x @ [1, -2, 0])
    cells = Interpolator(mesh).cells
    numbers = 1000.0 * mesh.comm.rank + np.arange(entities.owned(mesh))
    near_corners = cells.pieces.at(0.01 + np.zeros((1, dim)))[:, 0]
    assert np.array_equal(cells.find(near_corners).fetch(numbers), numbers)


def test_sizes_reach_the_aim_by_the_rate_of_an_energy_and_of_a_goal():
    mesh = meshes.build(*meshes.simplices(4, 4))
    energy = shapes.modelled_estimate(mesh, lambda x: 1 + x[0])
    squares = energy.indicators.x.array.real**2
    factors = size_factors(energy, energy.total / 3)
    assert np.sqrt(squares @ factors**2) == pytest.approx(energy.total / 3)
    assert np.ptp(squares * factors**4) < 1e-15  # each new cell has the same share
    goal = GoalEstimate(total=1, indicators=energy.indicators, rate=4, value=0, interval=(-1, 1))
    assert squares @ size_factors(goal, 0.1) ** 4 / squares.sum() == pytest.approx(0.1)


@parallel
def test_adapt_remeshes_with_snap_and_with_tags_of_either_mesh():
    coarse = meshes.build(*shapes.ring())
    hole = entities.tag(coarse, 1, lambda x: np.hypot(x[0], x[1]) < 1)
    fine, fine_tags, _ = refine(coarse, np.arange(entities.owned(coarse)), tags=[hole])

    def solve(mesh, hole):
        return entities.measures(mesh, hole)[1], shapes.modelled_estimate(mesh)

    for tags in ([hole], fine_tags):
        options = {"tags": tags, "geometry": coarse, "snap": {1: shapes.onto_spheres(1)}}
        assert adapt(solve, fine, max_steps=1, **options).solution == pytest.approx(
            6.2117, abs=1e-4
        )
        result = adapt(solve, fine, tolerance=0.25, **options)
        assert result.converged
        assert 6.27 < result.solution < 2 * np.pi
    result = adapt(solve, fine, tolerance=1e-3, max_cells=1000, **options)
    assert "max_cells" in repr(result)
    assert 400 < shapes.count_cells(result.mesh) <= 1000


@parallel
def test_bad_input_raises_on_all_ranks():
    points, cells = meshes.simplices(2, 2)
    coarse, mesh = meshes.build(points, cells), meshes.build(*meshes.simplices(4, 4))
    estimate = shapes.modelled_estimate(mesh)
    cases = [
        (TypeError, "must be an Estimate", {"estimate": estimate.indicators}),
        (ValueError, "above 0", {"tolerance": 0}),
        (TypeError, "geometry must be", {"geometry": 3}),
        (FileNotFoundError, "absent.step", {"geometry": "absent.step"}),
        (ValueError, "dimension 3", {"geometry": meshes.build(*meshes.simplices(1, 1, 1))}),
        (ValueError, "same units", {"geometry": meshes.build(1000 * points, cells)}),
        (NotImplementedError, "quadrilateral", {"geometry": meshes.build(*meshes.boxes(2, 2))}),
        (ValueError, "whole entities", {"tags": [entities.tag(mesh, 2, lambda x: x[0] < 0.25)]}),
        (ValueError, "another mesh", {"functions": [entities.cell_function(coarse, 1)]}),
    ]
    for kind, message, arguments in cases:
        with pytest.raises(kind, match=message):
            remesh(**{"estimate": estimate, "geometry": coarse, "tolerance": 0.1} | arguments)
