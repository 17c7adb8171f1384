"""Kirchhoff plates, with mixed elements for the bending moment and the deflection."""

from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base.checks import check_choice, check_count, check_mesh, communicator
from dolfinx_recovery._base.collective import anywhere, reduce, together
from dolfinx_recovery._base.mesh.triangles import Triangles
from dolfinx_recovery._base.scalars import SCALAR, in_real_numbers
from dolfinx_recovery._base.solvers.assembled import solve_forms
from dolfinx_recovery.plates.edge_supports import Supports
from dolfinx_recovery.plates.material import Material
from dolfinx_recovery.problems.inputs import coefficient

HIGHEST_DEGREE = 3


@in_real_numbers
class Plate:
    """``div div (M hess u) = load``, the bending of a thin plate (Y. Li, eq. 2.8 and 3.28).

    The moment is ``M hess(u) = D ((1 - nu) hess(u) + nu laplace(u) I)``, the negative of the
    engineer's. Load and material are numbers, Constants, Functions or UFL expressions.

    Args:
        mesh: A flat mesh of straight triangles.
        load: The force on a unit of area, in the direction of the deflection.
        degree: The degree of the deflection, from 1 to 3.
        rigidity: ``D = E d^3 / (12 (1 - nu^2))``, for Young's modulus E and the thickness d.
        poisson_ratio: ``nu``, above -1 and at most 0.5.
        supports: ``"clamped"`` or ``"simple"`` for the whole boundary, or a dict from a facet
            tag, or a tuple of tags, to one of these, ``"free"`` or ``"guided"``. A guided edge has
            no slope and no shear, as on a line of symmetry. Other edges are free. Edges inside the
            plate may be ``"simple"``: it then runs on over a wall.
        facet_tags: The tags that ``supports`` refers to.
        method: ``"hhj"`` has a Hellan-Herrmann-Johnson moment of one degree less.
            ``"herrmann-miyoshi"``, for clamped plates, has a continuous one of the same degree.

    Attributes:
        bcs: The essential conditions, on the mixed space of moment and deflection.

    Note:
        Collective.
    """

    def __init__(
        self,
        mesh: Mesh,
        load: Any,
        *,
        degree: int = 1,
        rigidity: Any = 1,
        poisson_ratio: Any = 0.3,
        supports: str | Mapping[Any, str] = "clamped",
        facet_tags: MeshTags | None = None,
        method: str = "hhj",
    ) -> None:
        with together(communicator(mesh)):
            check_mesh(mesh)
            check_choice(method, ("hhj", "herrmann-miyoshi"), "method")
            check_count(degree, "degree", least=1)
            if degree > HIGHEST_DEGREE:
                raise NotImplementedError(f"degree must be 1, 2 or 3, got {degree}.")
            self._load = coefficient(mesh, load, "load")
            self._material = Material(mesh, rigidity, poisson_ratio)
        self._mesh, self._degree, self._hhj = mesh, int(degree), method == "hhj"
        triangles = Triangles(mesh)
        self._material.cell_means(triangles.cells)
        self._supports = Supports(triangles, supports, facet_tags)

        deflections = basix.ufl.element("Lagrange", "triangle", self._degree)
        if self._hhj:
            moments = basix.ufl.element("HHJ", "triangle", self._degree - 1)
        elif anywhere(mesh.comm, self._supports.hinged | self._supports.guided):
            raise ValueError(
                'method="herrmann-miyoshi" needs every edge of the boundary clamped: use '
                'method="hhj" for simple, guided and free edges.'
            )
        else:
            moments = basix.ufl.element("Lagrange", "triangle", self._degree, shape=(3,))
        self._space = fem.functionspace(mesh, basix.ufl.mixed_element([moments, deflections]))
        mesh.topology.create_connectivity(1, 2)
        dofs = [
            fem.locate_dofs_topological(self._space.sub(k), 1, np.flatnonzero(on).astype(np.int32))
            for k, on in enumerate([self._supports.hinged, self._supports.fixed])
        ]
        zero = fem.Function(self._space, name="zero", dtype=SCALAR)
        self.bcs = [fem.dirichletbc(zero, np.union1d(*dofs))]

    def solve(
        self, petsc_options: Mapping[str, Any] | None = None
    ) -> tuple[fem.Function, fem.Function]:
        """Solve with the present values of all Constants and Functions. Collective.

        Args:
            petsc_options: Options for PETSc's KSP. The default is a direct solver. The matrix is
                symmetric and indefinite.

        Returns:
            The moment and the deflection.
        """
        mesh, triangles = self._mesh, Triangles(self._mesh)
        scale = self._scale(triangles)
        (sigma, u), (tau, v) = ufl.TrialFunctions(self._space), ufl.TestFunctions(self._space)
        if not self._hhj:
            basis = _symmetric_tensors(triangles.frame)
            sigma, tau = (ufl.dot(each, fem.Constant(mesh, basis)) for each in (sigma, tau))

        a = fem.Constant(mesh, scale) * ufl.inner(self._material.curvature(sigma), tau) * ufl.dx
        a += coupling(triangles, (tau, u), (sigma, v))
        # A fixed rule: UFL's own estimate has no limit for loads that are long formulas.
        L = -self._load * v * ufl.dx(degree=2 * self._degree + 4)
        solution = solve_forms(a, L, self.bcs, petsc_options, "plate")

        moment, deflection = (solution.sub(k).collapse() for k in range(2))
        deflection.x.array[:] /= scale
        if not self._hhj:
            moment = _as_tensor(moment, basis)
        moment.name, deflection.name = "moment", "deflection"
        return moment, deflection

    def _scale(self, triangles: Triangles) -> np.float64:
        """A factor for the deflection that makes the matrix's blocks alike in size, in any units.

        Without it, direct solvers find no pivots for a stiff plate.
        """
        rigidity = self._material.cell_means(triangles.cells)[0]
        sizes = rigidity if self._hhj else rigidity / triangles.areas  # HHJ's map has the area
        logarithms, cells = reduce(self._mesh.comm, [np.log(sizes).sum(), len(sizes)])
        return np.exp(logarithms / cells)


