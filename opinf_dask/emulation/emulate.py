"""Polynomials that answer for a model, or a problem, in microseconds."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from opinf_dask.clusters.progress import track
from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.common.checks import fraction, one_of, positive_integer
from opinf_dask.common.threads import serial_blas
from opinf_dask.emulation.evaluations import evaluating
from opinf_dask.emulation.refinement import FEWEST, Box, Refinement
from opinf_dask.emulation.regression import regress
from opinf_dask.emulation.samples import Sampler, Samples
from opinf_dask.errors import InputError
from opinf_dask.models.interface import OutputFunctional
from opinf_dask.models.kinds import as_model
from opinf_dask.models.model import Model
from opinf_dask.models.polynomial.model import PolynomialModel, output_hash
from opinf_dask.models.polynomial.pieces import Piece, Tolerance
from opinf_dask.models.polynomial.series import Series
from opinf_dask.models.polynomial.source import width
from opinf_dask.parameters.coefficients import evaluate, factors_of
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics import study
from opinf_dask.statistics.designs import Design
from opinf_dask.storage.stores import StoreLike
from opinf_dask.sweeps.fields import bind_outputs

DEFAULT_EVALUATIONS, FEWEST_EVALUATIONS = 5000, 2 * FEWEST
# A deferred share above this keeps an emulator from being a hundred times faster than its source.
_NOTABLE = 0.01
# The samples of an output of this many entries take 160 MB.
_WIDEST = 2048
# So many coefficients are fitted on the first few points of a scan, and compared on all. One that
# is followed to this share of its size hides nothing.
_MOST_SCANNED, _FITTED, _SCAN, _SMOOTH = 64, 128, 2**15, 1e-4


def emulate(
    source: Model | Problem,
    outputs: object = None,
    tol: float = 1e-3,
    *,
    atol: float | Mapping[str, float] = 0,
    store: StoreLike | None = None,
    max_evaluations: int = DEFAULT_EVALUATIONS,
    progress: bool | None = None,
) -> Model:
    """A model that gives some outputs by piecewise polynomials, and leaves the rest to its source.

    Each polynomial is a sparse Chebyshev series, fitted by least squares and then validated on new
    points. It answers where its own estimated error satisfies ``‖error‖ <= atol + tol * ‖value‖``,
    in the 2-norm of each output's entries. The source answers everywhere else: near flagged
    points, kinks and narrow peaks, outside the ranges, and for other outputs.

    Parameters
    ----------
    source
        From `fit`, `train` or `load_model`. Or a problem with ranges, which is solved exactly.
    outputs
        As for `sweep`. By default, those that the source was trained for.
    tol, atol
        The bound on the polynomials' own error. `atol` is one number, or one for each name.
    store
        A path or URL that keeps the evaluations. Calling again resumes, also with another `tol`.
    max_evaluations
        At how many points the source may be evaluated.
    progress
        Whether to draw a bar. By default it is drawn in a terminal or a notebook.

    Returns
    -------
    Model
        With ``method == "polynomial"``. Its ``NAME_error`` is the source's error plus its own.
        ``evaluations`` counts the points that it took, and ``deferred_share`` is the share of the
        ranges that it leaves to its ``source``, as ``reason`` says in words.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov(A={"k": [[-1.0]]}, Q=[[2.0]], parameters={"k": (1, 4)})
    >>> fast = od.emulate(problem, {"trace": od.outputs.Trace()}, tol=1e-6)
    >>> round(od.sweep(fast, od.points(k=[2.0])).trace.values.item(), 6)
    0.5
    """
    model = as_model(source)
    named, model = study.chosen(model, outputs), model.source
    tol, atol = fraction(tol, "tol"), _by_name(atol, list(named))
    if (budget := positive_integer(max_evaluations, "max_evaluations")) < FEWEST_EVALUATIONS:
        raise InputError(f"max_evaluations must be at least {FEWEST_EVALUATIONS}, not {budget}.")
    if not len(model.parameters.bounds[0]):
        raise InputError("This problem has no parameters to emulate over. Use problem.solve().")
    bound = {name: f for name, f in bind_outputs(model, named).items() if can_emulate(f)}
    if not bound:
        raise InputError(
            f"Neither X itself nor an output of over {_WIDEST:,} entries can be emulated. "
            "Name another output, such as outputs.Trace()."
        )
    widths = [width(functional) for functional in bound.values()]
    tolerance = Tolerance(tol, np.array([atol[name] for name in bound]), widths)
    sampler = Sampler.of(model, list(bound.values()))
    hashes = [output_hash(named[name], model.parameters) for name in bound]
    content = _digest(model.fingerprint, hashes, widths)
    with (
        track("evaluating the source", budget, show=progress) as advance,
        evaluating(sampler, store, content, advance) as evaluations,
        serial_blas(),
    ):
        cube = Refinement(evaluations, tolerance, budget, _suspects(model)).run()
        advance(False, budget - len(evaluations.samples))
    samples, pieces = evaluations.samples, list[Piece]()
    tree = cube.tree(pieces)
    # Only its values tell one function of the user's from another.
    seen = [f"{value:.6g}" for value in samples.values[:, :4].flat] if None in hashes else []
    left = [name for name in named if name not in bound]
    return PolynomialModel(
        method="polynomial",
        reason=_reason(cube, pieces, samples, tol, budget, left),
        lineage=model.lineage,
        problem=model.problem,
        outputs=named,
        history=model.history,
        emulated=model,
        names=list(bound),
        tolerance=tolerance,
        tree=tree,
        pieces=pieces,
        evaluations=len(samples),
        deferred_share=cube.deferred_share,
        content_hash=_digest(content, tol, tolerance.atol.tolist(), budget, tree, seen),
    )


def can_emulate(functional: OutputFunctional) -> bool:
    """Whether an output is neither X itself nor too large."""
    return not functional.is_whole and 0 < width(functional) <= _WIDEST


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _by_name(atol: float | Mapping[str, float], names: list[str]) -> dict[str, float]:
    given = atol if isinstance(atol, Mapping) else dict.fromkeys(names, atol)
    for value in given.values():
        if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise InputError(f"atol must be a number from 0 up, or one by name, not {value!r}.")
    own = {one_of(name, names, "output in atol"): float(value) for name, value in given.items()}
    return dict.fromkeys(names, 0.0) | own


def _suspects(model: Model) -> Array:
    """For each coefficient of the matrices, the point where a polynomial follows it worst.

    Coefficients cost almost nothing to scan, and one may vary on too small a scale for the source's
    samples. Python functions are not scanned, as each point would be a call.
    """
    parameters = model.parameters
    given = [] if model.problem is None else model.problem.coefficients
    scanned = [c for c in given if not any(factor.is_function for factor in factors_of([c]))]
    unit = Design("sobol", len(parameters), _SCAN, 2)(0, _SCAN)
    if not scanned:
        return unit[:, :0]
    values = evaluate(scanned[:_MOST_SCANNED], parameters, parameters.from_unit(unit.T))
    values[~np.isfinite(values)] = 0
    values /= nonzero(np.abs(values).max(axis=1, keepdims=True))
    z, known = 2 * unit - 1, values[:, :_FITTED]
    regression = regress(z[:, :_FITTED], known, _SMOOTH)
    gaps = np.abs(Series(regression.degrees, regression.coefficients(known))(z) - values)
    return unit[:, np.unique(gaps.argmax(axis=1)[gaps.max(axis=1) > _SMOOTH])]


def _reason(
    cube: Box, pieces: list[Piece], samples: Samples, tol: float, budget: int, left: list[str]
) -> str:
    spent = f"{len(samples):,} evaluations"
    if not pieces:
        cause = f"no polynomial could be validated to tol = {tol:g} within {budget:,} evaluations"
        if not samples.good.all():
            cause += f", and {1 - samples.good.mean():.0%} of them are flagged or have no value"
        return f"nothing is gained, as {spent} show: {cause}; 100% is deferred to the source"
    terms = sum(len(piece.polynomial.series.degrees) for piece in pieces)
    told = (
        f"{terms:,} terms in {len(pieces)} box{'es' * (len(pieces) > 1)} meet tol = {tol:g}, from "
        f"{spent}; {100 * cube.deferred_share:.3g}% of the ranges is deferred to the source"
    )
    told += f", which also gives {', '.join(left)}" * bool(left)
    cut_short = len(samples) > budget - 4 * FEWEST and cube.deferred_share > _NOTABLE
    return told + "; the budget is spent, so a larger max_evaluations may defer less" * cut_short
