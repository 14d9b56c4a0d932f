"""Reduced operators: their inference or projection, online solves, estimates and storage."""
