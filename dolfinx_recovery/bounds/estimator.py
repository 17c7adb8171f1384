"""The guaranteed bound and the equilibrated flux, as users call them."""

import functools
import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.checks import check_choice, check_count, describe
from dolfinx_recovery._base.collective import anywhere, together, warn
from dolfinx_recovery._base.forms.joined_tags import JoinedTags
from dolfinx_recovery._base.forms.validation import check_dirichlet_data
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import cell_space, indicators_from
from dolfinx_recovery._base.scalars import in_real_numbers
from dolfinx_recovery._base.schemes.readers import read_form
from dolfinx_recovery._base.schemes.submeshes import ParentData
from dolfinx_recovery.bounds.upper_bound import Bound
from dolfinx_recovery.estimate import Estimate, relative_to


@in_real_numbers
def guaranteed_estimate(
    equation: ufl.equation.Equation,
    uh: fem.Function | Sequence[fem.Function],
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    space: str = "RT",
    iterations: int | None = None,
    dirichlet_data: Any = None,
    dirichlet_facets: npt.ArrayLike | None = None,
    lower: bool = False,
    entity_maps: Any = None,
) -> Estimate:
    """Bound the energy error of a solution of ``-div(a grad u) + c u = f``, or of elasticity.

    The coefficients, loads and natural boundary conditions are read from the forms, which may be
    those of a DG, Nitsche or mixed method, and may have convection. The bound holds for any ``uh``
    that meets ``bcs``, so it includes the error of an inexact solve. Where it cannot be proven, as
    for a nonlinear equation, or where ``uh`` plainly solves another problem, the result has
    ``guaranteed=False`` and says why.

    Args:
        equation: ``a == L`` or ``F == 0``, with UFL forms that have not been compiled.
        uh: The solution: a scalar Lagrange or DG function of degree ``k`` from 1 to 4, a
            Crouzeix-Raviart function, a displacement of degree 1 to 3, or a mixed solution: the
            Function on the mixed space, or the pair of the flux and ``u``.
        bcs: Its Dirichlet conditions.
        space: The flux's space: ``"RT"`` for ``("RT", k + 1)``, which is the sharpest, or
            ``"BDM"`` for Kim's flux in ``("BDM", k)``. Leave it as it is for a displacement.
        iterations: CG steps of the curl correction. ``None`` goes on until they gain almost
            nothing. The bound holds after any number.
        dirichlet_data: The exact boundary values, as a UFL expression. Without it, the problem
            that is bounded has the boundary values that ``bcs`` hold.
        dirichlet_facets: All Dirichlet facets. Without it, they are read from the dofs of ``bcs``.
            For degree 1 that can leave a doubt, which makes the bound less sharp.
        lower: Whether to find a lower bound too.
        entity_maps: As for `dolfinx.fem.form`, if ``uh`` is on a submesh and the forms have
            Functions or measures of its parent.

    Returns:
        The bound, with its indicators, its parts and the equilibrated flux.

    Raises:
        TypeError: If an argument is the wrong kind of object.
        ValueError: If ``uh`` breaks ``bcs``, data is NaN, a cell is flat, Neumann data is
            unbalanced, or the arguments belong to different meshes.
        NotImplementedError: For other systems, terms on facets that cannot be shown to be
            consistent, complex values or float32.

    Note:
        Collective. The result is the same on any number of ranks, to rounding.
    """
    parent = ParentData(uh, entity_maps)
    form = read_form(JoinedTags(uh).of(parent.of(equation)), uh, bcs, dirichlet_facets)
    bound = Bound(form, *_checked(form, space, iterations, parent.of(dirichlet_data), lower))
    return _estimate(bound, functools.partial(cell_space, form.mesh))


