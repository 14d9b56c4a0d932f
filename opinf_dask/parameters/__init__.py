"""Parameters, sets of points and coefficient expressions."""
