"""Models hold the values and the distances from polynomials that dense sampling finds."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery._base.enclosure import taylor_models
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure, Entities
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.geometry import Geometry
from support import meshes

DEGREES = (0, 1, 3, 6)


def every_operator(mesh, rng):
    x = ufl.SpatialCoordinate(mesh)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)), dtype=np.float64)
    u.x.array[:] = rng.uniform(0.3, 0.7, len(u.x.array))
    s, t = 0.9 * x[0] * x[1] + 0.05, 3 * x[0] - 2 * x[1] - 0.3
    inside = ufl.lt((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2, 0.1)
    return [
        *(getattr(ufl, name)(s) for name in "ln sqrt acos asin tan".split()),
        *(getattr(ufl, name)(3 * t) for name in "sin cos exp atan cosh sinh tanh erf".split()),
        *(s**p for p in (-1.5, 0.3, 2.5, -3, t)),
        *(t ** fem.Constant(mesh, np.float64(p)) for p in (2, 3, 17)),
        ufl.bessel_J(1, 5 * t),
        ufl.bessel_Y(0, 5 * s),
        ufl.atan2(x[1] - 0.45, x[0] - 0.55),
        ufl.atan2(x[1], x[0] - 2),
        ufl.exp(u) * u.dx(0) / (2 + ufl.sin(t)),
        abs(t) + ufl.max_value(s, u) * ufl.min_value(t, s**2),
        ufl.sign(t) * s,
        ufl.conditional(ufl.And(inside, ufl.ge(u, 0.5)), ufl.cos(t), 3 + s),
        ufl.conditional(ufl.Or(ufl.Not(inside), ufl.ne(ufl.max_value(t, 0), 0)), 1, -s),
    ]


def enclosure_of(mesh, expression, dim=None):
    geometry = Geometry(mesh)
    cells, sides = np.arange(len(geometry.nodes), dtype=np.int32), None
    if dim is not None:
        sides = cells % mesh.ufl_cell().num_sub_entities(dim)
    return Enclosure(Entities(mesh, geometry, dim or geometry.dim, cells, sides), expression)


@pytest.mark.parametrize(
    ("cell", "dim"),
    [
        *((cell, None) for cell in ("triangle", "quadrilateral", "tetrahedron", "hexahedron")),
        ("triangle", 1),
        ("tetrahedron", 2),
    ],
)
def test_models_hold_for_every_operator(cell, dim):
    rng = np.random.default_rng(0)
    n = 3 if cell in ("triangle", "quadrilateral") else 2
    grid = meshes.renumbered(*meshes.distorted(*meshes.grid(cell, n), 0.05, rng), rng)
    mesh = meshes.build(*grid, meshes.MPI.COMM_SELF)
    enclosure = enclosure_of(mesh, ufl.as_vector(every_operator(mesh, rng)), dim)
    shape = enclosure.shape
    pieces, rule = (
        shape.whole(np.arange(len(enclosure.entities.cells))),
        reference.quadrature(shape.cell, 14),
    )
    for depth in range(4):
        bounds = enclosure.on_pieces(pieces, DEGREES).bounds
        values = enclosure.sample(pieces.rows, shape.place(pieces, rule)[0]).swapaxes(1, 2)
        rounding = 1e-12 * np.abs(values).max(axis=2)
        assert (bounds[..., 0] <= values.min(axis=2) + rounding).all(), depth
        assert (bounds[..., 1] >= values.max(axis=2) - rounding).all(), depth
        for k, degree in enumerate(DEGREES):
            # No polynomial is nearer in the mean square than the projection.
            basis = reference.orthonormal(shape.cell, degree, rule.points)
            rest = values - values @ (basis * rule.weights).T @ basis
            assert (
                np.sqrt(rest**2 @ rule.weights / shape.volume) <= bounds[..., 2 + k] + rounding
            ).all()
        for _ in range(2 * shape.dim):
            pieces = shape.bisect(pieces)
            pieces = pieces.part(rng.permutation(len(pieces.rows))[:60])
    assert np.isfinite(bounds).mean() > 0.99


def test_distance_falls_at_the_order_of_the_polynomials():
    distances = []
    for n in (16, 32):
        mesh = meshes.build(*meshes.simplices(n, n), meshes.MPI.COMM_SELF)
        x = ufl.SpatialCoordinate(mesh)
        [(_, bounds)] = enclosure_of(mesh, ufl.exp(x[0]) / (2 + x[1])).on_entities(DEGREES)
        distances.append(bounds[:, 0, 2:].max(axis=0))
    assert np.log2(distances[0] / distances[1]) == pytest.approx(np.add(DEGREES, 1), abs=0.15)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_jumps_along_facets_cut_no_cell(cell):
    mesh = meshes.build(*meshes.grid(cell, 10), meshes.MPI.COMM_SELF)
    x = ufl.SpatialCoordinate(mesh)
    conditions = [
        x[0] < 0.3,
        x[0] <= 0.7 + 1e-14,
        abs(x[1] - 0.5) >= 0.2,
        (x[0] - 0.3) * (x[1] - 0.6) > 0,
        ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.3,
        ufl.And(x[0] ** 2 > 0.09, ufl.sin(5 * np.pi * x[1]) > 0),
        *([x[0] > x[1] + 0.1] if cell != "quadrilateral" else []),
    ]
    enclosure = enclosure_of(mesh, ufl.as_vector([ufl.conditional(c, 1, 2) for c in conditions]))
    for _, bounds in enclosure.on_entities([0]):
        assert bounds[..., 2].max(axis=0).tolist() == [0] * len(conditions)


def test_a_level_set_that_is_tiny_beside_the_function_still_cuts():
    mesh = meshes.build(*meshes.simplices(1, 1), meshes.MPI.COMM_SELF)
    x = ufl.SpatialCoordinate(mesh)
    for tiny in ufl.exp(-60 * x[0]), x[0] ** 16:
        [(_, bounds)] = enclosure_of(mesh, ufl.conditional(tiny > 1e-20, 1, 2)).on_entities([0])
        assert bounds[:, 0].tolist() == [[1, 2, 0.5]] * 2


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_one_model_for_all_cells_is_no_tighter_than_that_of_any(cell, monkeypatch):
    monkeypatch.setattr(taylor_models, "MANY", 0)
    rng = np.random.default_rng(0)
    grid = meshes.renumbered(*meshes.distorted(*meshes.grid(cell, 4), 0.03, rng), rng)
    mesh = meshes.build(*grid, meshes.MPI.COMM_SELF)
    inner = basix.ufl.element("DG", cell, 1, basix.LagrangeVariant.gl_centroid)
    k, w = (fem.Function(fem.functionspace(mesh, e), dtype=np.float64) for e in [("DG", 0), inner])
    for function in k, w:
        function.x.array[:] = rng.uniform(1, 3, len(function.x.array))
    x = ufl.SpatialCoordinate(mesh)[0]
    more = [(1 + x) ** k, ufl.conditional(k < 2, ufl.sin(x), 5 * x), ufl.exp(w) * w.dx(0) / k]
    bounded = 0
    for expression in every_operator(mesh, rng) + more:
        enclosure = enclosure_of(mesh, expression)
        if (overall := enclosure.overall(DEGREES)) is not None:
            [(_, each)] = enclosure.on_entities(DEGREES)
            slack = 1e-12 * np.abs(np.nan_to_num(each, posinf=0, neginf=0))
            assert (overall[..., 0] <= (each + slack)[..., 0]).all(), expression
            assert (overall[..., 1:] >= (each - slack)[..., 1:]).all(), expression
            bounded += np.isfinite(overall).all()
    assert bounded > 20
