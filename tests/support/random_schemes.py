"""Seeded problems with known solutions for DG, Nitsche's, mixed and convective schemes."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, locate_entities, meshtags

from dolfinx_recovery import guaranteed_estimate
from support import meshes, trials
from support.problems import DIRICHLET, NEUMANN, ROBIN, interpolate
from support.random_problems import SHAPES, random_grid
from support.schemes import Mixed, Primal, constant

# The cell, the element, and whether there is convection, weak conditions or a load on a sheet.
METHODS = [
    ("triangle", ("DG", 1), ""),
    ("triangle", ("RT", 1), ""),
    ("triangle", ("Lagrange", 1), "convection"),
    ("triangle", ("CR", 1), ""),
    ("triangle", ("BDM", 1), ""),
    ("triangle", ("Lagrange", 2), "weak sheet"),
    ("triangle", ("DG", 2), "convection sheet"),
    ("triangle", ("RT", 2), ""),
    ("triangle", ("Lagrange", 1), "convection weak"),
    ("quadrilateral", ("DG", 1), ""),
    ("tetrahedron", ("DG", 1), "convection"),
    ("tetrahedron", ("CR", 1), "sheet"),
    ("tetrahedron", ("BDM", 1), ""),
    ("hexahedron", ("Lagrange", 1), "weak"),
]


def random_scheme(cell, element, extras, seed):
    """Two materials, a random solution, and random conditions and parameters of the scheme."""
    rng = np.random.default_rng(seed)
    points, cells, origin, sides = random_grid(cell, SHAPES[seed % len(SHAPES)], rng)
    mesh, dim = meshes.build(points, cells, ghost_mode=GhostMode.shared_facet), len(origin)
    x = ufl.SpatialCoordinate(mesh)
    unit = ufl.elem_div(x - constant(mesh, origin), constant(mesh, sides))
    contrast, levels = 10 ** rng.choice([-4.0, -1, 0, 0, 2, 5]), fem.functionspace(mesh, ("DG", 0))

    def halves(first, second):
        values = constant(mesh, [first, second])
        return interpolate(ufl.conditional(unit[0] < 0.5, values[0], values[1]), levels)

    # The flux across the middle is continuous if the slope there is in proportion to 1 / k.
    k, ridge = halves(1, contrast), rng.normal() if "sheet" in extras else 1
    slopes = min(contrast, 1) * np.array([1, ridge / contrast])
    waves, weight = constant(mesh, rng.uniform(0.5, 3, (2, dim))), constant(mesh, rng.normal())

    def solution(along):
        return along * ufl.cos(ufl.dot(waves[0, :], unit)) + weight * ufl.sin(waves[1, 1] * unit[1])

    exact, known = solution(halves(*slopes) * (unit[0] - 0.5)), constant(mesh, slopes)
    values = known[0] * ufl.min_value(unit[0] - 0.5, 0) + known[1] * ufl.max_value(unit[0] - 0.5, 0)
    length = sides.max()
    data = {
        "a": k * ufl.diag(constant(mesh, 10 ** rng.choice([0, 0, 1.5], dim))),
        "c": constant(mesh, rng.choice([0, 0, 1, 1e3, 1e6]) / length**2) * k,
        "alpha": constant(mesh, rng.choice([1e-2, 1, 1e4]) / length) * k,
    }
    kinds = rng.choice([DIRICHLET, NEUMANN, ROBIN], 2 * dim + 1)
    kinds[:2] = rng.choice([DIRICHLET, ROBIN], 2)  # so that both materials and pieces are held
    if "convection" in extras:  # it flows towards larger x and y, and slows down
        speeds = constant(mesh, 10 ** rng.uniform(-1, 2, 2) * min(contrast, 1) / length)
        data["b"] = ufl.as_vector([speeds[0] * (2 - unit[0]), speeds[1] * unit[0], 0][:dim])
        kinds[[0, 2, -1]] = DIRICHLET

    def kind_of(midpoints):
        at = (midpoints[:dim].T - origin) / sides
        near = np.stack([at < 1e-7, at > 1 - 1e-7], axis=2).reshape(len(at), 2 * dim)
        return kinds[np.column_stack([near, np.ones(len(at))]).argmax(axis=1)]

    if element[0] in ("RT", "BDM"):
        problem = Mixed(mesh, *element, exact, sign=rng.choice([-1, 1]), kinds=kind_of, **data)
    else:
        theta = rng.choice([1, 0, -1])
        penalty = 10 ** rng.uniform(-1 if theta < 0 else 1, 3)
        weak = True if "weak" in extras else None
        problem = Primal(
            mesh, element, exact, theta=theta, penalty=penalty, weak=weak, kinds=kind_of, **data
        )
    problem.options["dirichlet_data"] = solution(values)
    if "sheet" in extras:
        facets = locate_entities(
            mesh, dim - 1, lambda x: abs((x[0] - origin[0]) / sides[0] - 0.5) < 1e-7
        )
        middle = ufl.dS(mesh, subdomain_data=meshtags(mesh, dim - 1, facets, 1))(1)
        mean = ufl.avg(ufl.TestFunction(problem.space))
        problem.rhs += ufl.inner(ufl.jump(problem.flux, problem.n), mean) * middle
        problem.solve()
    return problem


def trial(seed, method=None):
    rng = np.random.default_rng([1, seed])
    often = np.array([1 if method[0].endswith("hedron") else 4 for method in METHODS])
    method = method or METHODS[rng.choice(len(METHODS), p=often / often.sum())]
    problem = random_scheme(*method, seed)
    if rng.random() < 0.4:  # as an inexact solve would, but for the conditions
        values = problem.uh.x.array.real.copy()
        values += 10 ** rng.uniform(-6, -1) * np.abs(values) * rng.normal(size=len(values))
        for bc in meshes.real(problem.bcs):
            bc.set(values)
        problem.uh.x.array[:] = values
        problem.uh.x.scatter_forward()
    options = problem.options | {"space": "RT", "lower": rng.random() < 0.3}
    return trials.of_bound(guaranteed_estimate(*problem.arguments, **options), problem.error())
