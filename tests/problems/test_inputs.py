"""Tags over which DOLFINx would not integrate as the caller means."""

import dolfinx
import numpy as np
import pytest

from dolfinx_recovery import Diffusion, MixedDiffusion
from support import meshes


def lines(*places_and_tags):
    """A unit square, with tags on the facets at some values of x."""
    mesh = meshes.build(*meshes.simplices(4, 4))
    mesh.topology.create_connectivity(1, 2)
    found = [
        dolfinx.mesh.locate_entities(mesh, 1, lambda x, at=at: np.isclose(x[0], at))
        for at, _ in places_and_tags
    ]
    values = np.repeat([tag for _, tag in places_and_tags], [len(each) for each in found])
    order = np.argsort(facets := np.concatenate(found))
    return mesh, dolfinx.mesh.meshtags(mesh, 1, facets[order], values[order].astype(np.int32))


@pytest.mark.parallel
@pytest.mark.parametrize("problem", [Diffusion, MixedDiffusion])
@pytest.mark.parametrize(
    ("tagged", "dirichlet", "words"),
    [
        ([(0.5, 1)], 0, "tag 1, which interior facets have"),
        ([(0, 1), (0.5, 1)], 0, "tag 1, which interior facets have"),
        ([(0, -1)], 0, "reads -1 as everywhere"),
        ([(0, 1), (0, 1)], 0, r"tags \[1\] are tagged twice"),
        ([(0, 1), (0, 2)], {2: 0}, r"tags \[2, 1\] are tagged twice"),
    ],
)
def test_neumann_tags_that_would_be_misread_are_refused(problem, tagged, dirichlet, words):
    mesh, tags = lines(*tagged)
    with pytest.raises(ValueError, match=words):
        problem(mesh, dirichlet=dirichlet, neumann={tagged[0][1]: 1}, facet_tags=tags)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("place", "tag", "mean", "words"), [(0.5, 2, 0.75, "interior"), (1, -1, 0.5, "everywhere")]
)
def test_an_electrode_is_held_or_refused(place, tag, mean, words):
    mesh, tags = lines((0, 1), (place, tag))
    arguments = {"dirichlet": {1: 0, tag: 1}, "facet_tags": tags}
    assert meshes.integrate(Diffusion(mesh, **arguments).solve()) == pytest.approx(mean)
    with pytest.raises(ValueError, match=words):
        MixedDiffusion(mesh, **arguments)
