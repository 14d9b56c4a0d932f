"""Uncertainty studies: sampling, statistics, exceedance, sensitivity and extrema."""
