"""The vectorised evaluation of expressions agrees with FFCx's and with the C library."""

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery._base.expressions.interpreter import Formula
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.expressions.translation import Translator, Untranslatable
from dolfinx_recovery._base.mesh import reference
from support import meshes


def random_function(mesh, element):
    function = fem.Function(fem.functionspace(mesh, element), dtype=np.float64)
    function.x.array[:] = np.random.default_rng(0).uniform(0.1, 0.9, len(function.x.array))
    return function


def on_facets_and_vertices(mesh):
    cell = mesh.basix_cell()
    rule = reference.quadrature(reference.facet_type(cell), 2)
    return np.vstack([reference.on_all_facets(cell, rule.points), basix.geometry(cell)])


def assert_as_ffcx(kind, mesh, expression):
    inside = reference.quadrature(mesh.basix_cell(), 3).points
    points = np.vstack([inside, on_facets_and_vertices(mesh)])
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)[::-1]
    expected = fem.Expression(expression, points, dtype=np.float64).eval(mesh, cells.copy())
    found = kind(mesh, expression, points)(cells.copy())
    np.testing.assert_allclose(found.ravel(), expected.ravel(), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_every_operator_agrees_with_ffcx(cell):
    rng = np.random.default_rng(1)
    mesh = meshes.build(
        *meshes.renumbered(*meshes.distorted(*meshes.grid(cell, 3), 0.05, rng), rng)
    )
    x, dim = ufl.SpatialCoordinate(mesh), mesh.topology.dim
    u, k = random_function(mesh, ("Lagrange", 3)), random_function(mesh, ("DG", 0))
    t = random_function(mesh, ("DG", 1, (dim, dim)))
    m = fem.Constant(mesh, rng.normal(size=(dim, dim)))
    functions = "ln tan acos asin atan cosh sinh tanh erf sqrt sin cos exp".split()
    small, large = ufl.lt(x[0], 0.45), ufl.ge(u, k)
    conditions = [ufl.And(small, large), ufl.Or(ufl.gt(x[1], k), ufl.Not(small)), ufl.le(u, 0.5)]
    scalars = [
        *(getattr(ufl, name)(k * x[1]) for name in functions),
        *(ufl.conditional(c, x, 2 * x)[1] for c in [*conditions, ufl.eq(k, k), ufl.ne(k, 1)]),
        ufl.atan2(x[0] - 0.5, u),
        ufl.bessel_J(1, u + 2) + ufl.bessel_Y(0, k),
        ufl.max_value(u, k) - ufl.min_value(x[0], k) / abs(u - 3),
        k**u + (1 + x[0]) ** -3 + x[1] ** 5 + k**0.3,
        ufl.inner(m * ufl.grad(u), ufl.div(t.T)) + ufl.det(t + ufl.Identity(dim)),
        ufl.tr(ufl.grad(ufl.grad(u)) * m) + ufl.JacobianDeterminant(mesh),
        ufl.diff(ufl.sin(w := ufl.variable(u)), w),
    ]
    assert_as_ffcx(Formula, mesh, ufl.as_vector(scalars))


def test_what_is_not_translated_goes_to_ffcx():
    mesh = meshes.build(*meshes.simplices(2, 2))
    parts = random_function(mesh, ("Lagrange", 1, (2,)))
    for expression in random_function(mesh, ("RT", 2)), ufl.CellDiameter(mesh) * parts.sub(1):
        with pytest.raises(Untranslatable):
            Formula(mesh, expression, np.zeros((1, 2)))
    assert_as_ffcx(Sampler, mesh, ufl.CellDiameter(mesh) * random_function(mesh, ("RT", 2)))


@pytest.mark.parametrize("size", [1e-200, 1, 30, 690, 1e3, 9e5, 1e12])
def test_sine_cosine_and_exponential_are_right_to_the_last_places(size):
    mesh = dolfinx.mesh.create_unit_interval(meshes.MPI.COMM_SELF, 4000)
    argument = fem.Function(fem.functionspace(mesh, ("DG", 0)), dtype=np.float64)
    values = argument.x.array
    values[:] = np.random.default_rng(0).uniform(-size, size, len(values))
    values[:3] = np.nan, np.inf, 0
    values[8:40] = np.pi / 2 * np.arange(32)
    expression = ufl.as_vector([ufl.sin(argument), ufl.cos(argument), ufl.exp(argument)])
    found = Formula(mesh, expression, np.zeros((1, 1)))(np.arange(len(values)))[:, 0]
    with np.errstate(all="ignore"):
        expected = np.column_stack([np.sin(values), np.cos(values), np.exp(values)])
    np.testing.assert_allclose(found, expected, rtol=6e-16)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_points_of_a_side_lie_on_it_as_they_do_for_ffcx(cell):
    """At x = -1e-17 in the place of 0, these would jump or be NaN."""
    rng = np.random.default_rng(2)
    grid = meshes.distorted(*meshes.grid(cell, 3), 0.07, rng)
    mesh = meshes.build(*meshes.renumbered(*grid, rng))
    x, y = ufl.SpatialCoordinate(mesh)[0], ufl.SpatialCoordinate(mesh)[1]
    tests = (ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne)
    scalars = [
        *(ufl.conditional(test(x, 0), 1, 2) for test in tests),
        *(ufl.sqrt(x), x**1.5, x ** (y + 0.5), ufl.sign(x), ufl.atan2(x, y - 2)),
        *(ufl.acos(1 - x / 2), ufl.ln(ufl.max_value(x, 1e-30)), abs(x) ** 0.1),
    ]
    assert_as_ffcx(Formula, mesh, ufl.as_vector(scalars))


def test_a_translator_is_not_misled_by_nodes_that_ufl_frees():
    """Comparing equal expressions swaps their operands, and new nodes take the freed addresses."""
    mesh = meshes.build(*meshes.simplices(1, 1))
    x, translator = ufl.SpatialCoordinate(mesh), Translator(mesh)
    for k in range(2, 30):
        one, other = (ufl.exp(k * x[0] + k) for _ in range(2))
        found = Formula(mesh, one, np.array([[0.25, 0.25]]), translator)(np.arange(1))
        assert found == pytest.approx(Formula(mesh, other, np.array([[0.25, 0.25]]))(np.arange(1)))
        assert one == other
