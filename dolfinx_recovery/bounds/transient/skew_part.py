"""The skew part of a form with convection, which the energy norm does not see."""

import math

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.integrals import Integral
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.terms import contract
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function


class SkewPart:
    """``N(z, v)``, the integral of ``velocity . (v grad(z) - z grad(v)) / 2``.

    Attributes:
        z: Its first argument.
    """

    def __init__(self, space: fem.FunctionSpace, velocity: Expr) -> None:
        self.z, self._velocity = real_function(space, "z"), velocity
        self._squares: list[Integral] = []

    def tested(self, v: Expr) -> Expr:
        """Its integrand."""
        return contract(self._velocity, v * ufl.grad(self.z) - self.z * ufl.grad(v)) / 2

    def norms(self, form: WeakForm, capacity: Expr, least: np.ndarray) -> tuple[float, float]:
        """``N(z, v)`` is at most these times the capacity's norm of ``v``, and its energy norm.

        ``least`` is a lower bound of the diffusion on each owned cell. Collective.
        """
        if not self._squares:
            cells, b = np.arange(form.halo.owned, dtype=np.int32), self._velocity
            region = Region(form.cell_map, (), cells, None)
            squares = contract(b, ufl.grad(self.z)) ** 2 / capacity, contract(b, b) * self.z**2
            self._squares = [Integral(form, [(region, x)], form.fallback_degree) for x in squares]
        load, flux = (each.enclose(lambda value: 0.01 * abs(value)) for each in self._squares)
        if load.place or flux.place:
            return math.inf, math.inf
        fluxes = (np.abs(flux.values) + flux.shares) / np.where(least > 0, least, np.inf)
        return math.sqrt(abs(load.value) + load.error) / 2, math.sqrt(total(form.comm, fluxes)) / 2
