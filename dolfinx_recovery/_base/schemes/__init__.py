"""Read the problem behind a scheme: facet terms, convection, mixed forms and submeshes."""
