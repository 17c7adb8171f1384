import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, GradientRecovery, recover_gradient, recover_hessian
from support import fans, meshes
from support.recovery import (
    HARD_MESHES,
    Polynomial,
    bank_li,
    cell_rows,
    curved,
    distance,
    hard_mesh,
    misfit,
    rotation,
    rough,
    square_86,
    tag_cells,
    wavy,
    with_dofs_of,
)

GRIDS = {
    "interval": meshes.boxes(6),
    "triangle": meshes.simplices(4, 4),
    "quadrilateral": meshes.boxes(4, 4),
    "tetrahedron": meshes.simplices(3, 3, 3),
    "hexahedron": meshes.boxes(3, 3, 3),
}
# How far above the element's degree the polynomials go whose gradient is recovered exactly.
GAIN = {"ppr": 1, "cell_fit": 1, "spr": 0, "isoparametric": 0, "midpoint": 0}


def assert_reproduces(mesh, degree, method, exact_degree, shape=(), frame=None, tolerance=1e-9):
    polynomial = Polynomial(mesh.topology.dim, exact_degree, shape, frame)
    uh = polynomial.on(mesh, ("Lagrange", degree, shape or None))
    gradient = recover_gradient(uh, method=method)
    assert gradient.ufl_shape == ufl.grad(uh).ufl_shape
    assert misfit(gradient, polynomial, order=1) < tolerance


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", GRIDS)
def test_polynomials_are_reproduced_on_every_cell(cell, degree):
    rng = np.random.default_rng(degree)
    mesh = meshes.build(*meshes.renumbered(*meshes.distorted(*GRIDS[cell], 0.05, rng), rng))
    for method in ("ppr", "spr", "cell_fit"):
        for shape in [(), (2,)]:
            assert_reproduces(mesh, degree, method, degree + GAIN[method], shape)


@pytest.mark.parametrize(
    ("kind", "dim"), [(kind, 2) for kind in HARD_MESHES] + [("graded", 3), ("stretched", 3)]
)
def test_polynomials_are_reproduced_on_hard_meshes(kind, dim):
    mesh, frame = hard_mesh(kind, dim)
    # At 1e6 the nodes themselves are rounded to 1e-10, and the values with them.
    tolerance = 1e-6 if kind == "shifted" else 1e-9
    for method, gain in GAIN.items():
        degrees = [1, 2, 3, 4] if method in ("ppr", "spr", "cell_fit") else [1] * (dim == 2)
        for degree in degrees:
            assert_reproduces(mesh, degree, method, degree + gain, frame=frame, tolerance=tolerance)


@pytest.mark.parametrize("cell", [cell for cell in GRIDS if cell != "interval"])
def test_polynomials_are_reproduced_on_curved_cells(cell):
    mesh = curved(*GRIDS[cell], wavy)
    assert_reproduces(mesh, 2, "ppr", 3)
    assert_reproduces(mesh, 2, "cell_fit", 3)
    assert_reproduces(mesh, 2, "spr", 1)  # only these lie in the space


def test_a_boundary_layer_mesh_keeps_the_full_degree():
    points, cells = meshes.simplices(8, 8)
    points[:, 1] = np.interp(points[:, 1], [0, 0.5, 1], [0, 1e-3, 1])
    for degree in (1, 2):
        assert_reproduces(meshes.build(points, cells), degree, "ppr", degree + 1)


@pytest.mark.parametrize("shape", [meshes.simplices, meshes.boxes])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("method", ["ppr", "cell_fit"])
def test_a_strip_one_cell_thick_lowers_the_degree_by_one(shape, degree, method):
    points, cells = shape(12, 1)
    mesh = meshes.build(points * [12, 1] @ rotation(2, np.random.default_rng(0)), cells)
    with pytest.warns(UserWarning, match=f"lowered there, to {degree} at") as caught:
        assert_reproduces(mesh, degree, method, degree)
    assert [warning.filename for warning in caught] == [__file__]


def test_samples_on_a_line_are_not_mistaken_for_a_plane():
    points, cells = meshes.boxes(8, 1)
    mesh = meshes.build(points + np.random.default_rng(0).normal(0, 1e-9, points.shape), cells)
    with pytest.warns(UserWarning, match="to 0 at"):
        gradient = recover_gradient(rough(mesh, ("Lagrange", 1)), method="spr")
    assert np.abs(gradient.x.array).max() < 12


@pytest.mark.parametrize("method", GAIN)
def test_one_cell_gives_back_its_own_gradient(method):
    mesh = meshes.build(np.array([[0, 0], [2, 0.5], [0.3, 1]]), np.array([[0, 1, 2]]))
    with pytest.warns(UserWarning, match="too small"):
        assert_reproduces(mesh, 1, method, 1)


