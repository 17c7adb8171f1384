"""Ready-made problems: UFL forms, and nothing else."""
