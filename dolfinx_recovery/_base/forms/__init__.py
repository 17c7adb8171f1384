"""The form reader: what the user's UFL forms and boundary conditions say about the problem."""
