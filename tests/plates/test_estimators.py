from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Plate, plate_estimate, recover_deflection, recover_moment
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes, plates
from support.plates import bending, hessian

METHODS = ["residual", "residual_shear", "recovery"]


def bisected(points, cells):
    """One round of newest-vertex bisection. The first vertex of each cell is its newest."""
    edges, numbers = np.unique(np.sort(cells[:, 1:]), axis=0, return_inverse=True)
    nodes = np.column_stack([cells, len(points) + numbers.ravel()])
    points = np.vstack([points, points[edges].mean(axis=1)])
    return points, nodes[:, [[3, 0, 1], [3, 2, 0]]].reshape(-1, 3)


def test_lis_table():
    table = [
        (3.348e-2, 1.285e-2, 1.615e-2),
        (1.655e-2, 1.011e-2, 4.977e-3),
        (8.312e-3, 4.925e-3, 1.289e-3),
        (4.161e-3, 2.431e-3, 3.241e-4),
    ]
    points, cells = meshes.simplices(8, 8)
    cells = cells[:, [1, 0, 2]]
    for *printed, fitted in table:
        mesh = meshes.build(points, cells)
        x, y = ufl.SpatialCoordinate(mesh)
        u = (x * (1 - x) * y * (1 - y)) ** 2
        exact = bending(hessian(u))
        plate = Plate(mesh, ufl.div(ufl.div(exact)), rigidity=plates.RIGIDITY)
        moment, deflection = plate.solve()
        moments = [moment, recover_moment(moment, method="average"), recover_moment(moment)]
        errors = [plates.norm(exact - each, 12) for each in moments]
        zeta = plate_estimate(plate, moment, deflection, method="recovery").total
        error = np.hypot(errors[0], plates.norm(ufl.grad(u - deflection), 14))
        for found, expected in zip(errors, printed, strict=False):
            assert found == pytest.approx(expected, abs=2e-3 * 10 ** np.floor(np.log10(expected)))
        assert errors[2] <= 1.02 * fitted
        assert zeta / error == pytest.approx(1, abs=0.02)
        points, cells = bisected(*bisected(points, cells))


def papers_indicators(mesh, moment, u, supports, degree):
    """The squares of eta-bar, cell by cell."""
    w = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    n, h = ufl.FacetNormal(mesh), ufl.FacetArea(mesh)
    t, i, j, k = ufl.perp(n), *ufl.indices(3)
    misfit = plates.compliance(moment) - hessian(u)
    imbalance = ufl.CellVolume(mesh) * (plates.wave(mesh) - ufl.div(ufl.div(moment)))
    slope = ufl.dot(ufl.grad(u), n)
    shear = ufl.dot(ufl.div(moment), n) + n[i] * t[j] * t[k] * moment[i, j].dx(k)
    jumps = (2 * ufl.avg(slope)) ** 2 / h("+") + h("+") ** 3 * (2 * ufl.avg(shear)) ** 2
    forms = [
        (misfit**2 + imbalance**2) * w * ufl.dx(degree=2 * degree + 4)
        + jumps * 2 * ufl.avg(w) * ufl.dS,
        slope**2 / h * w * plates.on_sides(mesh, supports, "clamped"),
        h**3 * shear**2 * w * plates.on_sides(mesh, supports, "free"),
    ]
    return sum(fem.assemble_vector(meshes.real_form(form)).array for form in forms)


@pytest.mark.parametrize(("method", "degree"), [("hhj", 3), ("herrmann-miyoshi", 2)])
def test_indicators_are_the_papers(method, degree):
    supports = plates.MIXED if method == "hhj" else dict.fromkeys(plates.MIXED, "clamped")
    mesh, plate = plates.wavy(plates.irregular(3), supports, degree=degree, method=method)
    moment, deflection = plate.solve()
    u = recover_deflection(plate, moment, deflection) if method == "hhj" else deflection
    eta, eta_bar = (plate_estimate(plate, moment, deflection, method=m) for m in METHODS[:2])
    expected = papers_indicators(mesh, moment, u, supports, degree)
    np.testing.assert_allclose(eta_bar.indicators.x.array**2, expected, rtol=1e-9)
    assert eta_bar.total == pytest.approx(np.hypot(eta.total, eta_bar.parts["shear"]))
    assert eta.total == pytest.approx(np.linalg.norm([*eta.parts.values()]))
    assert not eta.guaranteed
    assert eta.reasons


