"""Models whose coordinates weigh a few modes: Operator Inference and the projections."""
