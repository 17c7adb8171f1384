"""The raw field: its values in the cells, and where it truly jumps."""
