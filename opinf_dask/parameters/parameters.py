"""Parameters, their ranges, and sampling from them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from opinf_dask.common.arrays import Array, Json, Mask
from opinf_dask.common.checks import positive_integer, suggestion
from opinf_dask.errors import InputError
from opinf_dask.parameters.syntax import normalize_name, symbol_of

if TYPE_CHECKING:
    import xarray as xr

Name = TypeVar("Name")

#: Names that a sweep's dataset uses for itself.
RESERVED = frozenset({"sample", "mode", "status", "coefficients", "error_estimate", "residual"})
#: The dimension of a table along which its models are unrelated, and so are not interpolated.
CASE = "case"


@dataclass(frozen=True)
class Parameter:
    """The range of one parameter, with the labels that datasets show for it.

    Attributes
    ----------
    low, high
        The closed range. Both are None where the range is unknown.
    scale
        ``"linear"`` or ``"log"``: how samples are spread and distances are measured.
    units, long_name
        Copied to the attributes of the parameter's coordinate.
    cases
        The only values that it takes, which a table's dimension ``case`` sets: ascending numbers,
        or names that stand for 0, 1 and so on.

    Examples
    --------
    >>> import opinf_dask as od
    >>> stiffness = od.Parameter(1, 100, "log", units="N/m")
    >>> problem = od.Lyapunov([["-k"]], Q=[[1]], parameters={"k": stiffness})
    >>> problem.parameters.sample(4).k.attrs["units"]
    'N/m'
    """

    low: float | None = None
    high: float | None = None
    scale: str = "linear"
    units: str | None = None
    long_name: str | None = None
    cases: tuple[str | float, ...] | None = None

    @property
    def attrs(self) -> dict[str, str]:
        """The labels, as xarray attributes."""
        labels = {"units": self.units, "long_name": self.long_name}
        return {key: value for key, value in labels.items() if value is not None}

    @property
    def names(self) -> list[str]:
        """The names of its cases, if they have any."""
        return [case for case in self.cases or () if isinstance(case, str)]

    @property
    def levels(self) -> Array:
        """The numbers of those of its cases that lie in its range."""
        levels = np.arange(len(self.names)) if self.names else np.array(self.cases)
        return levels[np.clip(levels, self.low, self.high) == levels].astype(float)

    def numbered(self, given: object) -> Array:
        """Names of cases as their numbers."""
        known, names = {name: i for i, name in enumerate(self.names)}, np.asarray(given).astype(str)
        for name in sorted(set(names.flat) - set(known)):
            raise InputError(
                f"There is no case {str(name)!r}.{suggestion(name, known)} "
                f"The cases are: {', '.join(known)}."
            )
        return np.array([known[name] for name in names.flat], float).reshape(names.shape)


def is_name(value: object) -> bool:
    """Whether it is one text, also as a scalar of NumPy or xarray holds it."""
    scalar = getattr(value, "shape", None) == ()
    return isinstance(np.asarray(value).item() if scalar else value, str)


def _checked(name: str, spec: Any) -> Parameter:
    try:
        if not isinstance(spec, Parameter):
            spec = Parameter(**spec) if isinstance(spec, Mapping) else Parameter(*spec)
        if spec.low is None and spec.high is None:
            return spec
        low, high = float(spec.low), float(spec.high)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The range of {name!r} is {spec!r}. Write (low, high) or (low, high, 'log')."
        ) from error
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"The range of {name!r}, ({low}, {high}), must be finite.")
    if low > high or (low == high and not spec.cases):
        raise InputError(
            f"The range of {name!r}, ({low:g}, {high:g}), is empty: low must be below high. "
            "To fix a value, write it into the coefficients."
        )
    if spec.scale not in ("linear", "log"):
        hint = (
            "" if isinstance(spec.scale, str) else " A range is (low, high); grid() takes values."
        )
        raise InputError(f"The scale of {name!r} is {spec.scale!r}. Use 'linear' or 'log'.{hint}")
    if spec.scale == "log" and low <= 0:
        raise InputError(f"The log-scaled range of {name!r} must be positive, but starts at {low}.")
    return replace(spec, low=low, high=high, cases=tuple(spec.cases or ()) or None)


class Parameters(Mapping[str, Parameter]):
    """The parameters of a problem by name. A *table* holds a point a row, in this order."""

    def __init__(self, specs: Mapping[str, object]) -> None:
        if not isinstance(specs, Mapping):
            raise InputError("parameters must map each name to its range, as in {'mu': (0.1, 2)}.")
        self._items = {name: _checked(name, spec) for name, spec in specs.items()}
        if not all(isinstance(name, str) for name in self._items):
            raise InputError(f"Parameter names must be strings, not {list(self._items)}.")
        #: The names as coefficients know them, where "μ" is "mu".
        self.symbols = tuple(normalize_name(name) for name in self._items)
        if len(set(self.symbols)) < len(self.symbols):
            raise InputError(f"Two of {list(self._items)} spell the same parameter. Rename one.")
        if taken := RESERVED & set(self.symbols):
            raise InputError(f"Results use the name {min(taken)!r}. Rename that parameter.")

    @classmethod
    def unbounded(cls, names: Iterable[str]) -> Parameters:
        """Parameters of which only the names are known."""
        return cls({name: Parameter() for name in names})

    def __getitem__(self, name: str) -> Parameter:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        def one(name: str, p: Parameter) -> str:
            if p.low is None:
                return name
            if p.names:
                return f"{name} in {{{', '.join(p.names)}}}"
            return f"{name} in [{p.low:g}, {p.high:g}]" + (" (log)" if p.scale == "log" else "")

        return ", ".join(one(name, p) for name, p in self.items()) or "none"

    def to_json(self) -> Json:
        """A list, since stores need not keep the order of a mapping."""
        items = [{"name": name, **asdict(p)} for name, p in self.items()]
        # Hashes hold this text, so a parameter without cases must not mention them.
        return [{k: v for k, v in item.items() if k != "cases" or v} for item in items]

    @classmethod
    def from_json(cls, items: Json) -> Parameters:
        """The inverse of `to_json`."""
        return cls({i["name"]: {k: v for k, v in i.items() if k != "name"} for i in items})

    @property
    def bounded(self) -> bool:
        """Whether every parameter has a range."""
        return all(p.low is not None for p in self.values())

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper corner of the domain."""
        if not self.bounded:
            name = next(name for name, p in self.items() if p.low is None)
            raise InputError(
                f"{name!r} has no range. Give the problem parameters={{{name!r}: (low, high)}}."
            )
        return np.array([p.low for p in self.values()]), np.array([p.high for p in self.values()])

    @cached_property
    def _logarithmic(self) -> Mask:
        return np.array([p.scale == "log" for p in self.values()], dtype=bool)

    def _warp(self, table: Array) -> Array:
        if not self._logarithmic.any():
            return table
        return np.where(self._logarithmic, np.log(np.maximum(table, 1e-300)), table)

    @cached_property
    def _warped_bounds(self) -> tuple[Array, Array]:
        return self._warp(self.bounds[0]), self._warp(self.bounds[1])

    @cached_property
    def _levels(self) -> dict[int, Array]:
        """By column, the values of a parameter that has cases."""
        return {i: p.levels for i, p in enumerate(self.values()) if p.cases}

    def to_unit(self, table: Array) -> Array:
        """Map the domain onto the unit cube, in which cases have equal shares."""
        low, high = self._warped_bounds
        unit = (self._warp(table) - low) / np.where(high > low, high - low, 1.0)
        for i, levels in self._levels.items():
            middles = (np.arange(len(levels)) + 0.5) / len(levels)
            unit[..., i] = np.interp(table[..., i], levels, middles)
        return unit

    def from_unit(self, unit: Array) -> Array:
        """Map the unit cube onto the domain, with its faces on the bounds exactly."""
        low, high = self._warped_bounds
        table = low + unit * (high - low)
        np.exp(table, out=table, where=self._logarithmic)
        low, high = self.bounds
        table = np.where(unit <= 0, low, np.where(unit >= 1, high, np.clip(table, low, high)))
        for i, levels in self._levels.items():
            table[..., i] = levels.take((unit[..., i] * len(levels)).astype(int), mode="clip")
        return table

    def probes(self, count: int = 256) -> Array:
        """A fixed table over the domain: `count` points inside, then at most as many corners."""
        rng = np.random.default_rng(0)
        inside = rng.random((count, len(self)))
        if 2 ** len(self) <= count:
            corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(self))))
        else:
            # Each with its opposite, so that every parameter meets both ends of its range.
            half = rng.integers(2, size=(-(-count // 2), len(self)))
            half[0] = 0
            corners = np.hstack([half, 1 - half]).reshape(-1, len(self))[:count]
        return self.from_unit(np.vstack([inside, corners]))

    @cached_property
    def checkpoints(self) -> Array:
        """The `probes` at which each coefficient is checked, made once."""
        return self.probes()

    def central(self) -> Array:
        """Two typical points either side of the centre, where symmetry often makes zeros.

        A range of one sign has its centre in the logarithm, over its three highest decades.
        """
        offset = np.random.default_rng(0).uniform(0.05, 0.15, len(self))
        unit, (low, high) = 0.5 + np.array([offset, -offset / 2]), self.bounds
        near, far = np.minimum(abs(low), abs(high)), np.maximum(abs(low), abs(high))
        geometric = np.sign(high) * far * np.maximum(near / far, 1e-3) ** unit
        linear = ~self._logarithmic & (np.sign(low) == np.sign(high))
        linear[list(self._levels)] = False
        return np.where(linear, geometric, self.from_unit(unit))

    def require(self, symbols: Iterable[str], user: str) -> None:
        """Refuse a symbol that names no parameter."""
        if unknown := sorted(set(symbols) - set(self.symbols)):
            raise InputError(
                f"{user} uses the unknown name {unknown[0]!r}.{suggestion(unknown[0], self)} "
                f"The parameters are: {', '.join(self) or 'none'}. If any is declared, all must be."
            )

    def only(self, symbols: Iterable[str]) -> Parameters:
        """Some of the parameters, in the order of their `symbols`."""
        names = dict(zip(self.symbols, self, strict=True))
        return Parameters({names[symbol]: self[names[symbol]] for symbol in symbols})

    def covered_by(self, table: Array) -> Parameters:
        """The domain that training points cover.

        That is their bounding box. Random points stop short of the edges of a declared range, so
        the box grows to an edge that is no further off than chance explains.
        """
        covered = {}
        for (name, p), column in zip(self.items(), table.T, strict=True):
            low, high = float(column.min()), float(column.max())
            scale = p.scale if low > 0 else "linear"
            if p.low is not None and p.high is not None:
                first, last = Parameters({name: p}).to_unit(np.array([[low], [high]]))[:, 0]
                reach = (last - first) * min(1.0, 10 / len(column))
                low = min(low, p.low) if first <= reach else low
                high = max(high, p.high) if 1 - last <= reach else high
            if low == high:
                high = low + 1e-12 * (abs(low) or 1.0)
            covered[name] = replace(p, low=low, high=high, scale=scale)
        return Parameters(covered)

    def match(self, names: Iterable[Name], *, extra: bool = False) -> list[Name]:
        """Pick out of `names` the spelling of each parameter. Others are refused unless `extra`."""
        found: dict[str, Name] = {}
        for name in names:
            symbol = str(name) if name in self.symbols else symbol_of(name)
            if symbol in self.symbols:
                if symbol in found:
                    raise InputError(f"{found[symbol]!r} and {name!r} name the same parameter.")
                found[symbol] = name
            elif not extra:
                raise InputError(
                    f"Unknown parameter {name!r}.{suggestion(str(name), self)} "
                    f"The parameters are: {', '.join(self) or 'none'}."
                )
        for own, symbol in zip(self, self.symbols, strict=True):
            if symbol not in found:
                raise InputError(
                    f"No value for the parameter {own!r}. Give each of: {', '.join(self)}."
                )
        return [found[symbol] for symbol in self.symbols]

    def row(self, point: Mapping[str, Any]) -> Array:
        """One point, given by name, as a row of a table."""
        if point.keys() == self._items.keys():  # the usual call, in an optimizer's loop
            plain = [point[name] for name in self._items]
            if set(map(type, plain)) <= {float, np.float64} and math.isfinite(sum(plain)):
                return np.array(plain)
        given = zip((point[name] for name in self.match(point)), self.values(), strict=True)
        values = [p.numbered(v) if p.names and is_name(v) else v for v, p in given]
        try:
            if any(np.iscomplexobj(v) or np.ndim(v) for v in values if type(v) is not float):
                raise TypeError
            numbers = [float(value) for value in values]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Each parameter takes one real number here, not {dict(point)}. "
                "For many points use sweep or solve_snapshots."
            ) from error
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"Parameter values must be finite, not {dict(point)}.")
        return np.array(numbers)

    def columns(self, table: Array) -> dict[str, Array]:
        """A table, or one row, as the mapping that coefficients are called with."""
        return dict(zip(self.symbols, table.T, strict=True))

    def label(self, row: Iterable[float]) -> str:
        """One point as messages show it."""
        shown = (
            f"{name}={dict(enumerate(p.names)).get(value, f'{value:.6g}')}"  # type: ignore[call-overload]
            for (name, p), value in zip(self.items(), row, strict=True)
        )
        return ", ".join(shown) or "this point"

    def dataset(self, table: Array) -> xr.Dataset:
        """A table as a set of points along the dimension ``sample``."""
        import xarray as xr

        return xr.Dataset(
            {
                name: ("sample", table[:, i].copy(), p.attrs)
                for i, (name, p) in enumerate(self.items())
            }
        )

    def sample(self, n: int, method: str = "lhs", seed: int | None = 0) -> xr.Dataset:
        """Spread `n` points over the domain, evenly in the logarithm where the scale is log.

        Parameters
        ----------
        n
            The number of points.
        method
            ``"lhs"`` (Latin hypercube), ``"sobol"``, ``"halton"`` or ``"random"``. With the
            last three, a larger `n` keeps the points of a smaller one.
        seed
            The same seed gives the same points.
        """
        if not self:
            raise InputError("This problem has no parameters to sample. Use problem.solve().")
        n = positive_integer(n, "The number of points")
        return self.dataset(self.from_unit(unit_sample(n, len(self), method, seed)))


def unit_sample(n: int, dimension: int, method: str, seed: int | None) -> Array:
    """Sample the unit cube. See `Parameters.sample`."""
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    if method in ("random", "uniform"):
        return rng.random((n, dimension))
    if method == "lhs":
        return qmc.LatinHypercube(dimension, rng=rng).random(n)
    if method == "halton":
        return qmc.Halton(dimension, rng=rng).random(n)
    if method == "sobol":
        return qmc.Sobol(dimension, rng=rng).random_base2((n - 1).bit_length())[:n]
    raise InputError(
        f"Unknown sampling method {method!r}. Use 'lhs', 'sobol', 'halton' or 'random'."
    )
