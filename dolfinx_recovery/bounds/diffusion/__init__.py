"""The family of scalar reaction-diffusion equations with Lagrange elements."""
