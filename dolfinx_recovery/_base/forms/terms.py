"""Split an equation into terms ``flux . grad(v) - load v``, each with its own quadrature rule."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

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
from dolfinx_recovery._base.expressions.tensors import (
    entries,
    in_components,
    linear_factors,
    tensor,
)
from dolfinx_recovery._base.mesh import reference

EVERYWHERE = ("everywhere", "otherwise", -1)  # DOLFINx reads the tag -1 so, whatever is tagged

NONLINEAR = "The equation is nonlinear in the unknown."
CONVECTION = "The form has a convection term, so it is not symmetric."
SECOND_ORDER = "The form has second derivatives of the unknown."


@dataclass(frozen=True)
class Integrand:
    """``flux . grad(v) - load v`` at the discrete solution, and its derivatives.

    For a vector unknown, each has one more axis for each of ``v`` and ``u`` that it multiplies: the
    flux is the stress, and the diffusion is the stiffness.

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
    def zero(cls, gdim: int, shape: tuple[int, ...] = ()) -> "Integrand":
        """The integrand where no term applies, for an unknown of some shape."""
        slope = (*shape, gdim)
        return cls(*(ufl.zero(*axes) for axes in (slope, shape, 2 * slope, 2 * shape)))

    def __add__(self, other: "Integrand") -> "Integrand":
        pairs = [(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)]
        if not self.load.ufl_shape:
            return Integrand(*(first + second for first, second in pairs))
        return Integrand(*(tensor(entries(first) + entries(second)) for first, second in pairs))

    def scaled(self, factor: Expr) -> "Integrand":
        """The integrand times a scalar."""
        parts = [getattr(self, f.name) for f in fields(self)]
        if not self.load.ufl_shape:
            return Integrand(*(factor * part for part in parts))
        return Integrand(*(tensor(entries(part) * entries(factor)) for part in parts))

    def replaced(self, changes: dict[Expr, Expr]) -> "Integrand":
        """The integrand with some nodes replaced."""
        return Integrand(*(substitute(getattr(self, f.name), changes) for f in fields(self)))

    def row(self, i: int) -> "Integrand":
        """The scalar integrand of one component's equation, as a function of that component."""
        flux, load, diffusion, reaction = (entries(getattr(self, f.name)) for f in fields(self))
        return Integrand(tensor(flux[i]), load[i], tensor(diffusion[i, :, i]), reaction[i, i])

    def tested(self, v: Expr) -> Expr:
        """The integrand of the residual at a test function."""
        return contract(self.flux, ufl.grad(v)) - contract(self.load, v)

    def energy(self, w: Expr) -> Expr:
        """The integrand of a function's squared energy norm."""
        flux, reaction = self.change(w)
        return contract(flux, ufl.grad(w)) + contract(reaction, w)

    def change(self, w: Expr) -> tuple[Expr, Expr]:
        """What ``w``, added to the solution, adds to the flux and takes from the load."""
        if not w.ufl_shape:
            return self.diffusion * ufl.grad(w), self.reaction * w
        slopes, values = entries(ufl.grad(w)), entries(w)
        flux = np.sum(entries(self.diffusion) * slopes, axis=(2, 3))
        return tensor(flux), tensor(np.sum(entries(self.reaction) * values, axis=1))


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
        sides: The facets of each owned cell that it is on, if no measure says so.
    """

    integrand: Integrand
    on_facets: bool
    subdomain: int | None
    tags: Any
    rule: reference.Rule
    degree: int
    plain: bool
    reasons: tuple[str, ...]
    sides: np.ndarray | None = None


class Piece(NamedTuple):
    """One of the user's integrals, on one tag. The attributes are as for `Term`.

    Attributes:
        expression: The integrand with its sign in the residual, in indices and gradients.
        kind: UFL's type of integral.
    """

    expression: Expr
    kind: str
    subdomain: int | None
    tags: Any
    rule: reference.Rule
    degree: int

    def term(self, integrand: Integrand, plain: bool = False, reasons: tuple = ()) -> Term:
        """A term with this measure."""
        return Term(integrand, self.kind != "cell", *self[2:], plain, reasons)


def contract(first: Expr, second: Expr) -> Expr:
    """The sum over all components, without the conjugate that ``ufl.inner`` takes."""
    axes = ufl.indices(len(first.ufl_shape))
    return first[axes] * second[axes] if axes else first * second


def read_terms(
    form: ufl.Form, sign: int, unknown: Expr, solution: fem.Function, affine: bool
) -> Iterator[Term]:
    """The terms of ``sign * form``, with ``solution`` in the place of ``unknown``."""
    cell = solution.function_space.mesh.basix_cell()
    for piece in pieces_of(form, sign, cell, affine):
        expression = substitute(piece.expression, {unknown: solution})
        term = term_of(piece._replace(expression=expression), form.arguments()[0], solution)
        if term.on_facets and (
            not is_zero(term.integrand.flux) or contains(expression, ufl.grad(solution))
        ):
            raise NotImplementedError(
                "a boundary term has a gradient of the unknown or of the test function, as in "
                "Nitsche's method, which only guaranteed_estimate reads, for a scalar. Impose "
                "Dirichlet values with dolfinx.fem.dirichletbc, or use recovery_estimate, which "
                "needs no form."
            )
        yield term


def term_of(piece: Piece, test: Expr, solution: fem.Function) -> Term:
    """That of a piece that is written in ``solution``."""
    return piece.term(*_split(piece.expression, test, solution))


def pieces_of(
    form: ufl.Form, sign: int, cell: basix.CellType, affine: bool, changes: dict | None = None
) -> Iterator[Piece]:
    """The integrals of ``sign * form``, with any ``changes`` of its functions."""
    form = remove_complex_nodes(apply_derivatives(apply_algebra_lowering(form)))
    pieces = [(integral, tag) for integral in form.integrals() for tag in subdomains_of(integral)]
    # FFCx gives one rule to the integrals with the same measure: that of the highest degree.
    degrees: dict[Any, int] = {}
    for integral, tag in pieces:
        degree = int(np.max(estimate_total_polynomial_degree(integral.integrand())))
        degree += 0 if affine else int(np.max(compute_integrand_scaling_factor(integral)[1]))
        degrees[_measure(integral, tag)] = max(degrees.get(_measure(integral, tag), 0), degree)

    for integral, tag in pieces:
        kind, tags = integral.integral_type(), None if tag is None else tags_of(form, integral)
        entity = cell if kind == "cell" else reference.facet_type(cell)
        rule, degree = _rule(entity, integral.metadata(), degrees[_measure(integral, tag)])
        expression = integral.integrand()
        if changes:
            expression = apply_derivatives(ufl.replace(expression, changes))
        yield Piece(sign * expression, kind, tag, tags, rule, degree)


def velocities(integrand: Integrand, solution: fem.Function) -> tuple[Expr, Expr]:
    """``b`` and ``d`` of a scalar's terms ``dot(b, grad(u)) v + u dot(d, grad(v))``."""
    trial = ufl.TrialFunction(solution.function_space)
    velocity = _factors(_change(entries(-integrand.load), solution, trial), trial)[0]
    drift = _factors(_change(entries(integrand.flux), solution, trial), trial)[1]
    return tensor(velocity), tensor(drift)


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
    if test.ufl_shape:  # with fixed indices, what a component does not take part in drops out
        expression = in_components(expression)
    flux, source = _factors(entries(expression), test)
    affine = is_affine(expression, solution)
    (diffusion, drift), (velocity, reaction) = (
        _factors(part, solution)
        if affine and test.ufl_shape
        else _factors(_change(part, solution, trial), trial)
        for part in (flux, source)
    )

    found = {
        NONLINEAR: not affine,
        CONVECTION: not all(map(is_zero, [*drift.flat, *velocity.flat])),
        SECOND_ORDER: contains(expression, ufl.grad(ufl.grad(solution))),
    }
    if found[NONLINEAR]:
        found[CONVECTION] = False  # the derivative of a(u) grad(u) only looks like it
    reasons = tuple(reason for reason, holds in found.items() if holds)
    plain = not reasons and all(is_zero(substitute(x, vanishing_of(solution))) for x in flux.flat)
    integrand = Integrand(tensor(flux), tensor(-source), tensor(diffusion), tensor(reaction))
    return integrand, plain, reasons


