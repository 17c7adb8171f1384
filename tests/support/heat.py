"""Heat equations with known solutions, stepped as a user would step them."""

import numpy as np
import ufl
from dolfinx import fem, la
from ufl import dot, grad, inner

from dolfinx_recovery import TransientEstimator
from dolfinx_recovery._base.solvers.kept import KeptMatrix
from support import meshes
from support.problems import DIRICHLET, NEUMANN, ROBIN, tag_boundary

SCHEMES = {"euler": 1.0, "crank": 0.5, "bdf2": 1.0}
GAUSS = np.polynomial.legendre.leggauss(5)


class Heat:
    """`m du/dt - div(a grad u) + b . grad u + c u = f`, whose solution is `exact(x, t)`.

    On Dirichlet facets that must be linear in x and at most quadratic in t.
    `kinds` is as for `Manufactured`.
    """

    def __init__(self, mesh, degree, exact, *, m=1.0, a=1.0, b=None, c=0.0, alpha=2.0, kinds=None):
        self.mesh, self.space = mesh, fem.functionspace(mesh, ("Lagrange", degree))
        self.time = fem.Constant(mesh, np.float64(0))
        self.m, a, c, alpha = (
            fem.Constant(mesh, np.float64(k)) if np.isscalar(k) else k for k in (m, a, c, alpha)
        )
        t = ufl.variable(self.time)
        self.exact = u = exact(ufl.SpatialCoordinate(mesh), t)
        tags = tag_boundary(mesh, kinds or (lambda x: DIRICHLET))
        ds, dx = ufl.Measure("ds", mesh, subdomain_data=tags), ufl.dx(mesh)
        trial, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)

        def bilinear(p, q, dx=dx, ds=ds):
            form = (a * inner(grad(p), grad(q)) + c * inner(p, q)) * dx
            if b is not None:
                form += inner(dot(b, grad(p)), q) * dx
            return form + alpha * inner(p, q) * ds(ROBIN) if kinds else form

        load = self.m * ufl.diff(u, t) - ufl.div(a * grad(u)) + c * u
        load += 0 if b is None else dot(b, grad(u))
        self.lhs, self.rhs = bilinear(trial, v), inner(load, v) * dx(degree=2 * degree + 2)
        if kinds:
            flow, rule = dot(a * grad(u), ufl.FacetNormal(mesh)), {"degree": 2 * degree + 2}
            self.rhs += inner(flow, v) * ds((NEUMANN, ROBIN), **rule)
            self.rhs += inner(alpha * u, v) * ds(ROBIN, **rule)
        self.uh, self._values, self._old, self._between = (
            fem.Function(self.space, dtype=np.float64) for _ in range(4)
        )
        self.facets = tags.find(DIRICHLET)
        dofs = fem.locate_dofs_topological(self.space, mesh.topology.dim - 1, self.facets)
        self.bcs = [fem.dirichletbc(self._values, dofs)]
        points = self.space.ufl_element().basix_element.points
        self._nodal = fem.Expression(meshes.real(u), points, dtype=np.float64)
        self._weights = fem.Constant(mesh, np.zeros(2))
        self._matrix = (
            self._weights[0] * self.m * inner(trial, v) * dx + self._weights[1] * self.lhs
        )
        self._load = meshes.real_form(self.rhs)
        self._action = meshes.real_form(ufl.action(self._matrix, self._old))
        e, rule = u - self._between, {"degree": 2 * degree + 6}
        self._energy = meshes.real_form(bilinear(e, e, dx(**rule), ds(**rule)))
        self._mass = meshes.real_form(self.m * e**2 * dx(**rule))
        self.extra = 0.0  # what is added to the assembled load
        self.start()

    def start(self, time=0.0, value=None):
        self.time.value = time
        self._values.interpolate(self._nodal)
        self.uh.x.array[:] = (self._values if value is None else value).x.array
        self.levels, self._solvers = [(time, self.uh.x.array.copy())], {}

    def estimator(self, **options):
        options = {"capacity": self.m, "initial_data": self.exact} | options
        return TransientEstimator(
            self.lhs == self.rhs, self.uh, self.bcs, time=self.time, **options
        )

    def advance(self, length, scheme="euler"):
        """One step from the last of `levels`."""
        (start, old), theta = self.levels[-1], SCHEMES[scheme]
        rate, history = 1 / length, old / length
        if scheme == "bdf2" and len(self.levels) > 1:
            ratio = length / (start - self.levels[-2][0])
            rate = (1 + 2 * ratio) / (1 + ratio) / length
            history = ((1 + ratio) * old - ratio**2 / (1 + ratio) * self.levels[-2][1]) / length
        self.time.value = start
        load = (1 - theta) * (_vector(self._load) - self._times(0, 1, old)) if theta < 1 else 0
        self.time.value = start + length
        self._values.interpolate(self._nodal)
        load += theta * _vector(self._load) + self._times(1, 0, history) + self.extra
        load -= self._times(rate, theta, self._values.x.array)
        load[self.bcs[0].dof_indices()[0][: self.bcs[0].dof_indices()[1]]] = 0
        if (rate, theta) not in self._solvers:
            self._solvers = {(rate, theta): KeptMatrix.of(meshes.real(self._matrix), self.bcs)}
        self.uh.x.array[:] = self._values.x.array
        self.uh.x.array[: len(load)] += self._solvers[rate, theta].solve(load[None])[0]
        self.uh.x.scatter_forward()
        self.levels.append((start + length, self.uh.x.array.copy()))

    def run(self, lengths, scheme="euler", **options):
        """The last estimate."""
        self.start()
        estimator = self.estimator(**options)
        for length in lengths:
            self.advance(length, scheme)
            estimate = estimator.step()
        return estimate

    def error(self, parts=1, end=True):
        """That of the parabolas through `levels`, in the norm of the bound.

        Each step is integrated in some `parts`. `end` is whether the error at the end counts.
        """
        times, values = map(np.array, zip(*self.levels, strict=True))
        square = 0.0
        for n in range(1, len(times)):
            used, length = slice(max(n - 2, 0), max(n + 1, 3)), times[n] - times[n - 1]
            fit = np.polyfit((times[used] - times[n]) / length, values[used], len(times[used]) - 1)
            points = (np.arange(parts)[:, None] + (GAUSS[0] + 1) / 2).ravel() / parts - 1
            for point, weight in zip(points, np.tile(GAUSS[1], parts) / (2 * parts), strict=True):
                self.time.value = times[n] + length * point
                self._between.x.array[:] = np.polyval(fit, point)
                square += weight * length * fem.assemble_scalar(self._energy)
        self.time.value, self._between.x.array[:] = times[-1], values[-1]
        return np.sqrt(self.mesh.comm.allreduce(square + end * fem.assemble_scalar(self._mass)))

    def _times(self, mass, stiffness, values):
        self._weights.value, self._old.x.array[:] = (mass, stiffness), values
        return _vector(self._action)


def _vector(form):
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local].copy()
