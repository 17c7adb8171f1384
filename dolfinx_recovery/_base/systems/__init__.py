"""Any equation as a residual in its fields, with no look at what its terms mean."""
