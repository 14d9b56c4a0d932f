"""The couplings between states as a graph, on which a change of units is a potential.

All sizes are logarithms. Giving state i the unit exp(tᵢ) adds tᵢ − tⱼ to the edge from i to j.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import cg

from opinf_dask.common.arrays import Array, Indices, Mask, Matrix

#: Neighbours whose units differ by less than this are left as they are. Empirical.
MILD = np.log(4.0)
#: Units that span less than this are not worth changing. Empirical.
REASONABLE = np.log(64.0)
#: The squares of the factors must stay within the range of double precision.
FARTHEST = 340.0
#: Conjugate gradient steps. Each spreads a misfit by one edge, and costs one product with A.
SMOOTHING_STEPS = 200


@dataclass(frozen=True)
class Graph:
    """Edges sorted by tail and then by head, and the diagonal, which is −∞ where it is zero."""

    tails: Indices
    heads: Indices
    sizes: Array
    diagonal: Array

    @classmethod
    def of(cls, magnitudes: Matrix) -> "Graph":
        matrix = sp.csr_array(magnitudes)
        matrix.sum_duplicates()
        entries = matrix.tocoo()
        kept = (entries.row != entries.col) & (entries.data > 0)
        tails, heads = (index[kept].astype(np.intp) for index in entries.coords)
        return cls(tails, heads, np.log(entries.data[kept]), np.log(matrix.diagonal()))

    @property
    def n(self) -> int:
        return len(self.diagonal)

    @cached_property
    def opposite(self) -> Array:
        """The size of the edge that runs against each edge, or −∞."""
        keys, wanted = self.tails * self.n + self.heads, self.heads * self.n + self.tails
        # The search is many times faster in order, which transposing gives.
        found = np.arange(len(keys))
        order = self.matrix(found).tocsc().data
        found[order] = np.minimum(np.searchsorted(keys, wanted[order]), len(keys) - 1)
        return np.where(keys[found] == wanted, self.sizes[found], -np.inf)

    def only(self, kept: Mask) -> "Graph":
        return Graph(self.tails[kept], self.heads[kept], self.sizes[kept], self.diagonal)

    def steps(self, units: Array) -> Array:
        """By how much the unit rises along each edge."""
        return units[self.heads] - units[self.tails]

    def among(self, states: Mask) -> "Graph":
        """The graph of these states alone."""
        number, kept = np.cumsum(states) - 1, self.only(states[self.tails] & states[self.heads])
        return Graph(number[kept.tails], number[kept.heads], kept.sizes, self.diagonal[states])

    def gains(self, rates: Array) -> Array:
        """The standard deviation that each edge gives its head, over that of its tail."""
        driven = rates[self.heads]
        return self.sizes - (driven + np.maximum(driven, rates[self.tails])) / 2

    def matrix(self, values: Array | None = None) -> Matrix:
        starts = np.append(0, np.cumsum(np.bincount(self.tails, minlength=self.n)))
        values = np.ones(len(self.tails)) if values is None else values
        indices = self.heads.astype(np.int32), starts.astype(np.int32)
        return sp.csr_array((values, *indices), shape=(self.n, self.n))

    def components(self, connection: str) -> Indices:
        return csgraph.connected_components(self.matrix(), connection=connection)[1]

    def at_either_end(self, values: Array) -> Array:
        """For each state, the largest of its diagonal entry and the values on its edges."""
        largest = self.diagonal.copy()
        np.maximum.at(largest, self.tails, values)
        np.maximum.at(largest, self.heads, values)
        return largest

    def potential(self, steps: Array, weights: Array) -> Array:
        """Units that rise by `steps` along the edges: exactly if they can, else in least squares.

        A spanning forest of the heaviest edges gives the exact answer where there is one, and a
        bounded number of conjugate gradient steps spreads out what it misses.
        """
        units = self._along_forest(steps, weights)
        missed = steps - self.steps(units)
        if np.abs(missed).max(initial=0) < 1e-9:
            return units
        ties = self.matrix(weights)
        ties = ties + ties.T
        degrees = np.maximum(ties.sum(axis=1), 1e-300)
        pull = np.bincount(self.heads, weights * missed, self.n)
        pull -= np.bincount(self.tails, weights * missed, self.n)
        laplacian = sp.diags_array(degrees * (1 + 1e-10)) - ties
        jacobi = sp.diags_array(1 / degrees)
        return units + cg(laplacian, pull, rtol=1e-4, maxiter=SMOOTHING_STEPS, M=jacobi)[0]

    def _along_forest(self, steps: Array, weights: Array) -> Array:
        n = self.n
        if not len(steps):
            return np.zeros(n)
        forest = csgraph.minimum_spanning_tree(self.matrix(1 / weights)).tocoo()
        # One more node holds a root of each tree, so that one search orders them all.
        roots = np.unique(self.components("weak"), return_index=True)[1]
        tails, heads = np.append(forest.row, np.full(len(roots), n)), np.append(forest.col, roots)
        joined = _sparse(np.ones(len(tails)), tails, heads, n + 1)
        parents = csgraph.breadth_first_order(joined, n, directed=False)[1].astype(np.intp)
        parents[n] = n
        tails, heads = forest.row.astype(np.intp), forest.col.astype(np.intp)
        rises = steps[np.searchsorted(self.tails * n + self.heads, tails * n + heads)]
        down = parents[heads] == tails
        # Rounding adds up along a path, and would show as a loss of symmetry.
        units = np.zeros(n + 1, np.longdouble)
        units[np.where(down, heads, tails)] = np.where(down, rises, -rises)
        while np.any(parents != n):
            units, parents = units + units[parents], parents[parents]
        return units[:n].astype(np.float64)


def longest_paths(tails: Indices, heads: Indices, gains: Array, seeds: Array) -> Array:
    """For each node, the most that a seed and the gains on a path from it add up to, or −∞.

    A gain that lies on a cycle counts as zero at most.
    """
    n, seeded = len(seeds), np.flatnonzero(np.isfinite(seeds))
    if not len(seeded):
        return seeds
    pattern = _sparse(np.ones(len(tails)), tails, heads, n)
    labels = csgraph.connected_components(pattern, connection="strong")[1]
    # Components are numbered in topological order, so a steep enough slope along the numbers
    # makes every cost positive, as Dijkstra's algorithm needs.
    height = labels * gains.max(initial=0) * np.sign(np.sum(labels[heads] - labels[tails]))
    costs = np.maximum(height[heads] - height[tails] - gains, 0)
    entry = height[seeded] - seeds[seeded]
    tails, heads = np.append(tails, np.full(len(seeded), n)), np.append(heads, seeded)
    joined = _sparse(np.append(costs, entry - entry.min()), tails, heads, n + 1)
    return height - entry.min() - csgraph.dijkstra(joined, indices=n)[:n]


def largest_by(labels: Indices, values: Array) -> Array:
    """For each node, the largest value among those that share its label."""
    largest = np.full(labels.max() + 1, -np.inf)
    np.maximum.at(largest, labels, values)
    return largest[labels]


def spread(values: Array) -> float:
    """The range of the finite values."""
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if len(finite) else 0.0


def _sparse(values: Array, tails: Array, heads: Array, n: int) -> Matrix:
    return sp.csr_array((values, (tails.astype(np.int32), heads.astype(np.int32))), shape=(n, n))
