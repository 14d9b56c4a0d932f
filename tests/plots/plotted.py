"""A problem that SciPy can check, and ways to read what a plot shows."""

import functools

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import opinf_dask as od

N = 9
_rng = np.random.default_rng(0)
A1 = -np.diag(np.linspace(1, 4, N)) + 0.15 * _rng.standard_normal((N, N))
A2 = -np.diag(np.linspace(2, 0.2, N)) + np.eye(N, k=1) / 3
M = _rng.standard_normal((2, N))
PARAMETERS = {
    "k": od.Parameter(0.5, 5.0, "log", units="$/h", long_name=r"price in $\bad{"),
    "v": (0.0, 1.0),
}


def exact(k, v):
    return scipy.linalg.solve_continuous_lyapunov((k * A1 + v * A2).T, -M.T @ M)


def stack(snapshots):
    """The exact solutions at the snapshots' points, one a column."""
    return np.array([exact(*row).ravel() for row in snapshots.table]).T


@functools.cache
def problem():
    return od.Lyapunov(A={"k": A1, "v": A2}, M=M, parameters=PARAMETERS)


@functools.cache
def snapshots(count=20, seed=0):
    return od.solve_snapshots(problem(), problem().parameters.sample(count, seed=seed))


@functools.cache
def model(rank=8, **options):
    return od.fit(snapshots(), rank, **{"method": "opinf", "normalize": False} | options)


def drawn(plot, *arguments, **options):
    """The axes of a plot, rendered, since bad text fails only then."""
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    assert plot(*arguments, **options, ax=ax) is ax
    figure.draw_without_rendering()
    return ax


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return np.asarray(found.get_xdata(), float), np.asarray(found.get_ydata(), float)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []
