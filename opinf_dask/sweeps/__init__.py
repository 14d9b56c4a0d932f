"""Sweeps, outputs, statistics, sensitivity, plots and the report."""
