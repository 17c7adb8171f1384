"""The cells that a fit may use: patches, their nodes, and the seams and rims that they meet."""
