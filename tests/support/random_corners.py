"""Seeded problems with a singular vertex, and in anisotropic tetrahedra, whose errors are known."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad

from dolfinx_recovery import guaranteed_estimate
from dolfinx_recovery._base.compat import geometry_dofmap
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes, trials
from support.problems import DIRICHLET, NEUMANN, ROBIN, Manufactured, interpolate, tag_boundary
from support.random_problems import spoil

LAYERS = 100  # of the rule that closes in on the apex, each a quarter as wide as the last


def sector(angle, spokes, rings, rng):
    """A fan round the origin with rings of cells outside it, in a random order."""
    angles = np.linspace(0, angle, spokes + 1)
    angles[1:-1] += rng.uniform(-0.2, 0.2, spokes - 1) * angle / spokes
    points, cells = meshes.simplices(rings, spokes)
    ring, spoke = np.rint(points * [rings, spokes]).astype(int).T
    points = (ring / rings * np.array([np.cos(angles[spoke]), np.sin(angles[spoke])])).T
    cells = np.where(ring[cells] == 0, 0, cells)
    cells = cells[np.count_nonzero(cells == 0, axis=1) < 2]
    return meshes.renumbered(*meshes.keep(points, cells, lambda x: x[0] == x[0]), rng)


class Corner:
    """u = r^p sin(p theta) on a sector, or the cosine, with any condition on the far side.

    With `reaction`, the load is c u. With `film`, the side at theta = 0 is a Robin one if it is
    free. The data is zero on both sides, so that the error sits at the apex.
    """

    def __init__(self, rng, degree, *, angle, held=(True, True), reaction=0.0, film=0.0, sign=1.0):
        self.mesh = mesh = meshes.build(*sector(angle, rng.integers(4, 9), rng.integers(3, 7), rng))
        self.power = power = np.pi / angle / (1 if held[0] == held[1] else 2)
        self.phase, self.angle = (0 if held[0] else np.pi / 2), angle
        self.numbers = [fem.Constant(mesh, float(x)) for x in (power, self.phase, angle / 2)]
        self.c, self.alpha, sign = (fem.Constant(mesh, float(x)) for x in (reaction, film, sign))

        def kinds(x):
            theta = self.theta(*x[:2], np, angle / 2)
            first, second = ROBIN if film else NEUMANN, NEUMANN
            sides = np.where(held, DIRICHLET, [first, second])
            return np.select([theta < 1e-9, theta > angle - 1e-9], sides, DIRICHLET)

        self.space = space = fem.functionspace(mesh, ("Lagrange", degree))
        tags, x = tag_boundary(mesh, kinds), ufl.SpatialCoordinate(mesh)
        power, phase, middle = self.numbers
        self.exact = u = dot(x, x) ** (power / 2) * ufl.sin(
            power * self.theta(*x, ufl, middle) + phase
        )
        w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.ds = ufl.ds(ROBIN, domain=mesh, subdomain_data=tags, degree=2 * degree + 2)
        dx = ufl.dx(degree=2 * degree + 2)
        self.lhs = sign * (dot(grad(w), grad(v)) + self.c * w * v) * dx
        self.lhs += sign * self.alpha * w * v * self.ds
        self.rhs = sign * self.c * u * v * dx + sign * self.alpha * u * v * self.ds
        self.facets = tags.find(DIRICHLET)
        dofs = fem.locate_dofs_topological(space, 1, self.facets)
        self.bcs = [fem.dirichletbc(interpolate(u, space), dofs)]
        self.uh = solve_forms(self.lhs, self.rhs, self.bcs, None, "u")
        self.arguments = (self.lhs == self.rhs, self.uh, self.bcs)
        data = ufl.conditional(dot(x, x) < 0.01, 0, u)  # no enclosure shows that u is 0 up to r = 0
        self.options = {"dirichlet_data": data, "dirichlet_facets": self.facets}
        self.film_side = not held[0] and film > 0

    @staticmethod
    def theta(x, y, module, middle):
        """The angle, with its cut opposite the middle of the sector."""
        cos, sin = module.cos(middle), module.sin(middle)
        return middle + (np.arctan2 if module is np else ufl.atan2)(
            y * cos - x * sin, x * cos + y * sin
        )

    def error(self):
        """By NumPy alone, with a rule on each cell that closes in on its innermost vertex."""
        mesh, element = self.mesh, self.space.ufl_element().basix_element
        owned = mesh.topology.index_map(2).size_local
        corners = mesh.geometry.x[geometry_dofmap(mesh)[:owned], :2]
        dofs, square = self.uh.x.array.real[self.space.dofmap.list[:owned]], 0.0
        apexes = np.linalg.norm(corners, axis=2).argmin(axis=1)
        at_origin = np.linalg.norm(corners, axis=2).min(axis=1) == 0
        s, weights = (np.add(np.polynomial.legendre.leggauss(14), [[1], [0]])) / 2
        for apex, singular in np.ndindex(3, 2):
            ends = np.append(0.25 ** np.arange(1 + singular * LAYERS), 0)
            t, dt = (ends[1:, None] - np.diff(ends)[:, None] * s).ravel(), -np.diff(ends)[:, None]
            dt, rows = (dt * weights).ravel(), (apexes == apex) & (at_origin == singular)
            first, second = np.delete(np.eye(3), apex, axis=0)
            far = first + np.concatenate([s, [0, 1]])[:, None] * (second - first)
            shares = np.eye(3)[apex] * (1 - t[:, None, None]) + t[:, None, None] * far
            table = element.tabulate(1, shares.reshape(-1, 3)[:, 1:].copy())[..., 0]
            values, *slopes = (table @ dofs[rows].T).reshape(3, *shares.shape[:2], -1)
            edges = corners[rows, 1:] - corners[rows, :1]
            slopes = np.einsum("cij,jtsc->itsc", np.linalg.inv(edges), slopes)
            x, y = np.einsum("tsv,cvi->itsc", shares, corners[rows])
            r, theta = np.hypot(x, y), self.theta(x, y, np, self.angle / 2)
            gap = r**self.power * np.sin(self.power * theta + self.phase) - values
            turn = (self.power - 1) * theta + self.phase
            slopes -= self.power * r ** (self.power - 1) * np.array([np.sin(turn), np.cos(turn)])
            density = np.sum(slopes**2, axis=0) + self.c.value.real * gap**2
            areas = np.abs(np.linalg.det(edges))
            square += np.einsum("t,s,c,tsc", t * dt, weights, areas, density[:, :-2], optimize=True)
            on_film = (
                self.film_side * (np.abs(theta[0, -2:]) < 1e-9) * np.abs(r[-1, -2:] - r[0, -2:])
            )
            on_film = on_film / (t[0] - t[-1] if singular else t[-1] - t[0])
            square += self.alpha.value.real * np.einsum("t,sc,tsc", dt, on_film, gap[:, -2:] ** 2)
        return np.sqrt(mesh.comm.allreduce(square))


def random_corner(rng, degree):
    return Corner(
        rng,
        degree,
        angle=rng.uniform(1.1, 1.95) * np.pi,
        held=rng.random(2) < 0.6,
        reaction=rng.choice([0, 0, 1, 1e3]),
        film=rng.choice([0, 0, 1, 1e3]),
        sign=rng.choice([-1, 1]),
    )


def random_layers(rng, degree):
    """Tetrahedra in a material whose axes and strengths are random."""
    mesh = meshes.build(*meshes.renumbered(*meshes.grid("tetrahedron", 3), rng))
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    a = axes * 10 ** rng.permutation([0, rng.uniform(0, 3), rng.uniform(1.5, 3)]) @ axes.T
    waves, kinds = fem.Constant(mesh, rng.uniform(1, 4, 3)), rng.choice([NEUMANN, ROBIN], 2)
    problem = Manufactured(
        mesh,
        degree,
        lambda x: ufl.sin(dot(waves, x)),
        a=fem.Constant(mesh, (a + a.T) / 2),
        c=rng.choice([0, 1, 1e4]),
        alpha=rng.choice([1, 1e5]),
        kinds=lambda x: np.where(x[0] < 1e-9, DIRICHLET, np.where(x[1] < 0.5, *kinds)),
    )
    problem.options = {"dirichlet_data": problem.exact, "dirichlet_facets": problem.facets}
    return problem


def trial(seed):
    rng = np.random.default_rng([7, seed])
    if seed % 8 == 7:
        problem = random_layers(rng, 1)
        if rng.random() < 0.3:
            spoil(problem, rng)
    else:
        problem = random_corner(rng, 1 + seed % 2)
        if rng.random() < 0.3:
            x = problem.space.tabulate_dof_coordinates()
            problem.uh.x.array[:] += 10 ** rng.uniform(-4, -1) * np.cos(x @ rng.normal(0, 4, 3))
            problem.bcs[0].set(problem.uh.x.array)
    lower = problem.mesh.geometry.dim == 2
    estimate = guaranteed_estimate(*problem.arguments, **problem.options, lower=lower)
    return trials.of_bound(estimate, problem.error())
