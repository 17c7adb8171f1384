"""Cut marked cells, carry tags and Functions, and snap new nodes to the true shape."""
