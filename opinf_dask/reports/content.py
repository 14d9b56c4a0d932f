"""What a report is made of. All of it is plain text, which the template escapes."""

from __future__ import annotations

import base64
import cmath
import io
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import xarray as xr

from opinf_dask.errors import silenced
from opinf_dask.models.model import Model
from opinf_dask.plots.entries import panels

_INCHES, _DOTS_PER_INCH = (5.0, 3.9), 150  # of each picture: a choice of layout


@dataclass(frozen=True)
class Alert:
    """Something that a reader must not miss. It is `severe` if results are missing or wrong."""

    headline: str
    text: str
    severe: bool = True


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    value: str
    label: str
    bad: bool = False


@dataclass(frozen=True)
class Table:
    """Rows of text. Without a `header` the first column names each row."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    #: The columns of running text, which may wrap.
    prose: tuple[int, ...] = (0,)


@dataclass(frozen=True)
class Picture:
    """A PNG image in base64. A `wide` one takes a row of its own."""

    caption: str
    png: str
    wide: bool = False


@dataclass(frozen=True)
class Section:
    """One part of the page. Its `alerts` and `tiles` go to the top."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)
    tiles: list[Tile] = field(default_factory=list)


def facts(entries: dict[str, str]) -> Table:
    """A table of names and their values."""
    return Table("", [], [[name, value] for name, value in entries.items()], (0, 1))


def is_of_another_model(attrs: Mapping[str, object], model: Model) -> bool:
    """Whether a Dataset's attributes name another model as its source."""
    return attrs.get("source_hash", attrs.get("model_hash")) not in (None, model.fingerprint)


def check_origin(section: Section, model: Model, dataset: xr.Dataset, what: str) -> None:
    """Raise an alert if a Dataset was computed with another model. Name its emulator, if any."""
    if "emulator" in dataset.attrs:
        section.tables.append(facts({"emulator": dataset.attrs["emulator"]}))
    if is_of_another_model(dataset.attrs, model):
        text = "The errors in this report say nothing about it. Compute it again."
        section.alerts.append(Alert(f"{what} comes from another model", text))


def picture(
    caption: str,
    plot: Callable[..., object],
    *arguments: object,
    height: float = _INCHES[1],
    **options: object,
) -> Picture:
    """Draw a plot on a figure that pyplot knows nothing of, so that no display is needed."""
    from matplotlib.figure import Figure

    figure, buffer = Figure((_INCHES[0], height), layout="constrained"), io.BytesIO()
    # The caption names what the font cannot draw.
    with silenced("Glyph|Matplotlib currently does not support"):
        wide = plot is panels
        plot(*arguments, **options, **{"figure": figure} if wide else {"ax": figure.subplots()})
        dots = _DOTS_PER_INCH * (0.7 if wide else 1)
        figure.savefig(buffer, format="png", dpi=dots, metadata={"Software": None})
    return Picture(caption, base64.b64encode(buffer.getvalue()).decode(), wide)


def error(value: float) -> str:
    """An error, to two digits."""
    return "unknown" if math.isnan(value) else "unbounded" if math.isinf(value) else f"{value:.1e}"


def number(value: complex) -> str:
    """A result, or a dash where there is none."""
    if cmath.isnan(value):
        return "–"
    imaginary = f" {'−' if value.imag < 0 else '+'} {abs(value.imag):.6g}i" if value.imag else ""
    return f"{value.real:.6g}{imaginary}"


def with_error(value: float, reach: float) -> str:
    """The value to the second digit of its uncertainty, or to ten digits if that is finer."""
    if not (math.isfinite(value) and 0 < reach < math.inf):
        return number(value) + " ± ∞" * math.isinf(reach)
    first = math.floor(math.log10(max(abs(value), reach)))
    last = math.floor(math.log10(reach)) - 1
    if first < 6 and -10 <= last <= 0:
        return f"{value:.{-last}f} ± {reach:.{-last}f}"
    return f"{value:.{min(first - last + 1, 10)}g} ± {reach:.1e}"


def index(value: float, reach: float) -> str:
    """A Sobol index and half its interval. Below a thousandth of the variance, none matters."""
    return "–" if math.isnan(value) else f"{value:z.3f} ± {reach:.3f}"


def probability(value: float) -> str:
    """Four digits of the distance to 0 or to 1, so that a small risk never rounds to none."""
    nines = int(-math.log10(1 - value)) if 0.5 < value < 1 else 0
    return f"{value:.{4 + nines}g}"


def units(array: xr.DataArray) -> str:
    """What follows a value of this variable."""
    own = array.attrs.get("units") or "1"
    return f" {own}" * (own != "1")


def quantity(value: xr.DataArray) -> str:
    """One number with its units."""
    return number(float(value)) + units(value)


def share(count: int, total: int, noun: str) -> str:
    """Such as "3 of 1,000 points (0.3%)"."""
    return f"{count:,} of {total:,} {noun} ({percent(count / total)})"


def percent(fraction: float) -> str:
    """A share that is never rounded to none or to all."""
    return "over 99.9%" if 0.999 < fraction < 1 else f"{100 * fraction:.3g}%"


def roughly(fraction: float) -> str:
    """A share that was estimated from a few hundred points, and so has no decimals."""
    return f"{min(max(fraction, 0.01), 0.99):.0%}"
