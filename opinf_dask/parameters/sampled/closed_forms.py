"""Closed forms for the coefficients of a function that is affine in them, such as k/m."""

from __future__ import annotations

import itertools
import math

import numpy as np

from opinf_dask.common.arrays import Array, Indices, nonzero
from opinf_dask.parameters.coefficients import Coefficient, evaluate
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.sampled.interpolation import EXACT, Interpolation
from opinf_dask.parameters.sampled.samples import Samples, entries_at
from opinf_dask.parameters.splitting import split

#: How an entry may depend on one parameter, the likeliest first.
_POWERS = ("{}", "1/{}", "{}**2", "1/{}**2", "{}**3", "sqrt({})", "1/sqrt({})", "{}**4", "1/{}**3")
_FORMS = (*_POWERS, "sin({})", "cos({})", "exp({})", "exp(-{})", "log({})")
_ALONG_A_LINE = 12  # samples: over twice the five unknowns of a fit along one parameter
_MOST_CANDIDATES = 256  # products that are tried, each of which costs calls of the function


def closed_form(found: Interpolation) -> tuple[Samples, list[Coefficient], Array] | None:
    """Coefficients, and for each a row of entries, that give the function to rounding."""
    samples = found.samples
    forms = [_forms_along(samples, found.places, i) for i in range(len(samples.source.domain))]
    if any(own is None for own in forms):
        return None
    used, products = [own for own in forms if own], ["1"]
    for order in range(1, len(used) + 1):
        if math.comb(len(used), order) > _MOST_CANDIDATES:
            return None
        for group in itertools.combinations(used, order):
            products += ["*".join(factors) for factors in itertools.product(*group)]
        if len(products) > _MOST_CANDIDATES or not samples.has_room(2 * len(products)):
            return None
        samples = samples.grown(3 * len(products) // 2 + 24)
        coefficients = [Coefficient.of(split(text, False)[0][0], "") for text in products]
        theta = evaluate(coefficients, samples.source.domain, samples.table).T
        if (entries := _sparse_fit(theta, samples.values / samples.sizes)) is not None:
            kept = np.flatnonzero(entries.any(axis=1))
            if len(kept) > 2 * len(found.pivots) + 4:
                return None
            return samples, [coefficients[i] for i in kept], entries[kept] * samples.sizes
    return None


def _forms_along(samples: Samples, places: Indices, axis: int) -> list[str] | None:
    """The fewest functions of one parameter that, with 1, span the entries along a line."""
    source = samples.source
    through = np.random.default_rng(axis).uniform(0.2, 0.8, len(source.domain))
    unit = np.tile(through, (_ALONG_A_LINE, 1))
    unit[:, axis] = np.linspace(0, 1, _ALONG_A_LINE) ** 1.1
    table = source.domain.from_unit(unit)
    entries = entries_at(source, table, places)
    entries /= nonzero(np.abs(entries).max(axis=0))
    texts, values = _finite_forms(source.domain, table, axis)
    for count in range(5):
        tried = min(len(texts), 8) if count == 4 else len(texts)  # four only of the likeliest
        for chosen in itertools.combinations(range(tried), count):
            basis = np.linalg.qr(np.column_stack([np.ones(len(table)), *values[list(chosen)]])).Q
            if np.abs(entries - basis @ (basis.T @ entries)).max() < 1e-13:
                return [f"({texts[i]})" for i in chosen]
    return None


def _finite_forms(domain: Parameters, table: Array, axis: int) -> tuple[list[str], Array]:
    texts = [form.format(domain.symbols[axis]) for form in _FORMS]
    if table[:, axis].min() <= 0 <= table[:, axis].max():
        texts = [text for text in texts if not text.startswith("1/")]
    values = evaluate([Coefficient.of(text, "") for text in texts], domain, table)
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values).max(axis=1)
        usable = (sizes > 1e-100) & (sizes < 1e100)
    return list(itertools.compress(texts, usable)), values[usable] / sizes[usable, None]


def _sparse_fit(theta: Array, values: Array) -> Array | None:
    """Entries with theta @ entries = values, in which what is rounding is exactly zero."""
    sizes = nonzero(np.abs(theta).mean(axis=0))
    theta = theta / sizes

    def exact(entries: Array) -> bool:
        allowed = EXACT * np.maximum(abs(values), 1e-2)
        return bool(np.all(np.abs(theta @ entries - values) <= allowed))

    if not np.isfinite(theta).all():
        return None
    full, _, _, singular = np.linalg.lstsq(theta, values)
    if not exact(full):
        return None
    noise = 1e-15 * singular[0] / max(singular[-1], 1e-12 * singular[0])
    for cut in (30 * noise, noise):
        packed = np.ascontiguousarray(np.packbits(np.abs(full) > cut, axis=0).T)
        groups = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
        entries = np.zeros(full.shape)
        for columns in np.split(np.argsort(groups), np.cumsum(np.bincount(groups))[:-1]):
            used = np.abs(full[:, columns[0]]) > cut
            entries[np.ix_(used, columns)] = np.linalg.lstsq(theta[:, used], values[:, columns])[0]
        if exact(entries):
            return entries / sizes[:, None]
    return None
