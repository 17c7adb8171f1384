import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Plate
from support import entities, meshes, plates
from support.plates import BOTTOM, LEFT, MIDDLE, RIGHT, TOP


def square(n, **options):
    return meshes.build(*meshes.simplices(n, n), **options)


def supported(mesh, supports, load=1, **options):
    return Plate(mesh, load, supports=supports, facet_tags=plates.sides(mesh), **options)


@pytest.mark.parametrize(
    ("n", "options", "expected"),
    [
        (16, {"supports": "clamped"}, 0.00126532),
        (16, {"supports": "simple"}, 0.00406235),
        (28, {"method": "herrmann-miyoshi"}, 0.00126532),
    ],
)
def test_centre_deflection_of_a_square(n, options, expected):
    deflection = Plate(square(n), 1, degree=3, **options).solve()[1]
    assert plates.value_at(deflection, 0.5, 0.5) == pytest.approx(expected, rel=4e-6)


def test_two_free_edges_match_levys_series():
    deflection = supported(square(16), {LEFT: "simple", RIGHT: "simple"}, degree=3).solve()[1]
    for x, y in [(0.5, 0.5), (0.5, 0), (0.25, 0.875)]:
        expected = 0
        for k in np.pi * np.arange(1, 200, 2):
            across = 1 + plates.levy_factors(k, "free", "free") @ plates.levy_terms(k, y, np.exp)
            expected += 4 / k**5 * np.sin(k * x) * across
        assert plates.value_at(deflection, x, y) == pytest.approx(expected, rel=1e-6)


def test_a_strip_runs_on_over_a_wall_like_a_beam():
    """Two spans of length 1/2 put 3/8 of their load on their outer ends."""
    mesh, supports = square(2), dict.fromkeys([LEFT, MIDDLE, RIGHT], "simple")
    moment = supported(mesh, supports, degree=3, poisson_ratio=0).solve()[0]
    s = 0.5 - abs(ufl.SpatialCoordinate(mesh)[0] - 0.5)
    assert plates.norm(moment - ufl.as_matrix([[s**2 / 2 - 3 * s / 16, 0], [0, 0]]), 4) < 1e-12


@pytest.mark.parametrize(("size", "rigidity"), [(1e-6, 1e-15), (1e4, 1e11)])
@pytest.mark.parametrize("method", ["hhj", "herrmann-miyoshi"])
def test_units_do_not_matter(method, size, rigidity):
    points, cells = meshes.simplices(8, 8)
    peaks = []
    for length, stiffness in [(1, 1), (size, rigidity)]:
        mesh = meshes.build(length * points, cells)
        plate = Plate(mesh, 1, degree=3, rigidity=stiffness, method=method)
        peaks.append(plate.solve()[1].x.array.max() * stiffness / length**4)
    assert peaks[1] == pytest.approx(peaks[0], rel=1e-9)


def test_solve_sees_new_values_and_checks_them():
    mesh = square(2)
    load, rigidity = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    plate = Plate(mesh, load, degree=3, rigidity=rigidity)
    before = plate.solve()
    load.value, rigidity.value = 6, 2
    for old, new, factor in zip(before, plate.solve(), [6, 3], strict=True):
        np.testing.assert_allclose(new.x.array, factor * old.x.array, atol=1e-13)
    assert [function.name for function in before] == ["moment", "deflection"]
    rigidity.value = 0
    with pytest.raises(ValueError, match="rigidity must be positive"):
        plate.solve()


@pytest.mark.parallel
def test_supports_must_hold_every_piece():
    points, cells = meshes.simplices(4, 4)
    mesh = meshes.build(points, cells)
    supported(mesh, {TOP: "clamped"})
    supported(mesh, {LEFT: "simple", BOTTOM: "simple"})
    for supports in ("free", {MIDDLE: "simple", TOP: "free"}):
        with pytest.raises(ValueError, match="do not hold the plate"):
            supported(mesh, supports)
    strips = meshes.build(*meshes.keep(points, cells, lambda x: abs(x[1] - 0.5) > 0.25))
    supported(strips, {LEFT: "simple", RIGHT: "simple"})
    with pytest.raises(ValueError, match="separate pieces"):
        supported(strips, {TOP: "clamped", BOTTOM: "simple"})


@pytest.mark.parallel
def test_a_rigidity_that_is_negative_in_one_cell_raises_on_all_ranks():
    mesh = square(3)
    numbers = mesh.topology.original_cell_index[: entities.owned(mesh)]
    with pytest.raises(ValueError, match="rigidity must be positive"):
        Plate(mesh, 1, rigidity=entities.cell_function(mesh, numbers - 0.5))


@pytest.mark.parametrize(
    ("kind", "message", "options"),
    [
        (ValueError, "'simple'", {"supports": "pinned"}),
        (ValueError, r"supports\[1\]", {"supports": {LEFT: "hinged"}}),
        (ValueError, "tag 9", {"supports": {9: "clamped"}}),
        (ValueError, "inside the plate", {"supports": {MIDDLE: "clamped"}}),
        (ValueError, "poisson_ratio", {"poisson_ratio": 0.6}),
        (ValueError, "poisson_ratio", {"poisson_ratio": -1}),
        (ValueError, "rigidity", {"rigidity": -1}),
        (ValueError, "every edge", {"method": "herrmann-miyoshi", "supports": {TOP: "clamped"}}),
        (ValueError, "method", {"method": "morley"}),
        (ValueError, "degree", {"degree": 0}),
        (NotImplementedError, "degree", {"degree": 4}),
        (TypeError, "load", {"load": np.sin}),
    ],
)
def test_bad_options_are_named(kind, message, options):
    with pytest.raises(kind, match=message):
        supported(square(2), **{"supports": "clamped"} | options)


def test_cells_must_be_proper_straight_triangles():
    for cell in ("quadrilateral", "tetrahedron"):
        with pytest.raises(NotImplementedError, match="mesh of triangles"):
            Plate(meshes.build(*meshes.grid(cell, 1)), 1)
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    with pytest.raises(NotImplementedError, match="curved"):
        Plate(meshes.build(points, np.arange(6)[None], cell="triangle", degree=2), 1)
    with pytest.raises(ValueError, match="zero area"):
        Plate(meshes.build(points[[0, 1, 5]], np.arange(3)[None]), 1)
