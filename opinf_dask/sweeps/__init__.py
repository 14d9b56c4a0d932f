"""Mapping outputs over points."""
