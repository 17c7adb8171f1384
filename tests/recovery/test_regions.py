import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import (
    Diffusion,
    MixedDiffusion,
    recover_field,
    recover_flux,
    recover_gradient,
    recover_hessian,
)
from support import meshes
from support.recovery import cell_rows, distance, rough, square_86, tag_cells


def interface_errors(n, jump, method, degree, split):
    """The error of the recovered flux, where the coefficient jumps at x = 1/2."""
    mesh = meshes.build(*meshes.simplices(n, n))
    regions = tag_cells(mesh, lambda x: x[0] > 0.5)
    a = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    a.interpolate(lambda x: np.where(x[0] > 0.5, jump, 1.0))
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.grad(ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]))  # u is this over a
    options = {"regions": regions if split else None}
    if method == "flux":
        flux, _ = MixedDiffusion(mesh, degree=degree, a=a, f=-ufl.div(exact)).solve()
        return distance(recover_flux(flux, **options), exact)
    uh = Diffusion(mesh, degree=degree, a=a, f=-ufl.div(exact)).solve()
    return distance(a * recover_gradient(uh, method=method, **options), exact)


@pytest.mark.parametrize(("method", "degree"), [("ppr", 1), ("spr", 1), ("ppr", 2), ("flux", 2)])
def test_regions_keep_the_order_at_a_material_interface(method, degree):
    def order(jump, split):
        coarse, fine = (interface_errors(n, jump, method, degree, split) for n in (32, 64))
        return np.log2(coarse / fine)

    assert order(1000, split=True) > max(order(1, split=False) - 0.1, degree + 0.45)
    if method != "flux":  # this flux is smooth, but the gradient jumps
        assert order(1000, split=False) < 0.6


@pytest.mark.parametrize("method", ["ppr", "spr", "cell_fit", "isoparametric", "midpoint"])
def test_no_patch_crosses_a_border_even_where_equal_tags_meet_at_a_vertex(method):
    points, cells = meshes.simplices(8, 8)
    mesh = meshes.build(points, cells)
    regions = tag_cells(mesh, lambda x: (x[0] > 0.5) ^ (x[1] > 0.5))
    uh = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    uh.interpolate(lambda x: np.maximum(x[:2].round(12) - 0.5, 0).prod(axis=0))
    gradient = np.abs(cell_rows(recover_gradient(uh, method=method, regions=regions)))
    inside = points[cells].mean(axis=1).min(axis=1) > 0.5
    assert gradient[inside].max(axis=(1, 2)).min() > 0.01
    assert gradient[~inside].max() == 0


def test_a_region_gives_what_its_own_mesh_would():
    points, cells = square_86()
    inside = points[cells].mean(axis=1)[:, 0] < 0.55
    mesh, part = (
        meshes.build(points, cells),
        meshes.build(*meshes.keep(points, cells, lambda x: x[0] < 0.55)),
    )
    tagged = tag_cells(mesh, lambda x: x[0] < 0.55).find(1)
    regions = dolfinx.mesh.meshtags(mesh, 2, tagged, 0)  # the other cells have no tag
    for recover, element in [
        (recover_gradient, ("Lagrange", 2)),
        (recover_field, ("DG", 0)),
        (recover_flux, ("RT", 2)),
    ]:
        found = cell_rows(recover(rough(mesh, element), regions=regions))[inside]
        np.testing.assert_allclose(found, cell_rows(recover(rough(part, element))), atol=1e-10)


def test_the_hessian_keeps_to_its_region():
    mesh = meshes.build(*meshes.simplices(6, 6))
    uh = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    uh.interpolate(lambda x: np.abs(x[0] - 0.5) + x[1] ** 2)
    hessian = recover_hessian(uh, regions=tag_cells(mesh, lambda x: x[0] > 0.5))
    np.testing.assert_allclose(hessian.x.array.reshape(-1, 4) - [0, 0, 0, 2], 0, atol=1e-10)
