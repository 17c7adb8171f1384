"""Pose the user's own problem again on each new mesh, and solve it to a tolerance."""
