"""What the Dirichlet conditions mean, and whether a solution fits them. No equation is known."""