@pytest.mark.parametrize("method", GAIN)
def test_a_planar_mesh_in_space_gives_the_turned_gradient(method):
    rng = np.random.default_rng(0)
    points, cells = meshes.renumbered(*meshes.distorted(*GRIDS["triangle"], 0.05, rng), rng)
    frame = rotation(3, rng)[:2]
    flat = rough(meshes.build(points, cells), ("Lagrange", 1))
    uh = with_dofs_of(flat, meshes.build(points @ frame, cells, cell="triangle"), ("Lagrange", 1))
    expected = cell_rows(recover_gradient(flat, method=method)) @ frame
    np.testing.assert_allclose(cell_rows(recover_gradient(uh, method=method)), expected, atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_the_numbering_of_the_mesh_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    points, cells = meshes.distorted(*meshes.crossed(4), 0.03 * (seed % 2), rng)
    results = []
    for mesh in meshes.build(points, cells), meshes.build(*meshes.renumbered(points, cells, rng)):
        gradient = recover_gradient(rough(mesh, ("Lagrange", 1 + seed // 2)))
        x = gradient.function_space.tabulate_dof_coordinates()
        results.append(gradient.x.array.reshape(-1, 2)[np.argsort(x @ [1, np.pi, 0])])
    np.testing.assert_allclose(*results, atol=1e-10)


def test_ppr_is_the_central_difference_in_one_dimension():
    uh = rough(meshes.build(*meshes.boxes(10)), ("Lagrange", 1))
    values, slopes = (
        np.unique(cell_rows(f).ravel(), return_index=True) for f in (uh, recover_gradient(uh))
    )
    values, slopes = (numbers[np.argsort(first)] for numbers, first in (values, slopes))
    np.testing.assert_allclose(slopes, np.gradient(values, 0.1, edge_order=2), atol=1e-12)


@pytest.mark.parametrize("variant", ["equispaced", "gll_isaac"])
def test_other_lagrange_variants_are_read_at_their_own_nodes(variant):
    element = basix.ufl.element("P", "triangle", 3, lagrange_variant=basix.LagrangeVariant[variant])
    polynomial = Polynomial(2, 4)
    uh = polynomial.on(meshes.build(*GRIDS["triangle"]), element)
    assert misfit(recover_gradient(uh), polynomial, order=1) < 1e-10


@pytest.mark.parametrize(
    ("degree", "errors"), [(1, {"ppr": 5.6e-2, "spr": 6.3e-2}), (2, {"ppr": 4.6e-4, "spr": 5.3e-4})]
)
def test_the_gradient_superconverges_on_a_refined_delaunay_mesh(degree, errors):
    mesh = meshes.build(*meshes.red_refined(*square_86(), 3))
    exact = ufl.grad(bank_li(mesh))
    uh = Diffusion(mesh, degree=degree, f=-ufl.div(exact)).solve()
    for method, error in errors.items():
        assert distance(recover_gradient(uh, method=method), exact) <= 1.15 * error


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_the_hessian_of_a_polynomial_is_reproduced(cell, degree, shape):
    mesh = meshes.build(*meshes.distorted(*GRIDS[cell], 0.05, np.random.default_rng(0)))
    polynomial = Polynomial(mesh.topology.dim, degree + 1, shape)
    uh = polynomial.on(mesh, ("Lagrange", degree, shape or None))
    for regions in None, tag_cells(mesh, lambda x: 0 * x[0]):
        hessian = recover_hessian(uh, regions=regions)
        assert hessian.ufl_shape == ufl.grad(ufl.grad(uh)).ufl_shape
        assert misfit(hessian, polynomial, order=2) < 1e-9


def test_the_hessian_is_symmetric():
    hessian = cell_rows(recover_hessian(rough(meshes.build(*square_86()), ("Lagrange", 1))))
    assert np.array_equal(hessian[..., 1], hessian[..., 2])


@pytest.mark.parallel
@pytest.mark.parametrize("method", GAIN)
def test_apply_and_matrix_equal_the_whole_call(method, ghost_mode):
    points, cells = meshes.crossed(3)
    mesh = meshes.build(
        points @ [[1, 0, 1], [0, 1, 0.0]], cells, ghost_mode=ghost_mode, cell="triangle"
    )
    regions = tag_cells(mesh, lambda x: x[0] < 0.34)
    vector = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    scalar = basix.ufl.element("Lagrange", "triangle", 2 if method in ("ppr", "spr") else 1)
    mixed = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([scalar, vector])))
    mixed.x.array[:] = np.random.default_rng(mesh.comm.rank).normal(size=len(mixed.x.array))
    for uh, options in [(mixed.sub(0), {"regions": regions}), (mixed.sub(1), {})]:
        recovery = GradientRecovery(uh.function_space, method=method, **options)
        stale = mixed.x.array.copy()
        applied = recovery.apply(uh)
        assert np.array_equal(mixed.x.array, stale)
        mixed.x.scatter_forward()
        expected = recover_gradient(uh.collapse(), method=method, **options)
        np.testing.assert_allclose(applied.x.array, expected.x.array, atol=1e-10)

        matrix = recovery.matrix()
        applied.x.array[:] = 0
        matrix.mult(mixed.x.petsc_vec, applied.x.petsc_vec)
        applied.x.scatter_forward()
        matrix.destroy()
        np.testing.assert_allclose(applied.x.array, expected.x.array, atol=1e-10)


def test_a_component_of_a_vector_works_as_it_is():
    uh = rough(meshes.build(*GRIDS["triangle"]), ("Lagrange", 2, (2,)))
    whole, part = (cell_rows(recover_gradient(function)) for function in (uh, uh.sub(1)))
    np.testing.assert_allclose(part, whole[..., 2:], atol=1e-12)


def test_apply_returns_a_new_function_each_time():
    uh = rough(meshes.build(*GRIDS["triangle"]), ("Lagrange", 1))
    recovery = GradientRecovery(uh.function_space)
    first = recovery.apply(uh)
    uh.x.array[:] *= 2
    np.testing.assert_allclose(recovery.apply(uh).x.array, 2 * first.x.array, atol=1e-12)


@pytest.mark.parametrize("method", ["ppr", "spr", "cell_fit"])
def test_a_crowded_vertex_makes_no_patch_large_and_no_gradient_wrong(method):
    linear = Polynomial(2, 1)
    uh = linear.on(meshes.build(*fans.disc(2000)), ("Lagrange", 1))
    assert misfit(recover_gradient(uh, method=method), linear, order=1) < 1e-8
    matrix = GradientRecovery(uh.function_space, method=method).matrix()
    assert matrix.getInfo()["nz_used"] < 30 * matrix.getSize()[0]
    matrix.destroy()
