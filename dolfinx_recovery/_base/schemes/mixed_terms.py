"""Read the integrals of a mixed form as terms of the primal one.

With the flux ``s`` and its test function ``q``, the form must be

    (M s + m) . q + kappa u div(q) + (lambda div(s) + mu u + nu) v

on cells, for constants ``kappa`` and ``lambda``. That says ``kappa grad(u) = M s + m``.
"""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.expressions.symbolic import Expr, substitute, terminals
from dolfinx_recovery._base.forms.terms import Piece, vanishing_of
from dolfinx_recovery._base.forms.validation import INSTEAD
from dolfinx_recovery._base.schemes.generic_point import (
    GenericPoint,
    NotBilinearError,
    box_of,
    vanishes,
    written_as,
)

_UNIFORM = (classes.Constant, classes.ConstantValue, classes.MultiIndex)


class MixedTerms:
    """Making one is collective. The methods raise for what they cannot read, on all ranks alike.

    Attributes:
        tests: What stands for the flux's and the scalar's test function in the integrals.
        unknowns: The same for the unknowns.
        convective: Whether the cells that have been read have convection.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._dim, self._normal = dim, _ = mesh.geometry.dim, ufl.FacetNormal(mesh)
        elements = [basix.ufl.element("DG", mesh.basix_cell(), 1, shape=s) for s in ((dim,), None)]
        spaces = [ufl.FunctionSpace(mesh.ufl_domain(), element) for element in elements]
        self.tests, self.unknowns, self._changes = ([*map(ufl.Coefficient, spaces)] for _ in "abc")
        box = box_of(mesh)
        self._points = [GenericPoint(box, seed, self.tests, self.unknowns) for seed in (0, 1)]
        self._axes = [ufl.as_vector(row) for row in np.eye(dim, dtype=int).tolist()]
        # The rows, and the columns, of the flux, its slopes and the scalar in a table.
        self._flux, self._slopes = slice(1, 1 + dim), slice(1 + dim, 1 + dim + dim**2)
        self._scalar = self._slopes.stop
        self._factors: list[Expr] = []
        self.convective = False

    def law(self, pieces: Sequence[Piece], flux: Expr, scalar: Expr) -> tuple[Expr, Expr]:
        """On some cells, the diffusion, and the gradient that goes with a discrete solution."""
        tables, expressions = self._tables(pieces), [piece.expression for piece in pieces]
        q, slopes, v, trace = self._flux, self._slopes, self._scalar, np.eye(self._dim).ravel()
        kappas, lambdas = tables[:, slopes.start, v], tables[:, v, slopes.start]
        factors = [written_as(self._points, each, expressions) for each in (kappas, lambdas)]
        self._factors = self._factors or factors
        rest = tables[0].copy()
        rest[slopes, v] -= trace * kappas[0]
        rest[v, slopes] -= trace * lambdas[0]
        self.convective |= bool(rest[q, v].any() or rest[v, q].any())
        rest[np.ix_(np.r_[q, v], np.r_[0, q, v])] = 0
        if not (
            vanishes(rest, abs(kappas[0]) + abs(lambdas[0]))
            and np.all(kappas * lambdas * np.linalg.slogdet(tables[:, q, q])[0])
            and all(map(self._is_factor, self._factors, (kappas[0], lambdas[0])))
        ):
            raise NotImplementedError(
                "a mixed form is read if it has, on all cells, a term in dot(flux, q), and the "
                "terms u * div(q) and div(flux) * v with constant factors, and no other "
                f"derivative of those. {INSTEAD}"
            )
        kappa, whole = self._factors[0], sum(expressions)
        rows = [self._part(whole, q=axis, flux=flux, scalar=scalar) for axis in self._axes]
        matrices = kappas[:, None, None] * np.linalg.inv(tables[:, q, q])
        return self._diffusion(matrices, expressions), ufl.as_vector(rows) / kappa

    def load(self, piece: Piece, flux: Expr, scalar: Expr) -> tuple[Expr, Expr]:
        """An integral's part of ``f - c u``, and of ``c``. Only after `law`."""
        one, change = ufl.as_ufl(1), self._change(piece.expression, 1)
        load = self._part(piece.expression, v=one, flux=flux, scalar=scalar)
        return load / self._factors[1], -self._part(change, v=one, change=one) / self._factors[1]

    def prescribed_flux(self, pieces: Sequence[Piece]) -> Expr | None:
        """Where ``bcs`` hold the flux: ``g`` of any term ``(dot(flux, n) - g) v``."""
        row = self._boundary_tables(pieces)[0, 1]
        if not row.any():
            return None
        if not row[1]:
            raise _unread()
        whole, one = sum(piece.expression for piece in pieces), ufl.as_ufl(1)
        factor = self._part(self._change(whole, 0), v=one, change=self._normal)
        return -self._part(whole, v=one) / factor

    def natural(self, pieces: Sequence[Piece], scalar: Expr) -> tuple[Expr, Expr | None]:
        """On other facets: the value of ``u`` and ``None``, or ``g - alpha u`` and ``alpha``."""
        tables, kappa, normal = self._boundary_tables(pieces), self._factors[0], self._normal
        if tables[0, 1].any():
            raise _unread()
        expressions = [piece.expression for piece in pieces]
        whole = sum(expressions, ufl.zero())
        if tables[0, 0, 1]:
            resistance = self._part(self._change(whole, 0), q=normal, change=normal)
            return -(kappa * scalar + self._part(whole, q=normal)) / resistance, kappa / resistance
        wanted = -tables[:, 0, 0] / [point.value(kappa) for point in self._points]
        values = written_as(self._points, wanted, expressions)
        if values is None:
            values = -substitute(self._part(whole, q=normal), {normal: self._axes[0]}) / kappa
        first = self._points[0]
        if not (first.is_data(values) and vanishes(first.value(values) - wanted[0], wanted[0])):
            raise _unread()
        return values, None

    def _tables(self, pieces: Sequence[Piece]) -> np.ndarray:
        """The factors at each point."""
        whole = sum((piece.expression for piece in pieces), ufl.zero())
        try:
            return np.array([point.matrix(whole) for point in self._points])
        except NotBilinearError:
            raise NotImplementedError(
                f"the mixed form is nonlinear, or has second derivatives. {INSTEAD}"
            ) from None

    def _boundary_tables(self, pieces: Sequence[Piece]) -> np.ndarray:
        """At each point, the factors of ``q . n`` and of ``v``, times 1 and times ``flux . n``."""
        found = []
        for point, table in zip(self._points, self._tables(pieces), strict=True):
            rows, columns = np.zeros((2, 2, len(table)))
            rows[0, self._flux] = columns[1, self._flux] = point.normal
            rows[1, self._scalar] = columns[0, 0] = 1
            found.append(rows @ table @ columns.T)
            if not vanishes(table - rows.T @ found[-1] @ columns, np.abs(table).max(axis=0)):
                raise _unread()
        return np.array(found)

    def _is_factor(self, factor: Expr | None, value: float) -> bool:
        if factor is None or not all(isinstance(leaf, _UNIFORM) for leaf in terminals(factor)):
            return False
        return vanishes(self._points[0].value(factor) - value, value)

    def _diffusion(self, matrices: np.ndarray, expressions: list[Expr]) -> Expr:
        """As the user wrote it, if possible: the inverse of an inverse is no polynomial."""
        whole, identity = self._change(sum(expressions), 0), np.eye(self._dim)
        inverse = [[self._part(whole, q=q, change=s) for s in self._axes] for q in self._axes]
        if vanishes(matrices[0] - matrices[0, 0, 0] * identity, matrices[0, 0, 0]):
            scalar = written_as(self._points, matrices[:, 0, 0], expressions)
            scalar = self._factors[0] / inverse[0][0] if scalar is None else scalar
            return scalar * ufl.as_matrix(identity.astype(int).tolist())
        matrix = written_as(self._points, matrices, expressions)
        if matrix is None:
            matrix = self._factors[0] * expand_derivatives(ufl.inv(ufl.as_matrix(inverse)))
        return matrix

    def _change(self, expression: Expr, number: int) -> Expr:
        """The derivative for one of the unknowns."""
        change = ufl.derivative(expression, self.unknowns[number], self._changes[number])
        return expand_derivatives(change)

    def _part(self, expression: Expr, change: Any = None, **values: Expr) -> Expr:
        """The expression for some of ``q``, ``v``, ``flux`` and ``scalar``. All else is zero."""
        named = dict(zip(("q", "v", "flux", "scalar"), (*self.tests, *self.unknowns), strict=True))
        mapping: dict[Expr, Expr] = {}
        for function in (*named.values(), *self._changes):
            mapping |= vanishing_of(function)
        mapping |= {named[name]: value for name, value in values.items()}
        if change is not None:
            mapping[self._changes[not change.ufl_shape]] = change
        return substitute(expression, mapping)


def _unread() -> NotImplementedError:
    return NotImplementedError(
        "a ds term of the mixed form is not read. Those that are read are g * dot(q, n) for a "
        "value of u, dot(flux, n) * dot(q, n) for a Robin condition, and, where bcs hold the "
        f"flux, (dot(flux, n) - g) * v for its exact value. {INSTEAD}"
    )
