"""A study's sweep, analyses and exports, checked before anything is trained."""

from __future__ import annotations

from dataclasses import dataclass

import xarray as xr

from opinf_dask.common.checks import one_of
from opinf_dask.errors import InputError, warn
from opinf_dask.files.export import require_exportable
from opinf_dask.outputs.kinds import Norm, Trace
from opinf_dask.outputs.span import Subject
from opinf_dask.parameters.coefficients import Factor, PoleError, factors_of
from opinf_dask.parameters.parameters import CASE, Parameters
from opinf_dask.parameters.points import grid
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics.inputs import Inputs
from opinf_dask.statistics.sampling import draw
from opinf_dask.studies.closed_loop import ClosedLoop
from opinf_dask.studies.folder import CLOSED_LOOP, REPORT, RESULTS
from opinf_dask.studies.plan import StudyFile
from opinf_dask.studies.spec.analyses import Analysis, Setting
from opinf_dask.studies.spec.distributions import Uncertainty
from opinf_dask.studies.spec.document import Keys
from opinf_dask.studies.spec.output_tables import read_outputs
from opinf_dask.studies.spec.point_tables import Axis, extent, point_count

# A sweep that names no points is a grid for one or two parameters, and otherwise a sample.
_DEFAULT_AXES, _DEFAULT_SAMPLES = {1: 1001, 2: 101}, 4096
_NOTABLE_MASS = 1e-3  # a distribution with less probability outside its range draws no warning


@dataclass(frozen=True)
class Queries:
    """The sweep's `points`, the `analyses` by their stores' names, and the store of each export."""

    points: xr.Dataset
    setting: Setting
    analyses: dict[str, Analysis]
    exports: dict[str, str]
    closed_loop: ClosedLoop | None

    @classmethod
    def of(cls, file: StudyFile, subject: Subject, exact: bool) -> Queries:
        """Read them for a model of `subject`. An `exact` one has no ranges to leave."""
        domain, problem = subject.parameters, subject.problem
        study, document = file.study, file.document
        default = {"trace": Trace(), "norm": Norm()}
        outputs, sizes = read_outputs(file.builder, study.outputs, ("outputs",), subject, default)
        uncertainty = Uncertainty.of(study.distributions, study.correlation, domain, document)
        setting = Setting(outputs, sizes, uncertainty, problem, domain, not exact)

        with document.at("emulate", "atol"):
            for name in study.emulate.atol if isinstance(study.emulate.atol, dict) else ():
                one_of(name, outputs, "output")
        if not (
            study.propagate or study.sobol or study.exceedance or study.sweep.from_distributions
        ):
            for key in study.given("distributions", "correlation"):
                with document.at(key):
                    study.forbid([key], "without an analysis, or from_distributions in [sweep]")
        _warn_of_unused(file, problem)
        if study.extremum and problem and not problem.parameters.bounded:
            try:
                problem.with_parameters(domain)
            except PoleError as error:
                cause = str(error).partition(" An exact sweep")[0]
                raise document.error(("extremum",), f"cannot search here. {cause}") from error
        analyses: dict[str, Analysis] = {}
        wanted: list[tuple[Keys, str, list[str]]] = [(("sweep",), RESULTS, study.sweep.export)]
        for tables in ([study.propagate], [study.sobol], study.exceedance, study.extremum):
            for i, table in enumerate(filter(None, tables)):
                with document.at(table.key, i):
                    table.check(setting)
                analyses[store := f"{table.key}{f'_{i + 1}' if i else ''}.zarr"] = table
                wanted.append(((table.key, i), store, table.export))
        points = _sweep_points(file, domain, uncertainty)
        loop = None
        if study.closed_loop is not None:
            loop = ClosedLoop.of(file, outputs, points)
            wanted.append((("closed_loop",), CLOSED_LOOP, study.closed_loop.export))
        if not exact:
            _warn_of_tails(uncertainty, domain)
            if study.sweep.grid or study.sweep.table:
                _warn_if_outside(points, domain)
        exports: dict[str, str] = {}
        slopes = study.sweep.gradients * len(domain) * sum(sizes.values())
        swept = (
            [*domain, *outputs],
            point_count(points),
            len(domain) + sum(setting.columns) + slopes,
        )
        for keys, store, names in wanted:
            with document.at(*keys, "export"):
                for name in names:
                    if name in exports:
                        raise InputError(f"{name} is exported twice.")
                    is_header = name.lower().endswith(".h")
                    if is_header and (store != RESULTS or "sample" in points.dims):
                        raise InputError(f"{name} needs a grid in [sweep]. Export to .mat or .npz.")
                    if is_header and CASE in points.dims:
                        raise InputError(
                            f"{name} cannot interpolate between cases. Give the grid one, as in "
                            "case = 'hover', or export to .mat or .npz."
                        )
                    # Of the other stores only the format is known in advance.
                    require_exportable(name, *(swept if store == RESULTS else ([], 1, 1)))
                    exports[name] = store
        return cls(points, setting, analyses, exports, loop)

    @property
    def stores(self) -> list[str]:
        """The names of the stores that they write."""
        return [RESULTS, *self.analyses, *([CLOSED_LOOP] if self.closed_loop else [])]

    @property
    def files(self) -> list[str]:
        """The names of the report and the exports."""
        return [REPORT, *self.exports]

    @property
    def evaluations(self) -> int:
        """About how many points the sweep and the analyses ask for."""
        width = len(self.setting.uncertainty.distributions)
        tables = self.analyses.values()
        return point_count(self.points) + sum(table.evaluations(width) for table in tables)