def coupling(triangles: Triangles, *pairs: tuple[Any, Any]) -> ufl.Form:
    """The form b_h of eq. 2.4, summed over pairs of a moment and a deflection."""
    mesh, count = triangles.mesh, len(triangles.cells)
    # Each cell integrates over its own three sides. With dS, the mesh would need ghost cells.
    sides = np.indices((count, 3), dtype=np.int32).reshape(2, -1).T.ravel()
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=[(1, sides)], subdomain_id=1)
    n = ufl.FacetNormal(mesh)
    inside = sum(ufl.inner(tau, ufl.grad(ufl.grad(v))) for tau, v in pairs)
    around = sum(ufl.dot(tau * n, n) * ufl.dot(ufl.grad(v), n) for tau, v in pairs)
    return around * ds - inside * ufl.dx(domain=mesh)


def _symmetric_tensors(frame: np.ndarray) -> np.ndarray:
    """A basis of the symmetric tensors of a plane."""
    x, y = frame.T
    return np.array([np.outer(x, x), np.outer(x, y) + np.outer(y, x), np.outer(y, y)])


def _as_tensor(components: fem.Function, basis: np.ndarray) -> fem.Function:
    """The tensor-valued Function that has these components in a basis."""
    source = components.function_space
    element = ("Lagrange", source.ufl_element().degree, basis.shape[1:])
    tensor = fem.Function(fem.functionspace(source.mesh, element), dtype=components.dtype)
    values = components.x.array.reshape(-1, 3)[source.dofmap.list] @ basis.reshape(3, -1)
    tensor.x.array.reshape(-1, basis[0].size)[tensor.function_space.dofmap.list] = values
    return tensor
