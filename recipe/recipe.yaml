# Build and test with: rattler-build build --recipe recipe --channel conda-forge
package:
  name: dolfinx-recovery
  version: "0.1.0"

source:
  path: ..

build:
  noarch: python
  number: 0
  script: python -m pip install . --no-deps --no-build-isolation

requirements:
  host:
    - python 3.10.*
    - pip
    - setuptools >=77
  run:
    - python >=3.10
    - cffi
    - fenics-dolfinx >=0.9  # it brings the C compiler that the kernels need too
    - numpy
    - petsc4py

tests:
  - files:
      recipe: [torsion.py]
    script: python torsion.py

about:
  summary: Guaranteed error bounds, superconvergent recovery and adaptivity for DOLFINx
  license: MIT
  license_file: LICENSE
