"""The family of DG, Crouzeix-Raviart, Nitsche's and mixed methods, and of convection."""
