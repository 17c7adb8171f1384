import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Plate, plate_estimate, recover_deflection
from dolfinx_recovery.plates.deflection import add_bubbles
from dolfinx_recovery.plates.solution import Solution
from support import meshes, plates
from support.plates import BOTTOM, LEFT, RIGHT, TOP, bending, hessian


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("kind", ["clamped", "simple", "free"])
def test_recovery_has_the_full_order_in_few_steps_and_eta_follows_the_error(degree, kind):
    supports = {LEFT: "simple", RIGHT: "simple", BOTTOM: kind, TOP: kind}
    errors, ratios, steps = [], [], []
    for level in range(6):
        arrays = meshes.red_refined(*plates.irregular(2), level)
        mesh, plate = plates.wavy(arrays, supports, degree=degree)
        moment, deflection = plate.solve()
        recovered, count = add_bubbles(Solution(*meshes.real([plate, moment, deflection])))
        exact = plates.levy_deflection(mesh, kind, kind)
        broken = plates.norm(hessian(exact - recovered)) ** 2
        errors.append(np.sqrt(broken + plates.kinks(mesh, recovered, supports)))
        error = np.hypot(errors[-1], plates.norm(bending(hessian(exact)) - moment))
        ratios.append(plate_estimate(plate, moment, deflection).total / error)
        steps.append(count)
    assert np.log2(errors[-2] / errors[-1]) > degree - 0.05
    assert max(ratios) < 2 * min(ratios)
    assert steps[-1] <= 1.1 * steps[-3] < 80  # on 16 times as many cells


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bubbles_solve_the_papers_problem(degree):
    """No moment sees them (eq. 2.12a), and their misfit is orthogonal to other bubbles (3.2)."""
    mesh, plate = plates.wavy(plates.irregular(4, seed=degree), degree=degree)
    moment, deflection = plate.solve()
    recovered = recover_deflection(plate, moment, deflection)
    noise, flat = fem.Function(moment.function_space), fem.Function(deflection.function_space)
    noise.x.array[:] = np.random.default_rng(0).normal(size=len(noise.x.array))
    other = recover_deflection(plate, noise, flat)

    size = plates.norm(hessian(other), 4)
    misfit = bending(hessian(recovered)) - moment
    assert abs(meshes.integrate(ufl.inner(misfit, hessian(other)))) < 1e-10 * size
    coupling = meshes.real_form(plates.coupling(mesh, noise, other))
    assert abs(fem.assemble_scalar(coupling)) < 1e-13 * size**2
    x = other.function_space.tabulate_dof_coordinates()
    assert np.abs(other.x.array[x[:, 1] < 1e-9]).max() < 1e-13 * size
    assert np.abs(other.x.array[x[:, 1] > 1 - 1e-9]).max() > 1e-5 * size  # the free edge's own


def test_load_and_rigidity_may_vary():
    """A cantilever under the load x bears the moment (1 - x)^2 (2 + x) / 6."""
    errors = []
    for n in (8, 16):
        mesh = meshes.build(*meshes.simplices(n, n))
        x = ufl.SpatialCoordinate(mesh)[0]
        options = {"supports": {LEFT: "clamped"}, "facet_tags": plates.sides(mesh)}
        plate = Plate(mesh, x, degree=2, rigidity=2 + x, poisson_ratio=0, **options)
        exact = x**2 / 12 - x**3 / 18 + x**4 / 72
        errors.append(plates.norm(hessian(recover_deflection(plate, *plate.solve()) - exact)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_the_engineers_sign_is_noticed():
    _, plate = plates.wavy(plates.irregular(3))
    moment, deflection = plate.solve()
    moment.x.array[:] *= -1
    with pytest.warns(UserWarning, match="change its sign"):
        recover_deflection(plate, moment, deflection)


@pytest.mark.parallel
def test_a_solution_that_does_not_fit_the_plate_is_refused():
    mesh, plate = plates.wavy(meshes.simplices(2, 2))
    elements = [("HHJ", 0), ("Lagrange", 1), ("Lagrange", 2), ("DG", 1), ("Lagrange", 1, (2, 2))]
    moment, linear, quadratic, broken, smooth = (
        fem.Function(fem.functionspace(mesh, element)) for element in elements
    )
    elsewhere = fem.Function(fem.functionspace(meshes.build(*meshes.simplices(2, 2)), elements[1]))
    spoilt = linear.copy()
    spoilt.x.array[:] = np.nan if mesh.comm.rank == 0 else 0
    cases = [
        (ValueError, "degrees do not match", (plate, moment, quadratic)),
        (ValueError, "order of the arguments", (plate, linear, moment)),
        (ValueError, "scalar Lagrange", (plate, moment, broken)),
        (ValueError, "not a recovered one", (plate, smooth, linear)),
        (ValueError, "another mesh", (plate, moment, elsewhere)),
        (ValueError, "NaN", (plate, moment, spoilt)),
        (TypeError, "Function", (plate, 2 * moment, linear)),
        (TypeError, "expected a Plate", (mesh, moment, linear)),
    ]
    for kind, message, arguments in cases:
        with pytest.raises(kind, match=message):
            recover_deflection(*arguments)
