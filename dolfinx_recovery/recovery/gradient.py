"""Recovered gradients and Hessians of Lagrange functions."""

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_recovery._base import checks
from dolfinx_recovery._base.collective import together
from dolfinx_recovery.recovery.arguments import HIGHEST_DEGREE, check_family, region_labels
from dolfinx_recovery.recovery.duran import IsoparametricGradient
from dolfinx_recovery.recovery.fit.matrix import assemble_matrix
from dolfinx_recovery.recovery.operators import NodalGradient, Operator, SampledGradient
from dolfinx_recovery.recovery.patches.growth import CellPatches, VertexPatches
from dolfinx_recovery.recovery.patches.nodes import Nodes, Source
from dolfinx_recovery.recovery.patches.reachable_cells import Cover

_DURAN_DEGREES = {"isoparametric": 2, "midpoint": 1}
_METHODS = ("ppr", "spr", "cell_fit", *_DURAN_DEGREES)


def recover_gradient(
    uh: fem.Function, *, method: str = "ppr", regions: MeshTags | None = None
) -> fem.Function:
    """Recover a gradient that is more accurate than ``grad(uh)``, by local fits.

    Args:
        uh: A scalar or vector Lagrange function of degree k, from 1 to 4, real or complex. It
            may be a part of a mixed function, such as ``w.sub(0)``.
        method: ``"ppr"`` (Zhang and Naga) or ``"spr"`` (Zienkiewicz and Zhu), whose results are
            continuous; ``"cell_fit"`` (Horváth and Izsák); or, for P1 on straight triangles,
            ``"isoparametric"`` or ``"midpoint"`` (Durán, Muschietti and Rodríguez).
        regions: Cell tags. No patch crosses the border of a region, and the result is then
            discontinuous. The cells without a tag make one region.

    Returns:
        A Lagrange or DG Function with the shape of ``grad(uh)``. Its degree is k, or 2 for
        ``"isoparametric"``.

    Note:
        Collective. Where the mesh or a region is too small for the fit, its degree is lowered,
        with a warning.
    """
    with together(checks.communicator(uh, regions)):
        checks.check_function(uh, "uh", allow_complex=True)
    space = uh.function_space
    return _Gradient(_checked_cover(space, method, regions), space, method)(uh)


def recover_hessian(uh: fem.Function, *, regions: MeshTags | None = None) -> fem.Function:
    """Recover the second derivatives, by polynomial preserving recovery applied twice.

    Args:
        uh: As for `recover_gradient`.
        regions: As for `recover_gradient`.

    Returns:
        A Function of the degree of ``uh`` and the shape of ``grad(grad(uh))``, symmetric in its
        last two indices. It is continuous unless there are regions.

    Note:
        Collective.
    """
    with together(checks.communicator(uh, regions)):
        checks.check_function(uh, "uh", allow_complex=True)
    cover = _checked_cover(uh.function_space, "ppr", regions)
    gradient = _Gradient(cover, uh.function_space, "ppr")(uh)
    hessian = _Gradient(cover, gradient.function_space, "ppr")(gradient)
    blocks = hessian.x.array.reshape(-1, *hessian.ufl_shape[-2:])
    blocks[:] = (blocks + blocks.swapaxes(1, 2)) / 2
    hessian.name = "recovered_hessian"
    return hessian


class GradientRecovery:
    """`recover_gradient` for many functions of one space, as in a time loop.

    It keeps the patches and the mesh's coordinates: make a new one after moving the mesh.

    Args:
        V: The space of the functions. It may be a part of a mixed space, such as ``W.sub(0)``.
        method: As for `recover_gradient`.
        regions: As for `recover_gradient`.

    Note:
        Making one and calling its methods are collective.
    """

    def __init__(
        self, V: fem.FunctionSpace, *, method: str = "ppr", regions: MeshTags | None = None
    ) -> None:
        with together(checks.communicator(V, regions)):
            if not isinstance(V, fem.FunctionSpace):
                raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, got {checks.describe(V)}.")
            checks.check_mesh(V.mesh)
        self._space, self._gradient = V, _Gradient(_checked_cover(V, method, regions), V, method)
        self._gradient.operator.plan()

    def apply(self, uh: fem.Function) -> fem.Function:
        """The recovered gradient of a function of the space, as a new Function."""
        with together(self._space.mesh.comm):
            checks.check_function(uh, "uh", allow_complex=True)
            if not _same_dofs(uh.function_space, self._space):
                raise ValueError(
                    "uh is not in the space that this GradientRecovery was made for: make one "
                    "for uh.function_space."
                )
        return self._gradient(uh)

    def matrix(self) -> PETSc.Mat:
        """The operator as a new matrix, which the caller must destroy.

        It maps ``uh.x.petsc_vec`` to ``apply(uh).x.petsc_vec``. For a part of a mixed function,
        the former is the vector of the whole.
        """
        gradient = self._gradient
        return assemble_matrix(gradient.operator.rows(), gradient.source, gradient.result)


class _Gradient:
    """One of the methods on one space, whose arguments have been checked."""

    def __init__(self, cover: Cover, space: fem.FunctionSpace, method: str) -> None:
        self.source = Source(cover, space)
        nodes = self.source.nodes
        shape = (*space.ufl_element().reference_value_shape, cover.mesh.geometry.dim)
        degree = _DURAN_DEGREES.get(method, nodes.element.degree)
        self.result = Nodes.for_result(cover, degree, shape, method in ("ppr", "spr"), like=nodes)
        self.operator: Operator
        if method == "spr":
            self.operator = SampledGradient(nodes, self.result)
        elif method in _DURAN_DEGREES:
            self.operator = IsoparametricGradient(nodes, self.result)
        else:
            layout = VertexPatches(cover) if method == "ppr" else CellPatches(cover)
            self.operator = NodalGradient(layout, nodes, self.result.placement)

    def __call__(self, uh: fem.Function) -> fem.Function:
        shares = self.result.cover.in_space(self.operator(self.source.read(uh)))
        return self.result.function(shares, "recovered_gradient")


def _checked_cover(space: fem.FunctionSpace, method: str, regions: MeshTags | None) -> Cover:
    with together(space.mesh.comm):
        checks.check_choice(method, _METHODS, "method")
        _check_space(space)
        labels = region_labels(regions, space.mesh)
    cover, element = Cover(space.mesh, labels), space.ufl_element()
    if method in _DURAN_DEGREES and (
        element.cell_type != basix.CellType.triangle or element.degree > 1 or cover.geometry.curved
    ):
        raise NotImplementedError(
            f"the method {method!r} is defined for degree 1 on straight triangles: use "
            "method='cell_fit' or 'ppr'."
        )
    return cover


def _check_space(space: fem.FunctionSpace) -> None:
    check_family(space, ("P",), "a gradient is recovered from a continuous Lagrange function")
    element = space.ufl_element()
    nodal = element.basix_element.interpolation_is_identity
    if (
        not nodal
        or element.degree > HIGHEST_DEGREE
        or len(element.reference_value_shape) > 1
        or element.is_symmetric
    ):
        raise NotImplementedError(
            f"a gradient is recovered from scalars and vectors of degree 1 to {HIGHEST_DEGREE} "
            f"whose dofs are point values, not from {element}: use recover_field(ufl.grad(uh))."
        )


def _same_dofs(one: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    if one is other:
        return True
    alike = one.mesh is other.mesh and one.ufl_element() == other.ufl_element()
    return alike and np.array_equal(one.dofmap.list, other.dofmap.list)