def _warn_of_unused(file: StudyFile, problem: Problem | None) -> None:
    table = file.study.problem
    # A user's function may depend on any parameter.
    if not (problem and table and table.equation) or ":" in table.solver:
        return
    factors = factors_of(problem.coefficients)
    for output in file.study.outputs.values():
        sums = [value for _, value in output if isinstance(value, dict)]
        if output.given("function") or any(s.varies for terms in sums for s in terms.values()):
            return
        factors += [Factor.of(text, text) for terms in sums for text in terms]
    used = {symbol for factor in factors for symbol in factor.symbols}
    for name, symbol in zip(problem.parameters, problem.parameters.symbols, strict=True):
        if symbol not in used:
            warn(f"No coefficient uses {name}, so nothing depends on it. Is a term missing?")


def _warn_of_tails(uncertainty: Uncertainty, domain: Parameters) -> None:
    """Warn, before training, of distributions that reach outside the ranges."""
    inputs = Inputs.of(uncertainty.distributions, None, domain)
    for name, mass in inputs.mass_outside(domain).items():
        if mass > _NOTABLE_MASS:
            warn(
                f"{100 * mass:.3g}% of the distribution of {name} lies outside its range "
                f"[{domain[name].low:g}, {domain[name].high:g}], where the model may be far off. "
                "Widen the range, or narrow the distribution."
            )


def _sweep_points(file: StudyFile, domain: Parameters, uncertainty: Uncertainty) -> xr.Dataset:
    table = file.study.sweep
    if table.samples or not (table.names_points or len(domain) in _DEFAULT_AXES):
        if not table.from_distributions and any(p.cases for p in domain.values()):
            return domain.sample(table.samples or _DEFAULT_SAMPLES, table.sampling, table.seed)
        drawn = uncertainty if table.from_distributions else Uncertainty.over(domain)
        with file.document.at("sweep", "samples"):
            return draw(
                drawn.distributions,
                table.samples or _DEFAULT_SAMPLES,
                method=table.sampling,
                seed=table.seed,
                correlation=drawn.correlation,
            )
    if not table.names_points:
        axis = Axis(count=_DEFAULT_AXES[len(domain)])
        return grid(**{name: axis.spread(name, parameter) for name, parameter in domain.items()})
    return table.points(domain, file.document, "sweep")


def _warn_if_outside(points: xr.Dataset, domain: Parameters) -> None:
    ends = zip(domain, *domain.bounds, *extent(points, domain), strict=True)
    for name, low, high, least, most in ends:
        if max(low - least, most - high) > 1e-9 * (high - low):
            warn(
                f"The sweep takes {name} from {least:g} to {most:g}, and the model covers only "
                f"[{low:g}, {high:g}]. Points outside are flagged in status, and may be far off."
            )
