"""Split an equation into terms ``flux . grad(v) - load v``, each with its own quadrature rule."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_recovery._base.expressions.symbolic import (
    Expr,
    contains,
    is_affine,
    is_zero,
    substitute,
)
from dolfinx_recovery._base.mesh import reference

EVERYWHERE = ("everywhere", "otherwise", -1)  # DOLFINx reads the tag -1 so, whatever is tagged

NONLINEAR = "The equation is nonlinear in the unknown."
CONVECTION = "The form has a convection term, so it is not symmetric."
SECOND_ORDER = "The form has second derivatives of the unknown."


@dataclass(frozen=True)
class Integrand:
    """``flux . grad(v) - load v`` at the discrete solution, and its derivatives.

    Attributes:
        flux: ``a grad(u)`` and whatever else multiplies ``grad(v)``.
        load: ``f - c u`` in a cell, and ``g - alpha u`` on a facet.
        diffusion: The matrix ``a``.
        reaction: ``c`` in a cell, and ``alpha`` on a facet.
    """

    flux: Expr
    load: Expr
    diffusion: Expr
    reaction: Expr

    @classmethod
    def zero(cls, gdim: int) -> "Integrand":
        """The integrand where no term applies."""
        return cls(ufl.zero(gdim), ufl.zero(), ufl.zero(gdim, gdim), ufl.zero())

    def __add__(self, other: "Integrand") -> "Integrand":
        return Integrand(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def scaled(self, factor: Expr) -> "Integrand":
        """The integrand times a scalar."""
        return Integrand(*(factor * getattr(self, f.name) for f in fields(self)))


@dataclass(frozen=True, eq=False)
class Term:
    """One integral of the residual.

    Attributes:
        on_facets: Whether it is over exterior facets, or else over cells.
        subdomain: The tag that it is confined to, or ``None``.
        tags: The subdomain data that gives the tag its meaning.
        rule: The quadrature rule that FFCx uses for it.
        degree: The degree up to which that rule is known to be exact.
        plain: Whether the flux is ``diffusion grad(u)`` and no more.
        reasons: What in it stands in the way of a guarantee.
    """

    integrand: Integrand
    on_facets: bool
    subdomain: int | None
    tags: Any
    rule: reference.Rule
    degree: int
    plain: bool
    reasons: tuple[str, ...]


def read_terms(
    form: ufl.Form, sign: int, unknown: Expr, solution: fem.Function, affine: bool
) -> Iterator[Term]:
    """The terms of ``sign * form``, with ``solution`` in the place of ``unknown``."""
    form = remove_complex_nodes(apply_derivatives(apply_algebra_lowering(form)))
    pieces = [(integral, tag) for integral in form.integrals() for tag in _subdomains(integral)]
    # FFCx gives one rule to the integrals with the same measure: that of the highest degree.
    degrees: dict[Any, int] = {}
    for integral, tag in pieces:
        degree = int(np.max(estimate_total_polynomial_degree(integral.integrand())))
        degree += 0 if affine else int(np.max(compute_integrand_scaling_factor(integral)[1]))
        degrees[_measure(integral, tag)] = max(degrees.get(_measure(integral, tag), 0), degree)

    cell = solution.function_space.mesh.basix_cell()
    for integral, tag in pieces:
        on_facets = integral.integral_type() == "exterior_facet"
        expression = substitute(sign * integral.integrand(), {unknown: solution})
        integrand, plain, reasons = _split(expression, form.arguments()[0], solution)
        if on_facets and (not is_zero(integrand.flux) or contains(expression, ufl.grad(solution))):
            raise NotImplementedError(
                "a boundary term has a gradient of the unknown or of the test function, as in "
                "Nitsche's method. Impose Dirichlet values with dolfinx.fem.dirichletbc, or use "
                "recovery_estimate, which needs no form."
            )
        entity = reference.facet_type(cell) if on_facets else cell
        rule, degree = _rule(entity, integral.metadata(), degrees[_measure(integral, tag)])
        tags = None if tag is None else tags_of(form, integral)
        yield Term(integrand, on_facets, tag, tags, rule, degree, plain, reasons)


def _split(
    expression: Expr, test: ufl.Argument, solution: fem.Function
) -> tuple[Integrand, bool, tuple[str, ...]]:
    if not contains(expression, test):
        raise ValueError("a term of the equation has no test function: check the forms.")
    if contains(expression, ufl.grad(ufl.grad(test))):
        raise NotImplementedError(
            "the form has second derivatives of the test function. For plates use plate_estimate; "
            "recovery_estimate needs no form."
        )
    trial = ufl.TrialFunction(solution.function_space)
    flux, source = _factors(expression, test)
    change = ufl.zero()
    if contains(expression, solution):
        change = apply_derivatives(ufl.derivative(expression, solution, trial))
    flux_change, source_change = _factors(change, test)
    diffusion, drift = zip(*(_factors(row, trial) for row in flux_change), strict=True)
    velocity, reaction = _factors(source_change, trial)

    found = {
        NONLINEAR: not is_affine(expression, solution),
        CONVECTION: not all(map(is_zero, [*drift, *velocity])),
        SECOND_ORDER: contains(expression, ufl.grad(ufl.grad(solution))),
    }
    if found[NONLINEAR]:
        found[CONVECTION] = False  # the derivative of a(u) grad(u) only looks like it
    reasons = tuple(reason for reason, holds in found.items() if holds)
    plain = not reasons and all(is_zero(_set(part, solution, 0, None)) for part in flux)
    integrand = Integrand(ufl.as_vector(flux), -source, ufl.as_matrix(diffusion), reaction)
    return integrand, plain, reasons


def _factors(expression: Expr, argument: Expr) -> tuple[list[Expr], Expr]:
    """What multiplies each derivative of an argument, and the argument, in a linear expression."""
    axes = range(ufl.grad(argument).ufl_shape[0])
    derivatives = [_set(expression, argument, 0, axis) for axis in axes]
    return derivatives, _set(expression, argument, 1, None)


def _set(expression: Expr, function: Expr, value: int, axis: int | None) -> Expr:
    """Give a function this value, the slope 1 along one axis, and no other derivative."""
    gradient = ufl.grad(function)
    gdim = gradient.ufl_shape[0]
    values = {
        function: ufl.as_ufl(value),
        gradient: ufl.as_vector([int(i == axis) for i in range(gdim)]),
        ufl.grad(gradient): ufl.zero(gdim, gdim),
    }
    return substitute(expression, values)


def _subdomains(integral: ufl.Integral) -> list[int | None]:
    tags = integral.subdomain_id()
    tags = tags if isinstance(tags, tuple) else (tags,)
    return [None if tag in EVERYWHERE else int(tag) for tag in tags]


def _measure(integral: ufl.Integral, tag: int | None) -> tuple:
    return integral.integral_type(), tag, repr(sorted(integral.metadata().items()))


def tags_of(form: ufl.Form, integral: ufl.Integral) -> Any:
    """The subdomain data of an integral, which DOLFINx also takes from others of its kind."""
    for other in (integral, *form.integrals_by_type(integral.integral_type())):
        if other.subdomain_data() is not None:
            return other.subdomain_data()
    raise ValueError(
        f"the form integrates over the tag {integral.subdomain_id()}, but its measure has no "
        "tags: make it with ufl.Measure(..., subdomain_data=tags)."
    )


def _rule(cell: basix.CellType, metadata: dict, estimate: int) -> tuple[reference.Rule, int]:
    scheme, degree = metadata.get("quadrature_rule", "default"), metadata.get("quadrature_degree")
    degree = estimate if degree is None or degree < 0 else degree
    if scheme == "custom":
        points, weights = metadata["quadrature_points"], metadata["quadrature_weights"]
        return reference.Rule(np.asarray(points, float), np.asarray(weights, float)), -1
    if scheme == "vertex":
        points = basix.geometry(cell)
        weights = np.full(len(points), basix.cell.volume(cell) / len(points))
        return reference.Rule(points, weights), 1
    kind = basix.quadrature.string_to_type(scheme)
    return reference.Rule(*basix.make_quadrature(cell, degree, rule=kind)), degree
