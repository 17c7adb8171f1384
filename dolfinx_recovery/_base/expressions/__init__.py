"""Evaluate common UFL expressions with vector instructions, one cell a lane.

FFCx evaluates one cell at a time, so a load with a sine in it costs as much as the whole assembly
that the estimate is measured against; and it compiles each expression. `Sampler` leaves to FFCx
all that these programs do not cover.
"""
