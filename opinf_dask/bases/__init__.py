"""Tall-skinny QR, and the POD, greedy and randomized bases built on it."""
