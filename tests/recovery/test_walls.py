"""Thin cells on curved walls, where no polynomial in the mesh's own coordinates fits."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import GradientRecovery, recover_field, recover_flux, recover_gradient
from dolfinx_recovery.recovery.raw.field_values import sample
from support import meshes
from support.recovery import Polynomial, cell_rows, misfit, rotation, tag_cells
from support.walls import holed, interpolant, layer, mapped, mixed_diagonals, norm

SHAPES = {"simplices": meshes.simplices, "boxes": meshes.boxes, "mixed": mixed_diagonals}


def gains(mesh, u, degree):
    """The errors of the recovered gradient and of the recovered field, over the raw one."""
    uh, exact = interpolant(mesh, u, degree), ufl.grad(u)
    fields = ufl.grad(uh), recover_gradient(uh), recover_field(ufl.grad(uh))
    raw, *recovered = (norm(mesh, field - exact) for field in fields)
    return np.array(recovered) / raw


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("degree", [1, 2])
def test_curved_cells_of_forty_to_one_gain_as_on_a_flat_wall(shape, degree):
    assert gains(*layer(SHAPES[shape], (16, 8), 40), degree).max() < 0.2


@pytest.mark.parametrize("geometry", [1, 2])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("shape", "wall"),
    [("mixed", "circle")]
    + [(s, w) for s in [*SHAPES][:2] for w in ("circle", "cylinder", "sphere")],
)
def test_no_thinness_makes_the_recovery_worse_than_the_raw_field(shape, wall, degree, geometry):
    counts = (8, 8) if wall == "circle" else (4, 4, 3)
    for aspect in 4, 12, 40, 100, 1000:
        if (shape, degree, geometry) == ("boxes", 2, 1) and aspect in (40, 100):
            continue  # see the next test
        mesh, u = layer(SHAPES[shape], counts, aspect, geometry, wall == "sphere")
        assert gains(mesh, u, degree).max() < 1.15, aspect


@pytest.mark.parametrize("aspect", [40, 100])
def test_straight_quadratic_boxes_do_about_as_well_as_the_true_gradients_interpolant(aspect):
    """Here the raw gradient is nearer to the true one than any of the result's nodal values are."""
    mesh, u = layer(meshes.boxes, (8, 8), aspect, geometry=1)
    raw = norm(mesh, ufl.grad(interpolant(mesh, u, 2) - u))
    floor = norm(mesh, interpolant(mesh, ufl.grad(u), 2) - ufl.grad(u)) / raw
    assert floor > 1
    assert np.all(gains(mesh, u, 2) < [1.02 * floor, 1.3])


@pytest.mark.parametrize("method", ["cell_fit", "isoparametric", "midpoint"])
def test_the_fits_on_cells_are_guarded_too(method):
    for aspect in 10, 40, 1000:
        mesh, u = layer(mixed_diagonals, (8, 8), aspect, geometry=1)
        uh = interpolant(mesh, u, 1)
        error = norm(mesh, recover_gradient(uh, method=method) - ufl.grad(u))
        assert error < 1.15 * norm(mesh, ufl.grad(uh - u))


@pytest.mark.parametrize(("aspect", "gain"), [(40, 0.3), (1000, 1.15)])
def test_a_flux_along_a_wall_is_recovered(aspect, gain):
    mesh, u = layer(meshes.simplices, (8, 8), aspect)
    exact, flux = (
        ufl.perp(ufl.grad(u)),
        fem.Function(fem.functionspace(mesh, ("RT", 2)), dtype=float),
    )
    values = sample(mesh, exact, flux.ufl_element().basix_element.points)
    flux.interpolate(lambda _: values.reshape(-1, 2).T.copy())
    assert norm(mesh, recover_flux(flux) - exact) < gain * norm(mesh, flux - exact)


@pytest.mark.parametrize("aspect", [40, 1000])
def test_a_linear_field_keeps_its_gradient_on_a_wall(aspect):
    linear = Polynomial(3, 1, (3,))
    uh = linear.on(layer(meshes.boxes, (3, 3, 3), aspect, sphere=True)[0], ("Lagrange", 2, (3,)))
    assert misfit(recover_gradient(uh), linear, order=1) < 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_resolved_fields_on_stretched_bent_and_graded_meshes_gain(seed):
    rng = np.random.default_rng(seed)
    shape, degree = rng.choice([*SHAPES]), rng.integers(1, 3)
    geometry = 2 if (shape, degree) == ("boxes", 2) else rng.integers(1, 3)
    length, thickness = 0.1, 0.1 / 1000 ** rng.random()
    height, wave, growth = rng.uniform(-0.2, 0.2), rng.uniform(1, 3), rng.uniform(1, 1.4, 2)
    turn, (points, cells) = rotation(2, rng), SHAPES[shape](8, 8)
    points = (growth ** (8 * points) - 1) / (growth**8 - 1)

    def bend(points):
        x, y = (8 * points * [length, thickness]).T
        return np.column_stack([x, y + height * np.sin(wave * x)]) @ turn

    mesh = mapped(meshes.renumbered(points, cells, rng), bend, geometry)
    x, y = fem.Constant(mesh, turn) * ufl.SpatialCoordinate(mesh)
    depth = (y - height * ufl.sin(wave * x)) / (8 * thickness)
    u = ufl.exp(-rng.uniform(1, 2) * depth) * (2 + ufl.sin(rng.uniform(0, 3) * x))
    assert gains(mesh, u, degree).max() < 1.15


HARD = {
    "bent": lambda **options: layer(meshes.simplices, (6, 4), 40, **options)[0],
    "too bent": lambda **options: layer(meshes.boxes, (6, 4), 1000, **options)[0],
    "rim": lambda **options: holed(meshes.boxes, 0.2, **options),
    "polygon": lambda **options: holed(meshes.simplices, 0.2, 1, **options),
}


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["ppr", "spr", "cell_fit"])
@pytest.mark.parametrize("kind", HARD)
def test_a_guarded_recovery_is_one_matrix_on_any_ranks(kind, method):
    found, slope = [], 1 if kind in ("rim", "polygon") else 0.3
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        mesh = HARD[kind](comm=comm, idle=kind == "rim")
        x = ufl.SpatialCoordinate(mesh)
        uh = interpolant(mesh, ufl.sin(9 * x[0] + 7 * x[1] ** 2), 2)
        regions = tag_cells(mesh, lambda x: x[1] > slope * x[0]) if method == "ppr" else None
        recovery = GradientRecovery(uh.function_space, method=method, regions=regions)
        whole, applied = recover_gradient(uh, method=method, regions=regions), recovery.apply(uh)
        np.testing.assert_allclose(applied.x.array, whole.x.array, atol=1e-8)

        matrix, count = recovery.matrix(), uh.function_space.dofmap.index_map.size_local
        source, product = matrix.createVecs()
        source.array[:] = uh.x.array[:count]
        matrix.mult(source, product)
        np.testing.assert_allclose(product.array, whole.x.array[: len(product.array)], atol=1e-7)
        for petsc_object in matrix, source, product:
            petsc_object.destroy()
        found.append([cell_rows(whole), cell_rows(recover_field(ufl.grad(uh), regions=regions))])
    np.testing.assert_allclose(*found, atol=1e-7)
