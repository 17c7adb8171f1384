"""New meshes to a size field: from Gmsh, or from a coarse mesh."""
