"""Hard equations of five kinds, solved in every way and compared with mpmath.

    python -m workflows.hard_equations [POINTS] [FIRST_SEED] [plain | horizon | complex]

Each is nearly singular, badly scaled, finely sampled, defective, cheaply controlled or formed by
cancellation. All ways must give the same verdict, and each error must cover the truth. A flagged
point must have no solution, or one that the rounding of its matrices leaves few digits of.
The Lyapunov and Riccati equations are also posed over a horizon, and with complex matrices.
"""

import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from unittest import mock

import mpmath
import numpy as np

import opinf_dask as od
from opinf_dask.common.status import STATUS_OF
from opinf_dask.solvers.batched import inverses
from opinf_dask.solvers.batched.verdict import Inverse
from opinf_dask.solvers.horizons import solve as horizons

KINDS = "Lyapunov", "DiscreteLyapunov", "Riccati", "DiscreteRiccati", "CoupledLyapunov"
FAMILIES = [
    "near-singular",
    "badly-scaled",
    "finely-sampled",
    "defective",
    "companion",
    "weights",
    "cancelling",
]
DIGITS = 100
#: A flagged point is a miss if rounding its matrices moves X by less than this.
DETERMINED = 1e-5

_exact = np.vectorize(lambda x: mpmath.mpf(float(x)), otypes=[object])


