"""The tables ``[distributions]`` and ``[correlation]``."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import BeforeValidator
from scipy import stats

from opinf_dask.common.arrays import Json
from opinf_dask.common.checks import suggestion
from opinf_dask.errors import InputError
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.statistics.inputs import Inputs
from opinf_dask.studies.spec.document import Document
from opinf_dask.studies.spec.point_tables import require_ranges
from opinf_dask.studies.spec.values import refuse_unknown

_FAMILIES = {
    name: family
    for name, family in vars(stats).items()
    if isinstance(family, stats.rv_continuous | stats.rv_discrete)
}
_FORMS = 'give a number, or a table such as { name = "norm", loc = 1, scale = 2 }.'


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _distribution(given: object) -> object:
    """A fixed number or case, or a table of a family's `name` and its arguments."""
    if _is_number(given) or isinstance(given, str):
        return given
    if not isinstance(given, dict) or not isinstance(name := given.get("name"), str):
        raise InputError(_FORMS)
    if name not in _FAMILIES:
        raise InputError(f"scipy.stats has no distribution {name!r}.{suggestion(name, _FAMILIES)}")
    shapes = (_FAMILIES[name].shapes or "").replace(",", " ").split()
    scaled = isinstance(_FAMILIES[name], stats.rv_continuous)
    refuse_unknown(given, ["name", *shapes, "loc", *["scale"] * scaled])
    if missing := [shape for shape in shapes if shape not in given]:
        raise InputError(f"{name} needs {' and '.join(missing)}, as in scipy.stats.{name}.")
    for key, value in given.items():
        if key != "name" and not _is_number(value):
            raise InputError(f"{key} must be a number, not {value!r}.")
    return given


Distribution = Annotated[int | float | str | dict[str, Json], BeforeValidator(_distribution)]


@dataclass(frozen=True)
class Uncertainty:
    """The `distributions` and the `correlation` of the parameters, as the library takes them."""

    distributions: dict[str, object]
    correlation: dict[tuple[str, str], float] | None = None

    @classmethod
    def over(cls, domain: Parameters) -> "Uncertainty":
        """Uniform over each range, over its logarithm, or among a table's cases."""
        require_ranges(domain)
        distributions: dict[str, object] = {}
        for name, low, high in zip(domain, *(b.tolist() for b in domain.bounds), strict=True):
            if domain[name].cases:
                levels = domain[name].levels
                shares = [1 / len(levels)] * len(levels)
                distributions[name] = stats.rv_discrete(name="uniform", values=(levels, shares))()
            elif domain[name].scale == "log":
                distributions[name] = stats.loguniform(low, high)
            else:
                distributions[name] = stats.uniform(low, high - low)
        return cls(distributions)

    @classmethod
    def of(
        cls,
        tables: dict[str, Distribution],
        correlation: dict[str, dict[str, float]],
        domain: Parameters,
        document: Document,
    ) -> "Uncertainty":
        """What the study gives. Without any distribution, `over` the domain."""
        distributions = {} if tables else cls.over(domain).distributions
        with document.at("distributions"):
            spellings = domain.match(tables) if tables else []
        for name, spelling in zip(domain, spellings, strict=False):
            distributions[name] = table = tables[spelling]
            if isinstance(table, str) and not domain[name].names:
                raise document.error(("distributions", spelling), _FORMS)
            if isinstance(table, dict):
                arguments = {key: value for key, value in table.items() if key != "name"}
                distributions[name] = _FAMILIES[table["name"]](**arguments)
                with document.at("distributions", spelling):
                    Inputs.of({name: distributions[name]})
        with document.at("distributions"):
            Inputs.of(distributions, None, domain)
        own = dict(zip(spellings, domain, strict=False))
        pairs = {
            (own.get(first, first), own.get(second, second)): value
            for first, row in correlation.items()
            for second, value in row.items()
        }
        with document.at("correlation"):
            Inputs.of(distributions, pairs, domain)
        return cls(distributions, pairs or None)
