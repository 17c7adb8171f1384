"""Have FFCx compile the package's own forms and expressions, in exact arithmetic."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit

from dolfinx_recovery._base.compat import domains_of, unwrapped, with_tags_on_all
from dolfinx_recovery._base.native.compiler import cache_folder
from dolfinx_recovery._base.native.flags import STRICT, harmless, harmless_environment


def compile_form(form: ufl.Form, dtype: type = np.float64, **arguments: Any) -> fem.Form:
    """`dolfinx.fem.form`, which gets any further arguments. Collective."""
    leaves = [*form.arguments(), *form.coefficients()] if isinstance(form, ufl.Form) else []
    meshes = [leaf.ufl_function_space().mesh for leaf in leaves]
    if len({id(unwrapped(mesh)) for mesh in meshes}) > len({mesh.ufl_domain() for mesh in meshes}):
        raise ValueError(
            "a form has Functions of different meshes, which were made from one ufl.Mesh: "
            "interpolate everything onto one."
        )
    with harmless_environment(), domains_of(meshes):
        return fem.form(with_tags_on_all(form), **arguments, **_options(dtype))


def compile_expression(
    expression: Any, points: np.ndarray, comm: MPI.Comm, dtype: type = np.float64
) -> fem.Expression:
    """`dolfinx.fem.Expression` at some points of the reference cell. Collective."""
    with harmless_environment():
        return fem.Expression(expression, points, comm=comm, **_options(dtype))


def _options(dtype: type) -> dict[str, Any]:
    # These flags are in FFCx's cache key, so we never load what a user's call has compiled.
    flags = [*harmless(jit.get_options()["cffi_extra_compile_args"]), *STRICT]
    return {
        "dtype": dtype,
        # By default FFCx rounds table entries that are within 1e-6 of -1, 0 or 1.
        "form_compiler_options": {"table_rtol": 1e-14, "table_atol": 1e-14},
        "jit_options": {"cache_dir": cache_folder(), "cffi_extra_compile_args": flags},
    }
