"""Convection-diffusion on a 1000 × 1000 grid, over narrower ranges. It needs about 15 GB."""

from collections.abc import Iterator

from workflows.benchmarks.harness import Row, isolated
from workflows.benchmarks.large_models import on_workers

RANGES = {"kappa": (0.5, 1.0), "vx": (0.5, 1.0), "vy": (0.5, 1.0)}


def rows(quick: bool = False) -> Iterator[Row]:
    yield isolated(on_workers, 900 if quick else 10**6, RANGES)
