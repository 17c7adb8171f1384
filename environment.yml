# DOLFINx as its makers build it, with what the demos and the tests need.
name: dolfinx-recovery
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - python=3.12
  - c-compiler
  - cffi
  - matplotlib-base
  - meshio
  - pip
  - pytest
  - pytest-xdist
  - python-gmsh
  - scipy
