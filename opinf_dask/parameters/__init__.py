"""Parameters μ, sets of points, and the coefficients θ(μ) of affine matrices.

A coefficient is an expression (`syntax`, `expressions`), an entry of a look-up table (`lookup`) or
a Python function (`functions`). `sampled` finds the affine terms of a matrix given as a function.
"""
