"""Kim (2023), tables 1, 2 and 6, and effectivities from an independent implementation."""

import numpy as np
import pytest

from dolfinx_recovery import Diffusion, guaranteed_estimate
from support import meshes
from support.problems import Manufactured, kim, l_shape_error, sines


def last_digits(value):
    return pytest.approx(value, abs=2e-4 * 10 ** np.floor(np.log10(value)))


@pytest.mark.parametrize(
    ("level", "flux_errors", "effectivities"),
    [
        (0, (1.6133e-1, 6.6788e-2), (1.6546, 1.4378)),
        (1, (3.6589e-2, 9.5769e-3), (1.3863, 1.1963)),
        (2, (8.7726e-3, 1.3486e-3), (1.2702, 1.0923)),
        (3, (2.1651e-3, 2.0018e-4), (1.2177, 1.0448)),
    ],
)
def test_kims_first_example(level, flux_errors, effectivities):
    mesh = meshes.build(*meshes.red_refined(*meshes.crossed(4), level))
    problem = Manufactured(mesh, 2, kim, c=1)
    for iterations, error, effectivity in zip((0, None), flux_errors, effectivities, strict=True):
        estimate = guaranteed_estimate(*problem.arguments, space="BDM", iterations=iterations)
        assert np.sqrt(meshes.integrate((estimate.flux - problem.flux) ** 2, 12)) == last_digits(
            error
        )
        assert estimate.total / problem.error() == last_digits(effectivity)


@pytest.mark.parametrize(("iterations", "effectivity"), [(0, 1.7672), (None, 1.2501)])
def test_kims_second_example(iterations, effectivity):
    problem = Diffusion(meshes.build(*meshes.l_shape(2)), degree=2, f=1)
    uh = problem.solve()
    estimate = guaranteed_estimate(
        problem.equation, uh, problem.bcs, space="BDM", iterations=iterations
    )
    assert estimate.total / l_shape_error(uh) == last_digits(effectivity)


@pytest.mark.parametrize(
    ("grid", "exact", "c", "limits"),
    [
        (meshes.crossed(4), kim, 1, (1.062, 1.073, 1.137)),
        (meshes.red_refined(*meshes.crossed(4), 2), kim, 1, (1.006, 1.008, 1.020)),
        (meshes.simplices(32, 32), kim, 1, (1.002, 1.002, 1.006)),
        (meshes.simplices(4, 128), kim, 1, (1.090, 1.050)),
        (meshes.simplices(4, 4, 4), sines, 0, (1.083, 1.065)),
    ],
    ids=["coarse", "fine", "diagonals", "stretched", "cube"],
)
def test_default_effectivities_on_smooth_problems(grid, exact, c, limits):
    for degree, limit in enumerate(limits, start=1):
        problem = Manufactured(meshes.build(*grid), degree, exact, c=c)
        estimate = guaranteed_estimate(*problem.arguments)
        assert estimate.guaranteed
        assert 1 <= estimate.total / problem.error() <= limit + 0.01


def test_more_iterations_never_loosen_the_flux_term():
    problem = Manufactured(meshes.build(*meshes.crossed(4)), 2, kim, c=1)
    parts = [guaranteed_estimate(*problem.arguments, iterations=n).parts for n in (0, 1, 2, 50)]
    assert np.all(np.diff([part["flux"] for part in parts]) < 0)
