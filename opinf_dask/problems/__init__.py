"""Parameters, coefficient expressions, affine matrices and the equation classes."""
