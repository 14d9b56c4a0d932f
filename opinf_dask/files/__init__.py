"""Matrices and parameter tables from the files that other programs write, and results for them."""
