"""Parametric Lyapunov and Riccati equations by Operator Inference on Dask."""
