"""Full-order solvers on plain arrays."""
