"""Making reduced equations from snapshots, and judging them by cross-validation."""
