import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.stats import qmc

import opinf_dask as od
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.statistics.designs import METHODS, Design
from opinf_dask.statistics.inputs import Inputs

U = stats.uniform()


@given(st.sampled_from(METHODS), st.integers(1, 40_000), st.integers(0, 2**40), st.data())
def test_any_stretch_is_part_of_the_whole(method, size, seed, data):
    start = data.draw(st.integers(0, size - 1))
    stop = data.draw(st.integers(start + 1, size))
    design = Design(method, 2, size, seed)
    whole = design(0, size)
    assert np.array_equal(design(start, stop), whole[:, start:stop])
    assert 0 < whole.min() <= whole.max() < 1


def test_sobol_points_are_scipys():
    design = Design("sobol", 5, 2**17, 3)
    engine = qmc.Sobol(5, bits=52, rng=np.random.default_rng(design._key()))
    assert np.array_equal(design(0, 2**17).T, engine.random_base2(17) + 2.0**-53)


def test_sobol_points_far_along_are_still_stratified():
    start = 10**9 // 4096 * 4096 - 4096
    tail = od.draw({"a": U, "b": U}, 1e9).isel(sample=slice(start, start + 4096)).compute()
    counts, *_ = np.histogram2d(tail.a, tail.b, 64, [(0, 1), (0, 1)])
    assert (counts == 1).all()


@pytest.mark.parametrize("samples", [1, 7, 1000, 2**14 + 1, 600_011])
def test_a_latin_hypercube_has_one_point_in_each_stratum(samples):
    points = od.draw({"a": U, "b": U}, samples, method="lhs").compute()
    for column in points.a, points.b:
        assert np.array_equal(np.sort(np.floor(column * samples)), np.arange(samples))


def test_the_columns_of_a_large_latin_hypercube_are_independent():
    for start in 0, 10**9 - 50_000:
        a, b = Design("lhs", 2, 10**9, 0)(start, start + 50_000)
        for x, y in (a, b), (a[1:], a[:-1]):
            counts, *_ = np.histogram2d(x, y, 20, [(0, 1), (0, 1)])
            assert stats.chisquare(counts.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_points_depend_on_the_seed_alone(method):
    first = od.draw({"a": U, "b": stats.norm(), "c": 2}, 300_000, method=method, seed=1).compute()
    with dask.config.set(scheduler="synchronous"):
        again = od.draw({"b": stats.norm(), "a": U}, 300_000, method=method, seed=1).compute()
    other = od.draw({"a": U, "b": stats.norm()}, 300_000, method=method, seed=2).compute()
    assert first[["a", "b"]].equals(again)
    assert (first.a != other.a).all()
    assert (first.c == 2).all()


@pytest.mark.parametrize(
    ("given_", "twin"),
    [
        (stats.lognorm(0.5, scale=2), stats.lognorm(0.5, scale=2)),
        (stats.poisson(3), stats.poisson(3)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.truncate(stats.Normal(), -1, 2), stats.truncnorm(-1, 2)),
        (stats.make_distribution(stats.gamma)(a=2), stats.gamma(2)),
        (stats.rv_histogram(([1, 1], [1, 2, 3]), density=False), stats.uniform(1, 2)),
        (stats.rv_discrete(values=([1, 2], [0.25, 0.75])), stats.bernoulli(0.75, loc=1)),
        *(
            [(stats.Binomial(n=5, p=0.3), stats.binom(5, 0.3))]
            if hasattr(stats, "Binomial")
            else []
        ),
    ],
)
def test_every_kind_of_distribution(given_, twin):
    values = od.draw({"a": given_}, 4096).a.values
    assert values.mean() == pytest.approx(twin.mean(), abs=3e-3)
    assert values.std() == pytest.approx(twin.std(), rel=1e-2)
    for low, high in (1.5, 2.5), (1, 2):
        mass = Inputs.of({"a": given_}).mass_outside(Parameters({"a": (low, high)}))["a"]
        assert mass == pytest.approx(twin.cdf(low - 1e-9) + twin.sf(high), abs=1e-8)


def test_a_copula_keeps_the_marginals_and_correlates_the_scores():
    marginals = {"z": stats.expon(), "fixed": 1.0, "a": U, "m": stats.norm(3, 2)}
    names = ["z", "a", "m"]
    matrix = np.array([[1, 0.7, -0.3], [0.7, 1, 0], [-0.3, 0, 1]])
    points = od.draw(marginals, 2**14, correlation=matrix).compute()
    scores = [special.ndtri(marginals[name].cdf(points[name])) for name in names]
    np.testing.assert_allclose(np.cov(scores), matrix, atol=3e-3)

    frame = pd.DataFrame(matrix, names, names).loc[["m", "z", "a"], ["a", "m", "z"]]
    padded = np.eye(4)
    padded[np.ix_([0, 2, 3], [0, 2, 3])] = matrix
    for twin in {("a", "z"): 0.7, ("z", "m"): -0.3}, frame, xr.DataArray(frame), padded.tolist():
        assert od.draw(marginals, 2**14, correlation=twin).compute().identical(points)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.norm(1, -0.1), r"norm\(1, -0.1\).*scale must be positive"),
        (stats.uniform(1, 0), "scale must be positive"),
        (stats.Normal(mu=0, sigma=-1), "scale must be positive"),
        (stats.norm, "not a frozen one"),
        (stats.Normal, "not a frozen one"),
        (stats.norm([0, 1]), "arrays as arguments"),
        (stats.multivariate_normal([0, 0]), "use correlation="),
        ((0, 1), "uniform"),
        ("norm(0, 1)", "is a str"),
        (np.nan, "finite"),
    ],
)
def test_bad_distributions(distribution, message):
    with pytest.raises(od.InputError, match=f"'b'.*{message}"):
        od.draw({"a": U, "b": distribution}, 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"correlation": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]}, "positive definite"),
        ({"correlation": {("a", "b"): 1}}, "positive definite"),
        ({"correlation": 4 * np.eye(3)}, "covariance"),
        ({"correlation": np.eye(3) / 2}, "ones on its diagonal"),
        ({"correlation": np.eye(3) + np.eye(3, k=1) / 2}, "symmetric"),
        ({"correlation": {("a", "b"): np.nan}}, "between -1 and 1"),
        ({"correlation": np.eye(2)}, "a row and a column for each of: a, b, c"),
        ({"correlation": np.eye(3) * 1j}, "real numbers"),
        ({"correlation": pd.DataFrame(np.eye(3), list("abx"), list("abx"))}, "labelled"),
        ({"correlation": {("a", "x"): 0.5}}, "'x', which has no distribution"),
        ({"correlation": {("a", "b"): 0.5, ("b", "a"): 0.4}}, "twice"),
        ({"correlation": {"a": 0.5}}, "Write a correlation as"),
        ({"method": "sobel"}, "Did you mean 'sobol'"),
        ({"samples": 0}, "positive integer"),
        ({"samples": 1e20}, "must lie between"),
        ({"seed": -1}, "seed"),
        ({"distributions": {"a": 1.0}}, "nothing is uncertain"),
        ({"distributions": [U]}, "must map each parameter"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(od.InputError, match=message):
        od.draw(**{"distributions": dict.fromkeys("abc", U), "samples": 10} | arguments)
