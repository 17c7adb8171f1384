"""Marking, refinement that carries tags and Functions, and the loop that solves to a tolerance."""

from dolfinx_recovery.adaptivity.loop import Adaptation, adapt
from dolfinx_recovery.adaptivity.marking import mark
from dolfinx_recovery.adaptivity.posing.to_tolerance import solve_to_tolerance
from dolfinx_recovery.adaptivity.refining.refinement import Refinement, refine
from dolfinx_recovery.adaptivity.remeshing.remesher import remesh

__all__ = ["Adaptation", "Refinement", "adapt", "mark", "refine", "remesh", "solve_to_tolerance"]