@in_real_numbers
def equilibrate(
    equation: ufl.equation.Equation,
    uh: fem.Function | Sequence[fem.Function],
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    space: str = "RT",
    iterations: int | None = None,
    dirichlet_facets: npt.ArrayLike | None = None,
    entity_maps: Any = None,
) -> fem.Function:
    """Make a flux near ``a grad(uh)`` that is continuous in its normal part and balances the load.

    On each cell ``div(flux) + f - c uh`` is orthogonal to polynomials of degree ``k`` (``k - 1``
    for ``"BDM"``), with the form's own quadrature, and so is the misfit on each natural facet.
    The arguments are those of `guaranteed_estimate`.

    Returns:
        The flux. Its space is the discontinuous variant if the normal flux jumps, which it does
        across interior facets that are held or loaded. For a displacement, it is the projection of
        a symmetric, balanced stress to ``("DG", k, (d, d))``.

    Note:
        Collective.
    """
    equation = JoinedTags(uh).of(ParentData(uh, entity_maps).of(equation))
    form = read_form(equation, uh, bcs, dirichlet_facets)
    _checked(form, space, iterations)
    form.update()
    bound = Bound(form, space, iterations)
    flux = bound.family.balanced_flux()
    if bound.family.diagnosis().matters:  # only a bound shows whether it is most of the error
        bounds = bound.evaluate()
        for reason in set(bound.inspected(bounds).reasons) - set(bounds.reasons):
            warn(reason)
    return flux


@in_real_numbers
class GuaranteedEstimator:
    """`guaranteed_estimate`, set up once for a loop over times or parameters.

    It takes the same arguments. All is collective.
    """

    def __init__(
        self,
        equation: ufl.equation.Equation,
        uh: fem.Function | Sequence[fem.Function],
        bcs: Iterable[fem.DirichletBC] = (),
        *,
        space: str = "RT",
        iterations: int | None = None,
        dirichlet_data: Any = None,
        dirichlet_facets: npt.ArrayLike | None = None,
        lower: bool = False,
        entity_maps: Any = None,
    ) -> None:
        self._parent = parent = ParentData(uh, entity_maps)
        bcs = list(bcs) if isinstance(bcs, Iterable) else bcs
        self._joined_tags = JoinedTags(uh)
        equation = self._joined_tags.of(parent.of(equation))
        self._read = functools.partial(read_form, equation, uh, bcs, dirichlet_facets)
        form = self._read()
        self._options = _checked(form, space, iterations, parent.of(dirichlet_data), lower)
        self._bound, self._nodes = Bound(form, *self._options), _digest(form.mesh)
        self._cell_space = functools.cache(functools.partial(cell_space, form.mesh))

    def estimate(self) -> Estimate:
        """The estimate for the present values of ``uh``, Functions, Constants and mesh nodes."""
        mesh = self._bound.form.mesh
        self._parent.update()
        self._joined_tags.update()
        if anywhere(mesh.comm, (nodes := _digest(mesh)) != self._nodes):
            self._bound, self._nodes = Bound(self._read(), *self._options), nodes
        return _estimate(self._bound, self._cell_space)


def _estimate(bound: Bound, make_space: Callable[[], fem.FunctionSpace]) -> Estimate:
    """The indicators' space is made last, when the bound's work arrays are gone."""
    bound.form.update()
    bounds, size = bound.evaluate(), bound.family.solution_size()
    bounds = bound.inspected(bounds)
    upper, indicators = indicators_from(make_space(), bounds.squares)
    return Estimate(
        total=upper,
        indicators=indicators,
        guaranteed=not bounds.reasons,
        reasons=bounds.reasons,
        parts=bounds.parts,
        flux=bounds.flux,
        lower=None if bounds.lower is None else min(bounds.lower, upper),
        relative=relative_to(size, upper),
        rate=bound.form.degree,
    )


def _digest(mesh: Mesh) -> bytes:
    return hashlib.sha256(mesh.geometry.x.ravel()).digest()


def _checked(
    form: WeakForm, space: Any, iterations: Any, dirichlet_data: Any = None, lower: Any = False
) -> tuple[str, int | None, Any, bool]:
    """The options as `Bound` takes them. Collective."""
    with together(form.comm):
        check_choice(space, ("RT", "BDM"), "space")
        if iterations is not None:
            check_count(iterations, "iterations")
        if not isinstance(lower, bool | np.bool_):
            raise TypeError(f"lower must be True or False, got {describe(lower)}.")
        data = check_dirichlet_data(dirichlet_data, form.solution)
    return space, iterations, data, bool(lower)