def test_herrmann_miyoshi_estimate_follows_the_error():
    ratios, supports = [], dict.fromkeys(plates.MIXED, "clamped")
    for n in (8, 16, 32):
        mesh = meshes.build(*meshes.simplices(n, n))
        x, y = ufl.SpatialCoordinate(mesh)
        u = (x * (1 - x) * y * (1 - y)) ** 2
        exact = bending(hessian(u))
        options = {"degree": 2, "rigidity": plates.RIGIDITY, "method": "herrmann-miyoshi"}
        plate = Plate(mesh, ufl.div(ufl.div(exact)), **options)
        moment, deflection = plate.solve()
        error = plates.norm(ufl.as_tensor([exact - moment, hessian(u - deflection)]))
        error = np.sqrt(error**2 + plates.kinks(mesh, deflection, supports))
        ratios.append(plate_estimate(plate, moment, deflection).total / error)
    assert max(ratios) < 2 * min(ratios)
    with pytest.raises(NotImplementedError, match="hhj"):
        plate_estimate(plate, moment, deflection, method="recovery")


def test_eta_has_the_units_of_the_moment():
    plain, stiff = (plates.wavy(plates.irregular(3), rigidity=d)[1] for d in (1, 1e9))
    parts = [plate_estimate(plate, *plate.solve()).parts for plate in (plain, stiff)]
    assert parts[1] == pytest.approx(parts[0], rel=1e-9)


def results(plate, moment, deflection, methods=METHODS[1:]):
    """The indicators, and the recovered deflection's mean dof, of each input cell."""
    recovered = recover_deflection(plate, moment, deflection)
    space = recovered.function_space
    means = meshes.by_input_cell(space.mesh, recovered.x.array[space.dofmap.list].mean(axis=1))
    estimates = [plate_estimate(plate, moment, deflection, method=method) for method in methods]
    return [means, *(meshes.cell_values(estimate.indicators) for estimate in estimates)]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("degree", "method", "build"),
    [
        (2, "residual_shear", {}),
        (3, "recovery", {"ghost_mode": meshes.GhostMode.shared_facet, "idle": 1}),
    ],
)
def test_results_do_not_depend_on_the_ranks(degree, method, build):
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        plate = plates.wavy(plates.irregular(4), comm=comm, build=build, degree=degree)[1]
        found.append(results(plate, *plate.solve(), methods=[method]))
    np.testing.assert_allclose(*found, rtol=1e-8)


def test_a_tilted_plane_with_three_coordinates_is_an_ordinary_plate():
    points, cells = plates.irregular(3)
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 2)))[0]
    found = []
    for x in (points, points @ frame.T):
        plate = Plate(meshes.build(x, cells, cell="triangle"), 1, degree=2, supports="simple")
        found.append(results(plate, *plate.solve(), methods=["residual_shear"]))
    np.testing.assert_allclose(*found, rtol=1e-8)


def test_parts_of_a_mixed_function_from_another_solver_work_as_they_are():
    mesh, plate = plates.wavy(plates.irregular(4), "clamped", degree=2)
    elements = [basix.ufl.element(family, "triangle", k) for family, k in [("P", 2), ("HHJ", 1)]]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, sigma), (v, tau) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = ufl.inner(plates.compliance(sigma), tau) * ufl.dx
    a += plates.coupling(mesh, tau, u) + plates.coupling(mesh, sigma, v)
    tags = plates.sides(mesh)
    dofs = fem.locate_dofs_topological(space.sub(0), 1, tags.indices[tags.values != plates.MIDDLE])
    bcs = [fem.dirichletbc(0.0, dofs, space.sub(0))]
    both = solve_forms(a, -plates.wave(mesh) * v * ufl.dx(degree=8), bcs, None, "both")
    expected = results(plate, *plate.solve())
    np.testing.assert_allclose(results(plate, both.sub(1), both.sub(0)), expected, rtol=1e-8)
    with pytest.raises(ValueError, match="pass its parts"):
        plate_estimate(plate, both, both)
    with pytest.raises(ValueError, match="'residual_shear'"):
        plate_estimate(plate, *both.split(), method="zeta")
