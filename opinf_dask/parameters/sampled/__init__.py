"""Matrices given as Python functions, and the affine terms that samples of them reveal."""