def _change(scalars: np.ndarray, solution: fem.Function, trial: Expr) -> np.ndarray:
    """The derivative of each of some scalars."""
    changes = np.full(scalars.shape, None)
    for index, scalar in np.ndenumerate(scalars):
        change = ufl.zero()
        if contains(scalar, solution):
            change = apply_derivatives(ufl.derivative(scalar, solution, trial))
        changes[index] = in_components(change) if trial.ufl_shape else change
    return changes


def _factors(scalars: np.ndarray, argument: Expr) -> tuple[np.ndarray, np.ndarray]:
    """What multiplies each derivative of an argument, and each value, in some linear scalars."""
    if argument.ufl_shape:
        slopes, values = entries(ufl.grad(argument)), entries(argument)
        return linear_factors(scalars, slopes), linear_factors(scalars, values)
    found, vanishing = [], vanishing_of(argument)
    for part in (ufl.grad(argument), argument):
        factors = np.full((*scalars.shape, *part.ufl_shape), None)
        for index in np.ndindex(part.ufl_shape):
            slope = np.eye(part.ufl_shape[0], dtype=int)[index].tolist() if index else None
            unit = {part: ufl.as_vector(slope) if index else ufl.as_ufl(1)}
            for place, scalar in np.ndenumerate(scalars):
                factors[place + index] = substitute(scalar, vanishing | unit)
        found.append(factors)
    return found[0], found[1]


def vanishing_of(function: Expr) -> dict[Expr, Expr]:
    """The substitution that makes a function and its derivatives zero."""
    gradient = ufl.grad(function)
    return {part: ufl.zero(*part.ufl_shape) for part in (function, gradient, ufl.grad(gradient))}


def subdomains_of(integral: ufl.Integral) -> list[int | None]:
    """The tags that an integral is confined to, with ``None`` for everywhere."""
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
