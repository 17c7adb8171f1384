"""What a scheme's terms on facets add to the residual of a continuous test function."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_recovery._base.expressions.symbolic import Expr, contains, substitute
from dolfinx_recovery._base.forms.terms import Piece
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.native.jit import compile_form


class FacetWork:
    """The terms with the test function's gradient, such as the symmetric one of Nitsche's method.

    A bound does not rest on them. They only let the patch problems balance. All is collective.

    Args:
        space: The solution's space.
        pieces: The integrals that have that gradient.
        test: The test function in them.
    """

    def __init__(self, space: fem.FunctionSpace, pieces: Sequence[Piece], test: Expr) -> None:
        mesh, element = space.mesh, space.ufl_element()
        if not element.discontinuous:
            space = fem.functionspace(mesh, ("DG", element.degree))
        changes = {test: ufl.zero(), ufl.grad(test): ufl.grad(ufl.TestFunction(space))}
        first = next((piece.tags for piece in pieces if piece.tags is not None), None)
        by_tags = defaultdict(list)  # a form takes one set of them
        for piece in pieces:
            tag = "everywhere" if piece.subdomain is None else piece.subdomain
            metadata = {"quadrature_degree": piece.degree} if piece.degree >= 0 else {}
            measure = ufl.Measure(piece.kind, mesh, tag, metadata, piece.tags)
            key = id(first if piece.tags is None else piece.tags)
            by_tags[key].append(substitute(piece.expression, changes) * measure)
        self._space, self._forms = space, [compile_form(sum(x)) for x in by_tags.values()]

    def loads(self, degree: int) -> np.ndarray:
        """The modes of the load on each owned cell that does as much to a degree's polynomials."""
        dofmap, element = self._space.dofmap, self._space.ufl_element().basix_element
        vector = la.vector(dofmap.index_map, dtype=np.float64)
        for form in self._forms:
            fem.assemble_vector(vector.array, form)
        vector.scatter_reverse(la.InsertMode.add)
        modes = reference.orthonormal(element.cell_type, degree, element.points)
        owned = dofmap.index_map.size_local // element.dim
        return np.nan_to_num(vector.array[dofmap.list[:owned]] @ -modes.T, posinf=0, neginf=0)


def has_slope(piece: Piece, function: Expr) -> bool:
    """Whether an integral has a function's gradient."""
    return contains(piece.expression, ufl.grad(function))
