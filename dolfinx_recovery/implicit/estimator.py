"""The implicit estimator, as users call it."""

from collections.abc import Iterable

import ufl
from dolfinx import fem

from dolfinx_recovery._base.checks import check_choice
from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.forms.coefficients import Coefficients
from dolfinx_recovery._base.forms.load_balance import Balance
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import cell_space, indicators_from
from dolfinx_recovery._base.scalars import in_real_numbers
from dolfinx_recovery.estimate import Estimate, relative_to
from dolfinx_recovery.implicit.algebraic import warn_if_algebraic
from dolfinx_recovery.implicit.local_problems import solve_local_problems
from dolfinx_recovery.implicit.neumann_data import BOUNDARY_DATA, neumann_data

NO_BOUND = "The local problems take approximate boundary data, so the estimate may be too small."


@in_real_numbers
def implicit_estimate(
    equation: ufl.equation.Equation,
    uh: fem.Function,
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    boundary_data: str = "fit",
) -> Estimate:
    """Estimate the error ``u - uh`` as a function, for ``-div(a grad u) + c u = f``.

    The error's equation is solved on each cell, in polynomials of degree ``k + 1``, with Neumann
    data from a recovered flux (Horváth and Izsák). Where reaction is too weak to fix the error's
    level on a cell, the result has the mean zero there.

    Args:
        equation: ``a == L`` or ``F == 0``, with UFL forms that have not been compiled.
        uh: The solution: a scalar Lagrange function of degree ``k`` from 1 to 4.
        bcs: Its Dirichlet conditions.
        boundary_data: Where the flux between cells comes from. ``"fit"`` is a least-squares fit
            of degree ``k + 1`` on the cell and its neighbours, ``"facet_average"`` the mean of
            the two sides, and ``"gradient_average"`` the mean of the gradients at each node.

    Returns:
        The estimate, which is never guaranteed. Its ``error`` is a DG Function of degree
        ``k + 1``, and its indicators are that function's energy norms.

    Raises:
        TypeError: If an argument is the wrong kind of object.
        ValueError: If ``uh`` breaks ``bcs``, data is NaN, a cell is flat, Neumann data is
            unbalanced, or the arguments belong to different meshes.
        NotImplementedError: For systems, DG or Nitsche terms, imaginary parts and float32 scalars.

    Note:
        Collective. The result is the same on any number of ranks, to rounding. It leaves out the
        error of an inexact solve, and warns if that is half as large or more.
    """
    form = WeakForm(equation, uh, bcs)
    with together(form.comm):
        check_choice(boundary_data, BOUNDARY_DATA, "boundary_data")
    form.update()
    cells = Coefficients(form).measure()
    local = solve_local_problems(form, cells, neumann_data(form, cells, boundary_data))
    Balance(form, cells)  # the local problems are solvable even where the whole one is not
    total, indicators = indicators_from(cell_space(form.mesh), local.squares)
    warn_if_algebraic(form, cells, local.residuals, total)
    return Estimate(
        total=total,
        indicators=indicators,
        reasons=(NO_BOUND, *cells.reasons),
        error=local.error,
        relative=relative_to(form.gradient_norm(), total),
        rate=form.degree,
    )
