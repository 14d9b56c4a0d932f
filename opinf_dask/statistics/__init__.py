"""Uncertainty propagation, exceedance probabilities, Sobol indices and extrema.

Workers draw blocks of points (`sampling`), evaluate them and reduce them to `summaries` of bounded
size, which are merged in a fixed order (`folding`). No sample is stored.
"""
