"""A quarter of a slab, with guided edges on the lines of symmetry."""

import numpy as np
import pytest
import ufl

from dolfinx_recovery import Plate, plate_estimate, recover_deflection, recover_moment
from support import meshes, plates
from support.plates import BOTTOM, LEFT, MIDDLE, RIGHT, TOP
from support.walls import norm

QUARTER = {(LEFT, BOTTOM): "guided", (RIGHT, TOP): "simple"}


def mirrored(points, cells):
    """The mesh and its images in both axes."""
    signs = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]])
    points, numbers = np.unique(np.vstack(signs[:, None] * points) + 0, axis=0, return_inverse=True)
    return points, numbers.reshape(4, -1)[:, cells].reshape(-1, 3)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.parallel)])
def test_a_quarter_gives_the_whole_slabs_moments_and_estimates(degree):
    arrays, found = plates.irregular(8), []
    for whole in False, True:
        mesh = meshes.build(*(mirrored(*arrays) if whole else arrays))
        held = {"supports": QUARTER, "facet_tags": plates.sides(mesh)}
        plate = Plate(mesh, 1.0, degree=degree, **({"supports": "simple"} if whole else held))
        moment, deflection = plate.solve()
        better = recover_deflection(plate, moment, deflection)
        sizes = [norm(mesh, f) for f in (moment, deflection, ufl.grad(better - deflection))]
        methods = "residual", "residual_shear", "recovery"
        sizes += [plate_estimate(plate, moment, deflection, method=m).total for m in methods]
        sizes.append(norm(mesh, recover_moment(moment) - moment))
        found.append(np.array(sizes) / (1 + whole))
    np.testing.assert_allclose(found[0][:5], found[1][:5], rtol=1e-7)
    np.testing.assert_allclose(found[0][5:], found[1][5:], rtol=0.03)


@pytest.mark.parametrize(
    ("supports", "kind", "words"),
    [
        ("guided", ValueError, "do not hold"),
        ({LEFT: "simple", (BOTTOM, TOP): "guided"}, ValueError, "do not hold"),
        ({LEFT: "clamped", MIDDLE: "guided"}, ValueError, "inside the plate"),
        ({(LEFT, TOP): "clamped", TOP: "free"}, ValueError, "both clamped and free"),
        ({"left": "clamped"}, TypeError, "facet tag"),
    ],
)
def test_supports_that_make_no_sense_are_refused(supports, kind, words):
    mesh = meshes.build(*meshes.simplices(2, 2))
    with pytest.raises(kind, match=words):
        Plate(mesh, 1.0, supports=supports, facet_tags=plates.sides(mesh))


def test_half_a_beam_is_held_by_a_simple_and_a_guided_end():
    mesh = meshes.build(*meshes.simplices(2, 2))
    supports = {LEFT: "simple", (RIGHT, BOTTOM, TOP): "guided"}
    moment, _ = Plate(mesh, 1.0, degree=3, supports=supports, facet_tags=plates.sides(mesh)).solve()
    x = ufl.SpatialCoordinate(mesh)[0]
    assert norm(mesh, moment[0, 0] - x * (x - 2) / 2) < 1e-10
