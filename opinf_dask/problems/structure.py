"""The form of an equation without its matrices: the coefficients of its terms, by degree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from opinf_dask.errors import InputError
from opinf_dask.parameters.coefficients import Coefficient, Factor

DEGREES = ("constant", "linear", "quadratic")


@dataclass(frozen=True, init=False)
class Structure:
    """The coefficients of an equation that was solved elsewhere.

    For AᵀX + XA − XGX + Q = 0, `linear` lists the coefficients of A, `constant` those of Q and
    `quadratic` those of G. Where matrices multiply, as in AᵀXA or MᵀM, list the products.
    Duplicates do no harm.

    Examples
    --------
    >>> Structure(linear=["1/mu", "1"], constant=["1"])
    Structure(constant=['1'], linear=['1/mu', '1'], quadratic=[])
    """

    constant: tuple[Coefficient, ...]
    linear: tuple[Coefficient, ...]
    quadratic: tuple[Coefficient, ...]

    def __init__(
        self,
        linear: Sequence[Any],
        constant: Sequence[Any] = ("1",),
        quadratic: Sequence[Any] = (),
    ) -> None:
        for name, given in zip(DEGREES, (constant, linear, quadratic), strict=True):
            items = [given] if isinstance(given, str) else list(given or ())
            if not items and name != "quadratic":
                raise InputError(f"{name} lists no coefficient. Use ['1'] if nothing varies.")
            read = tuple(
                c if isinstance(c, Coefficient) else Coefficient.of(c, f"{name}[{i}]")
                for i, c in enumerate(items)
            )
            object.__setattr__(self, name, read)

    @property
    def by_degree(self) -> tuple[tuple[Coefficient, ...], ...]:
        """The constant, linear and quadratic coefficients."""
        return self.constant, self.linear, self.quadratic

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        """All coefficients, by rising degree."""
        return self.constant + self.linear + self.quadratic

    def __repr__(self) -> str:
        lists = (f"{name}={[str(c) for c in getattr(self, name)]}" for name in DEGREES)
        return f"Structure({', '.join(lists)})"

    def to_json(self) -> dict[str, Any]:
        """Plain values for a store."""
        return {name: [c.to_json() for c in getattr(self, name)] for name in DEGREES}

    @classmethod
    def from_json(cls, record: Mapping[str, Any], functions: Mapping[str, Factor]) -> Structure:
        """The inverse of `to_json`."""
        return cls(**{n: [Coefficient.from_json(c, functions) for c in record[n]] for n in DEGREES})
