"""Seeded problems on curved cells and on warped hexahedra."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import goal_estimate, guaranteed_estimate
from support import meshes, shapes, trials
from support.problems import DIRICHLET, NEUMANN, ROBIN, Manufactured
from support.random_problems import spoil

# The cell, the degree of the geometry, and that of the solution.
METHODS = [
    ("triangle", 2, 2),
    ("triangle", 3, 1),
    ("quadrilateral", 2, 1),
    ("quadrilateral", 3, 2),
    ("tetrahedron", 2, 1),
    ("tetrahedron", 3, 1),
    ("hexahedron", 1, 1),
    ("hexahedron", 2, 1),
]


def random_curved(cell, order, degree, rng):
    """The unit box under a wavy map whose slope stays below 1, so that it does not fold."""
    dim = 3 if cell.endswith("hedron") else 2
    waves, phases = rng.normal(0, 2.5, (3, 3)), rng.uniform(0, 6, (3, 1))
    height = rng.uniform(0.05, 0.5) / np.linalg.norm(waves, 2)
    grid = meshes.renumbered(*meshes.grid(cell, 2 if dim == 3 else rng.integers(2, 6)), rng)
    mesh = shapes.raised(grid, order, lambda x: x + height * np.sin(waves @ x + phases))

    def constant(value):
        return fem.Constant(mesh, np.asarray(value, dtype=float))

    numbers, kinds = constant(rng.uniform(0.5, 3, dim)), rng.choice([NEUMANN, ROBIN, DIRICHLET], 2)
    return Manufactured(
        mesh,
        degree,
        lambda x: ufl.sin(ufl.dot(numbers, x)),
        a=ufl.diag(constant(10 ** rng.choice([0, 0, 1.0], dim))),
        c=rng.choice([0, 1, 1e3]),
        kinds=lambda x: np.where(x[0] < 0.4, DIRICHLET, np.where(x[1] < 0.5, *kinds)),
        rule=2 * degree + 4,
    )


def trial(seed, method=None):
    rng = np.random.default_rng([4, seed])
    often = np.array([1 if cell.endswith("hedron") else 8 for cell, *_ in METHODS])
    cell, *degrees = method or METHODS[rng.choice(len(METHODS), p=often / often.sum())]
    problem = random_curved(cell, *degrees, rng)
    if rng.random() < 0.3:
        spoil(problem, rng)
    options = {"dirichlet_data": problem.exact, "dirichlet_facets": problem.facets}
    if method is None and cell == "triangle" and rng.random() < 0.2:
        estimate = goal_estimate(*problem.arguments, goal=problem.uh * ufl.dx, **options)
        return trials.of_goal(estimate, meshes.integrate(problem.exact, 20))
    estimate = guaranteed_estimate(
        *problem.arguments, **options, lower=problem.mesh.geometry.dim < 3
    )
    return trials.of_bound(estimate, problem.error())