def _embedded(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    return np.block([[real, -imag], [imag, real]])


@dataclass(frozen=True)
class Case:
    """An equation whose A is `matrices["A"] + (p² − shift) · drift`, taken at one value of p."""

    kind: str
    family: str
    matrices: dict[str, np.ndarray]
    drift: np.ndarray
    p: float = 1.0
    shift: float = 1.0
    horizon: float | None = None

    @property
    def discrete(self) -> bool:
        return self.kind.startswith("Discrete")

    def problem(self):
        given = dict(self.matrices)
        terms = [{"1": A} for A in given["A"].reshape(-1, *self.drift.shape)]
        for A in terms:
            A[f"p**2 - {self.shift!r}" if self.drift.any() else "p"] = self.drift
        if self.kind == "CoupledLyapunov":
            return od.CoupledLyapunov(A=terms, Q=list(given["Q"]), coupling=given["coupling"])
        return getattr(od, self.kind)(**given | {"A": terms[0]}, horizon=self.horizon)

    def exact_matrices(self, noise: float = 0.0, seed: int = 0) -> dict[str, np.ndarray]:
        """In mpmath's numbers, with each given number moved by about `noise` of itself.

        Complex matrices are embedded in real ones.
        """
        rng, is_complex = np.random.default_rng(seed), np.iscomplexobj(self.drift)

        def moved(name: str, matrix: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(matrix):
                return _embedded(moved(name, matrix.real), moved(name, matrix.imag))
            change = noise * rng.standard_normal(matrix.shape) * (name != "drift")
            change = change + change.mT if name in ("Q", "R", "X0") else change
            return _exact(matrix) * (1 + _exact(change))

        found = {name: moved(name, matrix) for name, matrix in self.matrices.items()}
        p = mpmath.mpf(self.p) * (1 + mpmath.mpf(noise))
        A = found["A"] + (p**2 - self.shift) * moved("drift", self.drift)
        if is_complex and "B" not in found:  # in a rotating frame the embedding is not singular
            I, turn = np.eye(len(self.drift)), mpmath.mpf("0.37")
            i = _exact(_embedded(0 * I, I))
            if self.discrete:
                A = A * mpmath.cos(turn) + i @ A * mpmath.sin(turn)
            else:
                A = A + (i @ found["E"] if "E" in found else i) * turn
        return found | {"A": A}


def draw(seed: int) -> Case:
    """The kinds and families take turns, and all else is random."""
    rng, kind, family = np.random.default_rng(seed), KINDS[seed % 5], FAMILIES[seed // 5 % 7]
    discrete, riccati = kind.startswith("Discrete"), kind.endswith("Riccati")
    n = int(rng.integers(1, 4 if kind == "CoupledLyapunov" else 5)) + 3 * (seed % 23 == 0)
    small, I, m = 10 ** -rng.uniform(1, 16), np.eye(n), int(rng.integers(1, 3))
    A, B, M = (rng.standard_normal(shape) for shape in [(n, n), (n, m), (rng.integers(1, 4), n)])
    U, R, drift, options = np.linalg.qr(rng.standard_normal((n, n))).Q, np.eye(m), 0 * I, {}
    poles = np.linalg.eigvals(A)
    marginal = A / abs(poles).max() if discrete else A - poles.real.max() * I

    def damped(margin: float) -> np.ndarray:
        return marginal * (1 - margin) if discrete else marginal - margin * I

    match family:
        case "near-singular":
            A, M = damped(small * rng.choice([1, 1, -1])), M * small**riccati
        case "finely-sampled":
            h = small**0.75
            A = np.eye(n, k=1) if riccati and rng.random() < 0.5 else A - (poles.real.max() + 1) * I
            A, B = discrete * I + h * A, h * B
        case "defective":
            margin = small ** (1 / (2 * n - 1))
            A = U @ ((discrete - margin) * I + np.eye(n, k=1)) @ U.T
            B = B * small ** (rng.random() / 2)
        case "companion":
            angles = np.pi * (0.5 + (np.arange(n) + 0.5) / n)
            roots = small ** (1 / (n + 1)) * np.exp(1j * angles)
            A = np.eye(n, k=1)
            A[:, 0] = -np.poly(np.exp(roots) if discrete else roots)[1:].real
        case "weights":
            A, M = A if riccati else damped(0.3), M * small ** rng.uniform(-1, 1)
            R = np.diag([small, rng.choice([small, 1.0, -(10 ** rng.uniform(0, 4))])][:m])
        case "cancelling":
            A, drift, p = damped(0.0), -marginal if discrete else -I, rng.uniform(0.5, 2)
            M, options = M * small**riccati, {"p": p, "shift": p * p - small}
        case _:
            A = A if riccati else damped(0.1)
    matrices = {"A": A, "Q": M.T @ M} | ({"B": B, "R": R} if riccati else {})
    if kind == "CoupledLyapunov":
        rates = np.array([[-1.0, 1], [2, -2]]) * 10 ** rng.uniform(-3, 3)
        matrices = {"A": np.stack([A, A * rng.choice([1, 2])]), "coupling": rates}
        matrices["Q"] = np.stack([M.T @ M, I])
    elif rng.random() < 0.3:
        E = I + 0.3 * rng.standard_normal((n, n))
        matrices, drift = matrices | {"A": A @ E, "E": E, "Q": (M @ E).T @ (M @ E)}, drift @ E
    if riccati and rng.random() < 0.2:
        matrices["S"] = M.T @ rng.uniform(-0.3, 0.3, (len(M), m)) @ abs(R) ** 0.5
    if family == "badly-scaled" or rng.random() < 0.2:
        d = 10 ** rng.uniform(-8, 8, (n, 1))
        sides = {"A": d.T / d, "E": d.T / d, "Q": d * d.T, "B": 1 / d, "S": d}
        matrices = {name: matrix * sides.get(name, 1.0) for name, matrix in matrices.items()}
        drift = drift * sides["A"]
    matrices["Q"] = (matrices["Q"] + matrices["Q"].mT) / 2
    return Case(kind, family, matrices, drift, **options)


def _classical(seed: int) -> tuple[Case, np.random.Generator]:
    """The equations of `draw` without the coupled ones, and new random numbers."""
    return draw(seed // 4 * 5 + seed % 4), np.random.default_rng([1, seed])


def draw_horizon(seed: int) -> Case:
    """Over a horizon from 0.01 to 10¹², and half of the time from a large or a small X0."""
    case, rng = _classical(seed)
    T, matrices = 10 ** rng.uniform(-2, rng.choice([2, 6, 12])), dict(case.matrices)
    if rng.random() < 0.5:
        sizes = matrices["Q"].diagonal() ** 0.5 * 10 ** rng.uniform(-4, 4)
        start = rng.standard_normal((rng.integers(1, 4), len(sizes))) * sizes
        matrices["X0"] = start.T @ start
    return replace(case, matrices=matrices, horizon=float(np.ceil(T)) if case.discrete else T)


def draw_complex(seed: int) -> Case:
    """With complex states and inputs, and detuned. Some have λ₁ + λ₂ = 0, or λ₁λ₂ = 1."""
    case, rng = _classical(seed)
    given, n, drift = dict(case.matrices), len(case.drift), case.drift
    E, omega = given.get("E", np.eye(n)), rng.choice([0, 1e-3, 1]) * rng.standard_normal()
    if case.discrete:
        given["A"], drift = given["A"] * np.exp(1j * omega), drift * np.exp(1j * omega)
    else:
        given["A"] = given["A"] + 1j * omega * E
    if "B" not in given and n > 1 and rng.random() < 0.3:
        A = np.triu(rng.standard_normal((n, n)) + 1j * rng.standard_normal((n, n)))
        A[1, 1] = (1 / A[0, 0] if case.discrete else -A[0, 0]) + rng.choice([0, 1e-14, 1e-9])
        units = given["Q"].diagonal() ** 0.5
        given["A"] = A * units / units[:, None] @ E
    x, u = (np.exp(6j * rng.random(size)) for size in (n, len(given.get("R", ()))))
    sides = {"B": (x, u), "S": (x, u), "R": (u, u)}

    def turned(name: str, matrix: np.ndarray) -> np.ndarray:
        left, right = sides.get(name, (x, x))
        matrix = left.conj()[:, None] * matrix * right
        return (matrix + matrix.conj().T) / 2 if name in "QR" else matrix

    matrices = {name: turned(name, matrix) for name, matrix in given.items()}
    return replace(case, matrices=matrices, drift=turned("A", drift))


VARIANTS = {"plain": draw, "horizon": draw_horizon, "complex": draw_complex}


def _divide(K: np.ndarray, b: np.ndarray) -> np.ndarray:
    rows = np.hstack([K, b])
    for j in range(len(K)):
        pivot = j + np.argmax(np.abs(rows[j:, j]))
        rows[[j, pivot]] = rows[[pivot, j]]
        rows[j, j:] /= rows[j, j]
        for i in np.flatnonzero(rows[:, j]):
            if i != j:
                rows[i, j:] -= rows[j, j:] * rows[i, j]
    return rows[:, len(K) :]


def _linear(A, E, discrete: bool, sides: list[np.ndarray], coupling=None) -> list[np.ndarray]:
    """The solutions of a Lyapunov equation, or of coupled ones, for several constant terms."""
    shape, n = sides[0].shape, len(E)
    i, j = np.triu_indices(n)
    K = _exact(np.zeros((sides[0].size // n**2 * len(i),) * 2))
    if coupling is not None:
        K = np.kron(coupling, _exact(np.eye(len(i))))
    for e, F in enumerate(A.reshape(-1, n, n)):
        block = K[e * len(i) : (e + 1) * len(i), e * len(i) : (e + 1) * len(i)]
        for left, right in [(F, F), (-E, E)] if discrete else [(F, E), (E, F)]:
            block += (
                left[i][:, i] * right[j][:, j] + left[j][:, i] * right[i][:, j] * (i != j)[:, None]
            ).T
    packed = _divide(K, -np.column_stack([side[..., i, j].ravel() for side in sides]))
    solutions = [np.empty(shape, object) for _ in sides]
    for X, column in zip(solutions, packed.T, strict=True):
        X[..., i, j] = X[..., j, i] = column.reshape(*shape[:-2], -1)
    return solutions


def _is_definite(P: np.ndarray) -> bool:
    while len(P) and P[0, 0] > 0:
        P = P[1:, 1:] - np.outer(P[1:, 0], P[0, 1:]) / P[0, 0]
    return not len(P)


def _doubled(A, E, B, R, Q, S, discrete: bool) -> np.ndarray:
    """A first solution of a Riccati equation, where the solvers gave none."""
    I, K = _exact(np.eye(len(A))), _divide(R, S.T)
    back, G = _divide(E, I), B @ _divide(R, B.T)
    A, Q = (A - B @ K) @ back, back.T @ (Q - S @ K) @ back
    if not discrete:
        shift = mpmath.mpf("0.37")
        V = _divide(A - I * shift, I)
        W = _divide(A - I * shift + G @ V.T @ Q, I) * (2 * shift)
        A, G, Q = I + W, W @ G @ V.T, W.T @ Q @ V
    for _ in range(90):
        W = _divide(I + G @ Q, I)
        A, G, Q = A @ W @ A, G + A @ W @ G @ A.T, Q + A.T @ Q @ W @ A
        if not 1e-40 < abs(A).max() < 1e200:
            break
    return Q


def _over_horizon(case: Case, given: dict[str, np.ndarray]) -> np.ndarray | None:
    """By composing the maps X ↦ H + FᵀX(I + GX)⁻¹F. None if X escapes or overflows."""
    I, steps = _exact(np.eye(n := len(case.drift))), int(case.horizon or 0)
    F, H, G, X = given["A"], given["Q"], 0 * I, given.get("X0", 0 * I)
    if "B" in given:
        B, R, S = given["B"], given["R"], given.get("S", given["B"] * 0)
        F, H, G = F - B @ _divide(R, S.T), H - S @ _divide(R, S.T), B @ _divide(R, B.T)
    back = _divide(given.get("E", I), I)
    F, H = F @ back, back.T @ H @ back
    if not case.discrete:
        M = mpmath.matrix(np.block([[-F, G], [H, F.T]]).tolist()) * case.horizon
        steps = 2 ** max(0, int(mpmath.log(mpmath.mnorm(M, 1), 2)) + 2)
        flow = np.array(mpmath.expm(M / steps).tolist())
        F = _divide(flow[:n, :n], I)
        G, H = F @ flow[:n, n:], flow[n:, :n] @ F
    may_escape = not case.discrete and "R" in given and given["R"].min() < 0

    def inverse(Y: np.ndarray) -> np.ndarray:
        if may_escape:
            roots = mpmath.eig(mpmath.matrix((I + G @ Y).tolist()), right=False)
            if min(root.real for root in np.ravel(roots[0] if n == 1 else roots)) <= 0:
                raise ZeroDivisionError
        return _divide(I + G @ Y, I)

    while steps:
        if steps % 2:
            X = H + F.T @ X @ inverse(X) @ F
        if steps := steps // 2:
            W = inverse(H)
            F, G, H = F @ W @ F, G + F @ W @ G @ F.T, H + F.T @ H @ W @ F
    return X if abs(X).max() < np.finfo(float).max else None


def truth(case: Case, start: np.ndarray | None, noise: float = 0.0) -> np.ndarray | None:
    """The solution in mpmath's numbers, by Newton's method from `start`. None if there is none."""
    with mpmath.workdps(DIGITS):
        given = case.exact_matrices(noise)
        A, Q, I = given["A"], given["Q"], _exact(np.eye(given["A"].shape[-1]))
        E = given.get("E", I)
        try:
            if case.horizon is not None:
                return _over_horizon(case, given)
            if "B" not in given:
                return _linear(A, E, case.discrete, [Q], given.get("coupling"))[0]
            B, R, S = given["B"], given["R"], given.get("S", given["B"] * 0)
            X = _doubled(A, E, B, R, Q, S, case.discrete) if start is None else _exact(start)
            for _ in range(12):
                weight, right = (R + B.T @ X @ B, A) if case.discrete else (R, E)
                K = _divide(weight, B.T @ X @ right + S.T)
                cost = Q + K.T @ R @ K - S @ K - K.T @ S.T
                previous, (X, P) = X, _linear(A - B @ K, E, case.discrete, [cost, I])
                if np.all(abs(X - previous) <= 1e-14 * abs(X) + 1e-60 * abs(X).max()):
                    return X if _is_definite(P) else None
        except ZeroDivisionError:
            pass
        return None


@contextmanager
def _way(name: str) -> Iterator[None]:
    """Choose a kernel. The fallback has no batched inverses, and the shared steps of a horizon."""

    def useless(equations, squarings=0) -> Inverse:
        return Inverse(lambda C, rough: np.nan * C, *np.zeros((3, len(equations)), bool))

    with ExitStack() as stack:
        kernel = {"OPINF_DASK_KERNEL": "numba" if name == "numba" else "numpy"}
        stack.enter_context(mock.patch.dict(os.environ, kernel))
        for method in ("smith", "modes", "symmetric_modes", "packed") if name == "fallback" else ():
            stack.enter_context(mock.patch.object(inverses, method, useless))
        if name == "fallback":
            stack.enter_context(mock.patch.object(horizons, "_LARGEST_COMPILED", 0))
        yield


def _norm(matrix: np.ndarray) -> float:
    return float(np.hypot.reduce(matrix, axis=None, initial=0))


def outcomes(case: Case) -> dict[str, tuple[int, np.ndarray | None, np.ndarray | None]]:
    """The status, X and error of each way. That of `solve` is one relative error for all of X."""
    problem, found = case.problem(), {}
    real = problem.embedding or problem
    matrices, rounding = real.rounded_at(np.array([[case.p]]))
    for way in ["numpy", "fallback"] + ["numba"] * bool(find_spec("numba")):
        given = matrices, rounding
        if way == "fallback" and case.horizon is not None:  # as matrices that all points share
            given = tuple({k: m.reshape(m.shape[-2:]) for k, m in own.items()} for own in given)
        with _way(way):
            batch = real.solve_stack(given[0], rounding=given[1])
        status = int(batch.status[0])
        found[way] = (status, None, None) if status else (0, batch.X[0], batch.error[0])
    try:
        with _way("numpy"):
            X = problem.solve(p=case.p)
            whole = np.asarray(X)
            whole = whole if real is problem else _embedded(whole.real, whole.imag)
            found["solve"] = 0, whole, np.array(X.error_estimate * _norm(whole))
    except od.SolverError as error:
        found["solve"] = STATUS_OF[error.cause], None, None
    return found


def examine(seed: int, variant: str = "plain") -> tuple[list[str], float | None]:
    """The faults at one point, and the largest ratio of a true error to its estimate."""
    case, faults, worst = VARIANTS[variant](seed), [], 0.0
    found = outcomes(case)
    solved = {way: result[1:] for way, result in found.items() if not result[0]}
    exact = truth(case, next(iter(solved.values()))[0] if solved else None)
    for way, (X, error) in solved.items():
        if exact is None:
            faults.append(f"{way} gives a solution where there is none")
            continue
        with mpmath.workdps(DIGITS):
            wrong = abs(_exact(X) - exact).astype(float)
        wrong = wrong if error.ndim else _norm(wrong)
        # The truth has about 60 digits of its largest entry.
        ratio = float(np.max(wrong / (error + 1e-60 * abs(X).max() + 1e-300)))
        worst = max(worst, ratio)
        if not ratio <= 1:
            faults.append(f"{way} exceeds its error {ratio:.2g} times")
    statuses = {way: result[0] for way, result in found.items()}
    if len(set(statuses.values())) > 1:
        faults.append(f"the verdicts differ: {statuses}")
    elif not solved and exact is not None and _is_determined(case, exact):
        faults.append(f"flagged {statuses['solve']}, although the matrices determine X")
    return [f"seed {seed}, {case.kind}, {case.family}: {fault}" for fault in faults], (
        worst if solved else None
    )


def _is_determined(case: Case, exact: np.ndarray) -> bool:
    """Whether rounding hardly moves X. A game may have a stabilizing X that is not its value."""
    if "R" in case.matrices and case.matrices["R"].diagonal().real.min() < 0:
        return False
    moved = truth(case, None, float(np.finfo(float).eps))
    return moved is not None and abs(moved - exact).max() < DETERMINED * abs(exact).max()


def main(points: int = 3500, first: int = 0, variant: str = "plain") -> int:
    """Print each fault and a summary. Return the number of points with a fault."""
    counts, ratios = Counter[str](), []
    for seed in range(first, first + points):
        faults, ratio = examine(seed, variant)
        for fault in faults:
            print(fault, flush=True)
        counts.update({"with a fault": int(bool(faults)), "flagged": int(ratio is None)})
        ratios += [] if ratio is None else [ratio]
    print(
        f"{points} points, {len(ratios)} solved, "
        + ", ".join(f"{n} {k}" for k, n in counts.items())
    )
    print(
        f"true error over its estimate: median {np.median(ratios):.2g}, largest {max(ratios):.2g}"
    )
    return counts["with a fault"]


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:3]), *sys.argv[3:])))
