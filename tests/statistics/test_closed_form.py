"""X = diag(1/a, 1/b, 1/(a c)), whose statistics are known exactly."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, optimize, stats

import opinf_dask as od
from opinf_dask import outputs

RANGES = {"a": (1.0, 3.0), "b": (0.5, 2.0), "c": (1.0, 4.0)}
UNIFORM = {name: stats.uniform(low, high - low) for name, (low, high) in RANGES.items()}
TRACE = outputs.Trace(units="J")
METHODS = ["random", "lhs", "sobol"]

# The mean and the variance of 1/a, 1/b and 1/c. The trace is (1 + 1/c)/a + 1/b.
M = np.array([np.log(high / low) / (high - low) for low, high in RANGES.values()])
V = np.array([1 / (low * high) for low, high in RANGES.values()]) - M**2
ALONE, JOINT = V * [(1 + M[2]) ** 2, 1, M[0] ** 2], V[0] * V[2]
MEAN, VARIANCE = M[0] * (1 + M[2]) + M[1], ALONE.sum() + JOINT
INDICES = np.array([ALONE, ALONE + JOINT * np.array([1, 0, 1])]) / VARIANCE

pytestmark = pytest.mark.filterwarnings("error::opinf_dask.errors.OpInfWarning")


def probability_above(threshold):
    """Of the trace: exact in b, and by the midpoint rule in a and c."""
    a, c = (UNIFORM[name].ppf((np.arange(600) + 0.5) / 600) for name in "ac")
    rest = np.maximum(threshold - (1 + 1 / c) / a[:, None], 1e-9)
    return np.clip((1 / rest - 0.5) / 1.5, 0, 1).mean()


def diagonal_problem(q=2.0):
    first, second, third = map(np.diag, np.eye(3))
    A = {"a": -first, "b": -second, "a*c": -third}
    return od.Lyapunov(A=A, Q=q * np.eye(3), parameters=RANGES)


@pytest.fixture(scope="module")
def model():
    problem = diagonal_problem()
    return od.fit(od.solve_snapshots(problem, problem.parameters.sample(20)), rank=3)


def assert_rate(hits, least=0.89):
    """For 95% intervals. Over 150 seeds or more, a rate of 0.89 is three sigma short."""
    rates = np.mean(hits, axis=0)
    assert (rates >= least).all(), rates
    assert rates.mean() < 0.99, "the intervals are far wider than they need be"


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_standard_errors_cover_at_their_rate(model, method):
    upper = optimize.brentq(lambda t: probability_above(t) - 0.25, 1, 4)
    exact, hits = {"mean": MEAN, "std": np.sqrt(VARIANCE), "75%": upper}, []
    for seed in range(150):
        trace = od.propagate(model, UNIFORM, TRACE, 2048, seed, method=method, quantiles=0.75).trace
        found = trace.to_series()
        hits.append([abs(found[s] - exact[s]) <= 2.04 * found[f"{s}_se"] for s in exact])
    assert_rate(hits)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_exceedance_intervals_cover_at_their_rate(model, method):
    exact, hits = probability_above(2.0), []
    for seed in range(150):
        found = od.exceedance(model, UNIFORM, TRACE, 2.0, samples=2048, seed=seed, method=method)
        hits.append(found.interval[0] <= exact <= found.interval[1])
    assert_rate(hits)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_sobol_intervals_cover_at_their_rate(model, method):
    hits = []
    for seed in range(300):
        low, high = od.sobol(model, UNIFORM, TRACE, 2048, seed, method=method).trace_interval.values
        hits.append(((low <= INDICES) & (high >= INDICES)).ravel())
    assert_rate(hits)


def test_defaults_are_accurate(model):
    trace = od.propagate(model, UNIFORM, TRACE).trace
    assert trace.sel(statistic="mean") == pytest.approx(MEAN, abs=3e-6)
    assert trace.sel(statistic="std") == pytest.approx(np.sqrt(VARIANCE), abs=3e-5)
    assert trace.units == "J"
    np.testing.assert_allclose(od.sobol(model, UNIFORM, TRACE).trace, INDICES, atol=3e-4)


def test_indices_agree_with_salib(model):
    sample = pytest.importorskip("SALib.sample.sobol").sample
    analyze = pytest.importorskip("SALib.analyze.sobol").analyze
    spec = {"num_vars": 3, "names": list(RANGES), "bounds": list(map(list, RANGES.values()))}
    table = sample(spec, 4096, calc_second_order=False, seed=0)
    named = {"norm": outputs.Norm(), "largest": outputs.Eigenvalues(1)}
    swept = od.sweep(model, dict(zip(RANGES, table.T, strict=True)), named)
    ours = od.sobol(model, UNIFORM, named, 8192)
    for name in named:
        theirs = analyze(spec, swept[name].values.ravel(), calc_second_order=False, seed=0)
        np.testing.assert_allclose(ours[name].squeeze(), [theirs["S1"], theirs["ST"]], atol=0.01)


def test_statistics_are_those_of_the_drawn_points(model):
    named = {"trace": TRACE, "top": outputs.Eigenvalues(2), "X": outputs.Matrix()}
    arguments = {"samples": 100_003, "seed": 4, "method": "random"}
    arguments["correlation"] = {("a", "b"): 0.6}
    found = od.propagate(model, UNIFORM, named, **arguments)
    swept = od.sweep(model, od.draw(UNIFORM, **arguments), named).compute()
    for name in named:
        values = swept[name].values
        std = values.std(axis=0, ddof=1)
        expected = [values.mean(axis=0), std, std / np.sqrt(len(values))]
        chosen = found[name].sel(statistic=["mean", "std", "mean_se"])
        np.testing.assert_allclose(chosen, expected, rtol=1e-10, atol=1e-14)
    values = swept.top.values
    assert np.array_equal(found.top.sel(statistic="max"), values.max(axis=0))
    missed = found.top.sel(statistic="95%") - np.quantile(values, 0.95, axis=0)
    assert (abs(missed) < 0.2 * found.top.sel(statistic="95%_se")).all()
    centres = found.trace_bin.values
    edges = [-np.inf, *(centres[1:] + centres[:-1]) / 2, np.inf]
    assert np.array_equal(found.trace_histogram, np.histogram(swept.trace, edges)[0])
    assert (found.top_histogram.sum("bin") == len(values)).all()


def test_correlation_changes_the_spread_as_it_should(model):
    def mean_product(z):  # of 1/a and 1/b, given a's normal score
        scores, weights = np.polynomial.hermite_e.hermegauss(60)
        b = UNIFORM["b"].ppf(stats.norm.cdf(0.8 * z + 0.6 * scores))
        return stats.norm.pdf(z) * np.average(1 / b, weights=weights) / (1 + 2 * stats.norm.cdf(z))

    covariance = integrate.quad(mean_product, -8, 8)[0] - M[0] * M[1]
    trace = od.propagate(model, UNIFORM, TRACE, correlation={("a", "b"): 0.8}).trace
    exact = np.sqrt(VARIANCE + 2 * (1 + M[2]) * covariance)
    assert trace.sel(statistic="std") == pytest.approx(exact, rel=2e-4)


def test_a_spread_far_below_the_mean(model):
    narrow = {"a": stats.uniform(2, 1e-9), "b": stats.uniform(1, 1e-9), "c": 1}
    variances = np.array([0.25, 1, 0]) * 1e-18 / 12  # the slopes are -1/2 and -1
    trace = od.propagate(model, narrow, TRACE, 4096).trace.to_series()
    assert trace["std"] == pytest.approx(np.sqrt(variances.sum()), rel=2e-3, abs=0)
    assert trace["75%"] - trace["25%"] == pytest.approx(0.5e-9, rel=2e-2, abs=0)
    indices = od.sobol(model, narrow, TRACE, 8192).trace
    np.testing.assert_allclose(indices, [variances / variances.sum()] * 2, atol=3e-3)
    assert (indices.sel(parameter="c") == 0).all()


def test_what_cannot_be_known_is_not_claimed(model):
    trace = od.propagate(model, UNIFORM, TRACE, 1000, quantiles=[0.5, 0.9999]).trace
    assert trace.sel(statistic="99.99%_se") == np.inf
    with pytest.warns(od.OpInfWarning, match="does not vary"):
        assert od.sobol(model, UNIFORM, {"one": lambda X: 0.1}, 64).one.isnull().all()
    with pytest.warns(od.OpInfWarning, match="may describe that error"):
        od.sobol(model, {"a": stats.uniform(2, 1e-12), "b": 1, "c": 1}, TRACE, 64)


@pytest.mark.parametrize("method", METHODS)
def test_no_hits_and_all_hits(model, method):
    none = od.exceedance(model, UNIFORM, TRACE, 5, samples=1000, method=method)
    every = od.exceedance(model, UNIFORM, TRACE, 0, samples=1000, method=method)
    assert (none.probability, every.probability) == (0, 1)
    np.testing.assert_allclose(none.interval, [0, 1 - 0.025**1e-3])
    np.testing.assert_allclose(every.interval, [0.025**1e-3, 1])


STUDIES = {
    "propagate": lambda model, inputs, **more: od.propagate(model, inputs, TRACE, **more),
    "sobol": lambda model, inputs, **more: od.sobol(model, inputs, TRACE, **more),
    "exceedance": lambda model, inputs, **more: od.exceedance(model, inputs, TRACE, 2, **more),
}


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_probability_outside_the_domain_is_reported(model, study):
    wide = UNIFORM | {"a": stats.uniform(1, 2.5), "b": stats.uniform(0.5, 3)}
    with pytest.warns(od.OpInfWarning, match="a with probability 0.2, b with") as caught:
        found = study(model, wide, samples=4096)
    assert caught[0].filename == __file__
    assert found.outside_probability == pytest.approx(0.6)
    assert found.outside >= 0.59 * 4096
    with pytest.warns(od.OpInfWarning, match="0 of 64 samples"):
        found = study(model, UNIFORM | {"a": stats.norm(2, 0.25)}, samples=64)
    assert found.outside_probability == pytest.approx(2 * stats.norm.sf(4))


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_failed_points_are_counted_and_left_out(model, study):
    warnings.filterwarnings("ignore", ".*outside the trained domain")
    singular = UNIFORM | {"b": stats.bernoulli(0.75)}
    with pytest.warns(od.OpInfWarning, match="failed or is not finite"):
        found = study(model, singular, samples=4096)
    assert found.failed >= 1024
    if "probability" in found:
        assert found.undecided == found.failed == 1024
        assert found.interval.diff("bound") > 0.25
    elif "order" in found.dims:
        assert found.trace.samples == 4096 - found.failed
        assert abs(found.trace.sel(parameter="b")).max() < 1e-12
    else:
        assert found.trace.samples == found.trace_histogram.sum() == 3072
        assert found.trace.sel(statistic="mean") == pytest.approx(MEAN - M[1] + 1, abs=5e-3)
    with pytest.raises(od.InputError, match="no value at 64 of 64"):
        study(model, UNIFORM | {"b": 0}, samples=64)


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_parameters_are_matched(model, study):
    with pytest.raises(od.InputError, match="Unknown parameter 'd'"):
        study(model, UNIFORM | {"d": stats.norm()})
    with pytest.raises(od.InputError, match="No value for the parameter 'b'"):
        study(model, {"a": UNIFORM["a"]})
    backwards = dict(reversed(UNIFORM.items()))
    assert study(model, backwards, samples=64).identical(study(model, UNIFORM, samples=64))


def test_refusals(model):
    top = outputs.Eigenvalues(2)
    for message, call in {
        "need independent": lambda: od.sobol(model, UNIFORM, TRACE, correlation={("a", "b"): 0.1}),
        "Name what to study": lambda: od.propagate(model, UNIFORM),
        "between 32 and": lambda: od.propagate(model, UNIFORM, TRACE, 10),
        "Each quantile": lambda: od.propagate(model, UNIFORM, TRACE, quantiles=[95]),
        "'t_bin' is already": lambda: od.propagate(model, UNIFORM, {"t": TRACE, "t_bin": TRACE}),
        "'failed' is already": lambda: od.propagate(model, UNIFORM, {"failed": TRACE}),
        "'t_interval' is al": lambda: od.sobol(model, UNIFORM, {"t_interval": TRACE, "t": TRACE}),
        "must be one number": lambda: od.extremum(model, top),
        "one output here": lambda: od.exceedance(model, UNIFORM, [TRACE, top], 1),
        "one finite number": lambda: od.exceedance(model, UNIFORM, TRACE, np.nan),
        "Pass problem=": lambda: od.exceedance(model, UNIFORM, TRACE, 1, max_solves=3),
        "not trained on this": lambda: od.extremum(model, TRACE, problem=diagonal_problem(3.0)),
        "Unknown kind": lambda: od.extremum(model, TRACE, "worst"),
        "must come from fit": lambda: od.sobol(UNIFORM, UNIFORM, TRACE),
    }.items():
        with pytest.raises(od.InputError, match=message):
            call()


def test_extrema_at_a_corner_and_inside(model):
    worst = od.extremum(model, TRACE, problem=diagonal_problem())
    assert worst.point.values.tolist() == [1, 0.5, 1]
    assert (worst.value, worst.exact) == (pytest.approx(4), pytest.approx(4))
    assert worst.confirmed

    def two_pits(X):  # the deeper one is narrow, and the sweep's best point lies in the other
        d = np.diagonal(np.asarray(X))
        wide, narrow = np.sum((d - [0.8, 1.2, 0.5]) ** 2), np.sum((d - [0.4, 0.625, 0.125]) ** 2)
        return 1e6 + min(0.2 * wide + 1e-4, 10 * narrow)

    best = od.extremum(model, two_pits, "min", samples=512)
    np.testing.assert_allclose([best.a, best.b, best.c], [2.5, 1.6, 3.2], rtol=1e-3)
    assert best.value == pytest.approx(1e6, abs=1e-7)


def test_an_extremum_leaves_out_points_without_a_value(model):
    def half(X):
        return X.point["a"] if X.point["a"] < 2 else np.nan

    with pytest.warns(od.OpInfWarning, match="no finite value"):
        assert 1.99 < od.extremum(model, half, samples=256).value < 2


def every_study(model):
    named = {"trace": TRACE, "X": outputs.Matrix(), "v": outputs.Linear(lambda X: X @ np.ones(3))}
    return [
        od.propagate(model, UNIFORM, named, 150_000, method="lhs"),
        od.sobol(model, UNIFORM, {"trace": TRACE, "v": named["v"]}, 70_000),
        od.exceedance(model, UNIFORM, TRACE, 2, samples=70_000, correlation={("a", "c"): 0.5}),
        od.extremum(model, TRACE, "min", problem=diagonal_problem()),
        od.draw(UNIFORM, 300_000, method="lhs").compute(),
    ]


def test_results_survive_files_and_tables(model, tmp_path):
    pytest.importorskip("h5netcdf")
    for i, result in enumerate(every_study(model)[:4]):
        assert not result.chunks
        assert all("long_name" in variable.attrs for variable in result.values())
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result.to_netcdf(tmp_path / f"{i}.nc", engine="h5netcdf")
            result.to_zarr(tmp_path / f"{i}.zarr", consolidated=False)
            assert set(result) <= set(result.to_dataframe())
        assert xr.load_dataset(tmp_path / f"{i}.nc", engine="h5netcdf").identical(result)
        assert xr.open_zarr(tmp_path / f"{i}.zarr", consolidated=False).identical(result)


def test_a_stored_sweep_of_drawn_points_resumes(model, tmp_path):
    for _ in range(2):
        swept = od.sweep(model, od.draw(UNIFORM, 1000), TRACE, store=tmp_path / "results.zarr")
    np.testing.assert_allclose(swept.trace, (1 + 1 / swept.c) / swept.a + 1 / swept.b)


@pytest.mark.slow
def test_a_cluster_gives_what_threads_give(model, monkeypatch, tmp_path):
    # The two kernels agree only to rounding, and a process chooses by how much it has done.
    monkeypatch.setenv("OPINF_DASK_KERNEL", "numpy")
    on_threads = every_study(model)
    with od.cluster(workers=2, folder=tmp_path):
        for ours, theirs in zip(every_study(model), on_threads, strict=True):
            xr.testing.assert_identical(ours, theirs)
