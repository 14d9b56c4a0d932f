import base64
import io
import re
import subprocess
import sys
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from matplotlib.image import imread
from scipy import stats

import opinf_dask as od
from opinf_dask.models.kinds import as_model
from opinf_dask.reports.headlines import headlines
from opinf_dask.reports.report import write_report
from opinf_dask.studies import summary
from opinf_dask.studies.record import Record
from tests.plots import plotted
from tests.plots.plotted import exact, model, snapshots
from workflows import convection_diffusion, paper_problems

pytestmark = pytest.mark.filterwarnings("ignore::opinf_dask.OpInfWarning")


class Page(HTMLParser):
    """What a browser would make of a report."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.images, self.rows = set(), [], {}, {}
        self.alerts, self.text, self._cells, self._into = [], "", [], None
        self.first = {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        self.links += [attrs[key] for key in ("src", "href") if key in attrs]
        if tag == "img":
            self.images[attrs["alt"]] = base64.b64decode(attrs["src"].partition(",")[2])
        elif tag in ("td", "th") or attrs.get("role") == "alert":
            self._into = self.alerts if tag == "div" else self._cells
            self._into.append("")

    def handle_data(self, data):
        self.text += data
        if self._into is not None:
            self._into[-1] += data

    def handle_endtag(self, tag):
        if tag in ("td", "th", "div"):
            self._into = None
        elif tag == "tr":
            self.first.setdefault(self._cells[0], self._cells[1:])
            self.rows[self._cells[0]], self._cells = self._cells[1:], []

    def alert(self, start):
        (found,) = [alert for alert in self.alerts if alert.startswith(start)]
        return found


@pytest.fixture
def report(tmp_path):
    def write(**given):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return Page(write_report(tmp_path / "out" / "report.html", **{"title": "T"} | given))

    return write


def test_a_sound_study_is_self_contained_and_raises_no_alert(report, tmp_path):
    test = snapshots(7, seed=3)
    grid = od.grid(k=np.geomspace(0.5, 5, 9), v=np.linspace(0, 1, 7))
    page = report(
        model=model(4),
        snapshots=snapshots(),
        validation=od.validate(model(4), test),
        results=od.sweep(model(4), grid, od.outputs.Trace(), store=tmp_path / "r.zarr"),
        timings={"solve": 150, "sweep": 50},
    )
    assert page.alerts == []
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert "The output “trace” over k and v." in page.images
    assert all(imread(io.BytesIO(png)).std() > 0.05 for png in page.images.values())
    errors = [
        np.linalg.norm(model(4).predict(k=k, v=v) - exact(k, v)) / np.linalg.norm(exact(k, v))
        for k, v in test.table
    ]
    assert page.rows["test error"] == [
        "7",
        *(f"{f(errors):.1e}" for f in (np.mean, np.median, max)),
    ]
    assert page.rows["points"] == ["63, a grid of 9 × 7"]
    assert page.rows["solve"] == ["2.5 min", "75%"]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["report.html"]


def test_trouble_comes_first_and_text_stays_text(report):
    A = {"1": -np.diag([1.0, 2, 3]) + np.eye(3, k=1), "a": np.eye(3)}
    problem = od.Lyapunov.controllability(A=A, B=np.ones((3, 1)), parameters={"a": (0, 0.9)})
    short = od.train(problem, tol=1e-13, max_snapshots=4)
    text = '<script>alert("{{ 7*7 }}")</script> $x^ & 温度'
    page = report(
        title=text,
        model=short,
        snapshots=od.solve_snapshots(problem, od.points(a=[0.1, 0.2, 0.3, 1.2])),
        validation=od.validate(short, od.solve_snapshots(problem, od.points(a=[0.45, 0.85]))),
        results=od.sweep(short, od.grid(a=[0.1, 0.5, 2.5]), {"<i>": od.outputs.Norm(units=text)}),
        timings={text: 1},
        notes=[text],
    )
    assert "for a tolerance of 1.0e-13" in page.alert("The model has not converged")
    assert page.rows["snapshots"][0].startswith("3 solved, 1 unstable")
    assert page.alert("The error is above the tolerance at 2 of 2 test points")
    assert page.alert("1 of 3 sweep points (33.3%) lie outside")
    assert page.rows["2.5"][-1] == "outside, unstable"
    assert page.text.index("has not converged") < page.text.index("mean held-out error")
    assert page.alerts[-1] == "Warning" + text
    assert not page.tags & {"script", "i"}


def test_one_failed_point_among_millions_is_counted(report, tmp_path):
    k, v = np.r_[0, np.geomspace(0.5, 5, 1199)], np.linspace(0, 1, 1000)
    results = od.sweep(model(3), od.grid(k=k, v=v), store=tmp_path / "r.zarr", coefficients=False)
    page = report(model=model(3), results=results)
    assert "1 singular" in page.alert("1 of 1,200,000 sweep points")
    assert "lie outside" in page.alert("1,000 of 1,200,000 sweep points")
    largest = results.error_estimate[1:].max().values
    assert page.rows["largest estimated error of X"] == [
        f"{largest:.1e}, over the 1,199,000 good points"
    ]


@pytest.mark.slow
def test_a_huge_lazy_sweep_is_sampled_and_says_so(report):
    grid = od.grid(k=np.geomspace(0.5, 5, 30_000), v=np.linspace(0, 2, 30_000))
    page = report(model=model(), results=od.sweep(model(3), grid, od.outputs.Trace()))
    assert "of its 900,000,000 points" in page.alert("Only a subsample")
    assert page.rows["outside the domain"] == ["32,768 of 65,536 sampled sweep points (50%)"]
    assert page.alert("The sweep comes from another model")


def test_statistics_are_tabulated(report):
    fitted, trace = model(), od.outputs.Trace(units="W")
    inputs = {"k": 2.0, "v": stats.uniform(0, 1)}
    outputs = {"t": trace, "X": od.outputs.Matrix()}
    threshold = np.trace(exact(2, 0.25))
    drivers = od.sobol(fitted, inputs, {"u": trace}, 1024)
    page = report(
        model=fitted,
        statistics={
            "spread": od.propagate(fitted, inputs, outputs, 1024),
            "drivers": drivers,
            "risk": od.exceedance(fitted, inputs, trace, threshold, samples=1024),
            "worst": od.extremum(fitted, trace, problem=plotted.problem(), samples=64),
            "wide": od.exceedance(fitted, {"k": 2, "v": stats.uniform(0, 2)}, trace, 1, samples=64),
        },
    )

    def first(cell):
        return float(re.match(r"[-+.e\d]+", cell)[0])

    nodes = (np.arange(200) + 0.5) / 200
    mean = np.mean([exact(2, v) for v in nodes], axis=0)
    assert first(page.first["t [W]"][0]) == pytest.approx(mean.trace(), 2e-3)
    assert first(page.rows["t [W]"][2]) == pytest.approx(exact(2, 0.75).trace(), 2e-3)
    assert "“X” has 81 entries" in page.text
    assert "v: uniform from 0 to 2" in page.text
    assert page.rows["u"][0] == "v"
    assert list(map(first, page.rows["u"][1:])) == pytest.approx([1, 1], abs=0.05)
    assert next(headlines(drivers, "")).endswith(f"k 0.000 ± 0.000, v {page.rows['u'][2]}")
    assert "probability0.25" in page.text
    assert page.rows["at"] == ["k = 0.5, v = 0"]
    assert first(page.rows["full solve there"][0]) == pytest.approx(exact(0.5, 0).trace(), 1e-5)
    assert "50% of their probability" in page.alert("In “wide”, 32 of 64 samples")
    assert {"The distribution of “t”.", "What makes “u” vary."} <= set(page.images)


def _coupled():
    problem = paper_problems.coupled_lyapunov(6)
    return problem, od.grid(mu=np.linspace(1, 2, 30)), od.outputs.Eigenvalues(2), "against mu"


def _low_rank():
    grid = od.grid(kappa=[0.2, 0.5], vx=np.linspace(0, 2, 5), vy=np.linspace(0, 2, 6))
    return convection_diffusion.problem(400), grid, od.outputs.Trace(), "over vx and vy"


def _six_parameters():
    ranges = {f"p{i}": (1, 2) for i in range(6)}
    A = {name: -np.diag(np.roll([3.0, 1, 1, 1, 1, 1], i)) for i, name in enumerate(ranges)}
    problem = od.Riccati(A=A, B=np.ones((6, 1)), Q=np.eye(6), parameters=ranges)
    return problem, problem.parameters.sample(50), od.outputs.Gain(), "over p0 and p1"


@pytest.mark.parametrize(
    ("case", "method"),
    [(_coupled, "galerkin"), (_low_rank, "frame"), (_six_parameters, "galerkin")],
)
def test_every_kind_of_model(report, case, method):
    problem, points, output, axes = case()
    solved = od.solve_snapshots(problem, problem.parameters.sample(10))
    fitted = od.fit(solved, 3, method=method)
    page = report(model=fitted, snapshots=solved, results=od.sweep(fitted, points, {"y": output}))
    assert page.rows["equation"] == [problem.posed]
    assert page.rows["method"] + page.rows["why this method"] == [fitted.method_name, fitted.reason]
    assert page.rows["solution"][0].startswith(" × ".join(map(str, problem.shape)))
    assert problem.layout in page.rows["solution"][0]
    assert any(caption.startswith(f"The output “y” {axes}") for caption in page.images)
    assert any(caption.startswith("The estimated error of “y”") for caption in page.images)


def test_an_imported_model_at_a_single_point(report):
    solutions = [exact(*row) for row in snapshots().table]
    imported = od.import_snapshots(solutions, snapshots().points, od.Structure(["k", "v"]))
    fitted = od.fit(imported, 6)
    results = od.sweep(fitted, od.grid(k=2, v=0.5), od.outputs.Trace())
    page = report(model=fitted, snapshots=imported, results=results)
    assert page.rows["equation"] == ["solved elsewhere, and imported"]
    assert float(page.rows["2"][1]) == pytest.approx(exact(2, 0.5).trace(), rel=5e-3)


def test_a_failure_keeps_the_earlier_report(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(od.InputError, match="must be a Dataset from propagate"):
        write_report(path, title="", model=model(1), statistics={"a": snapshots().points})
    with pytest.raises(od.InputError, match="lacks 'status'"):
        write_report(path, title="", model=model(1), results=snapshots().points)
    with pytest.raises(od.StoreError, match="Could not write"):
        write_report(path / "below.html", title="", model=model(1))
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        (path.name, "earlier")
    ]


@pytest.mark.slow
def test_pyplot_is_not_imported(tmp_path):
    model(2).save(tmp_path / "model.zarr")
    code = (
        "import sys, opinf_dask as od; from opinf_dask.reports.report import write_report\n"
        "write_report('r.html', title='', model=od.load_model('model.zarr'))\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert Page(tmp_path / "r.html").rows["model"] == ["rank 2, from 20 snapshots"]


def test_an_exact_gain_is_shown_whole_and_labelled(report):
    B, names = np.array([[0.0, 1], [1, 0]]), {"states": ["x", "<v>"], "inputs": ["f", "g"]}
    problem = od.Riccati(A=[[0, 1], ["-k", -0.1]], B=B, Q=np.eye(2), **names)
    named, inputs = {"K": od.outputs.Gain()}, {"k": stats.uniform(2, 3)}
    points = od.points(k=[9, 1, 4, 2, 30])
    page = report(
        model=as_model(problem),
        results=od.sweep(problem, points, named | {"p": od.outputs.Poles()}),
        statistics={"sobol": od.sobol(problem, inputs, named, 64)},
    )
    A = np.array([[0, 1], [-4, -0.1]])
    K = B.T @ scipy.linalg.solve_continuous_are(A, B, np.eye(2), np.eye(2))
    assert "K at k = 4, where u = −Kx" in page.text
    assert page.rows["input \\ state"] == ["x", "<v>"]
    np.testing.assert_allclose(np.array([page.rows["f"], page.rows["g"]], float), K, rtol=1e-5)
    pole = complex(page.rows["p[0]"][0].replace(" ", "").replace("i", "j"))
    assert pole == pytest.approx(max(np.linalg.eigvals(A - B @ K), key=np.imag), rel=1e-5)
    assert {"K[f, x]", "K[f, <v>]", "K[g, x]", "K[g, <v>]"} <= set(page.rows)
    assert (page.rows["method"], page.alerts) == (["exact solves"], [])
    assert "The poles “p” as k varies." in page.images


@pytest.mark.parametrize("points", [od.grid, od.points])
def test_a_gain_that_fails_at_the_middle_is_shown_nearby(report, points):
    problem = od.Riccati(A=[[1, 0], [0, -1]], B=[["k"], [0]], Q=np.eye(2))
    results = od.sweep(problem, points(k=[-3, -2, 0, 1, 3]), {"K": od.outputs.Gain()})
    page = report(model=as_model(problem), results=results)
    assert "K at k = 1, where" in page.text
    assert float(page.rows["0"][0]) == pytest.approx(1 + 2**0.5, 1e-5)


def test_instability_is_counted_and_is_no_failure(report):
    problem = od.DiscreteLyapunov.controllability(
        A={"a": [[1]]}, B=[[1]], parameters={"a": (0, 1.1)}
    )
    inputs, trace = {"a": stats.uniform(0, 1.1)}, od.outputs.Trace()
    worst = od.extremum(problem, trace, samples=64)
    page = report(
        model=as_model(problem),
        results=od.sweep(problem, od.grid(a=[0.2, 0.6, 1.03, 1.05]), trace),
        statistics={
            "spread": od.propagate(problem, inputs, [trace, od.outputs.Norm()], 256),
            "risk": od.exceedance(problem, inputs, trace, 3, samples=2**17),
            "worst": worst,
        },
    )
    assert page.alert("The system is unstable at 2 of 4 sweep points")
    assert "“trace”, “norm” describe the stable" in page.alert("In “spread”")
    assert page.alert("“worst” is unbounded")
    assert not any(alert.startswith("In “worst”") for alert in page.alerts)
    assert re.fullmatch(r"max t is unbounded: .* at a=[\d.]+", *headlines(worst, "t"))
    assert (page.rows["failed"], page.rows["1.03"][-1]) == (["none"], "unstable")
    assert float(page.rows["probability"][0]) == pytest.approx(0.2577, abs=1.1e-4)
    assert page.rows["unstable samples"][0].endswith("which count as above")


def test_a_poor_model_is_said_to_be_so_in_the_figures_of_the_summary(report):
    poor = model(1)
    off = np.abs(plotted.exact(0.5, 1) / np.asarray(poor.predict(k=0.5, v=1)) - 1)
    assert off.max() > 0.5
    far = {"far": od.outputs.Entry(*map(int, divmod(off.argmax(), plotted.N)))}
    validation = od.validate(poor, snapshots(7, seed=3))
    validation["error"][:2] = np.inf
    page = report(
        model=poor,
        validation=validation,
        results=od.sweep(poor, od.grid(k=[0.5, 1, 5], v=1), far | {"t": od.outputs.Trace()}),
    )
    assert page.alerts[0].startswith("The model is of no use")
    assert 'method = "exact"' in page.alert("“far” has no correct digit")
    summary.add_model(record := Record(), poor, validation, "")
    count, mean, _, largest = page.rows["test error"]
    assert (count, largest) == (
        "5, and 2 without a value",
        f"{max(validation.error.values[2:]):.1e}",
    )
    assert record.summary["validation error"] == (
        f"{mean} mean, {largest} largest, at 5 fresh points; no value at 2 more"
    )


def test_a_repeated_failure_is_said_once(report):
    problem = od.Lyapunov(A={"a*(a - 1)*(a - 2)": -np.eye(2)}, Q=np.eye(2))
    solved = od.solve_snapshots(problem, od.points(a=[0, 1, 2, 3, 4, 5, 6]))
    page = report(model=od.fit(solved, 1), snapshots=solved)
    assert page.alert("3 of 7 snapshots (42.9%) failed")
    assert page.rows["a=0"][0].endswith("Likewise at a=1; a=2.")
    assert "a=1" not in page.rows


def test_extremes_are_located_and_a_long_vector_is_a_curve(report):
    rates = np.arange(1.0, 21)
    A = {"k": -np.diag(rates)}
    problem = od.Lyapunov.controllability(A, {"b": np.eye(20)})
    asked = {"rms": od.outputs.RMS(), "odd": lambda X: np.sqrt(X[0, 0] - 1)}
    results = od.sweep(problem, od.grid(k=[2, -1, 0.5, 8], b=[2, 1, 3]), asked).compute()
    page = report(model=as_model(problem), results=results.chunk(k=2, b=2, output=7))
    assert page.rows["greatest rms"] == ["3", "k = 0.5, b = 3, output 0"]
    assert page.rows["least rms"] == [f"{320**-0.5:.6g}", "k = 8, b = 1, output 19"]
    assert "rms[3]" not in page.rows
    assert any(caption.startswith("rms at k = ") for caption in page.images)
    assert page.alert("An output is NaN at")


def test_only_poles_are_drawn_as_poles(report):
    problem = od.Lyapunov([["1j*k - 1", 1], [0, -2]], Q=np.eye(2))
    asked = {"cross": od.outputs.Entry(0, 1), "roots": od.outputs.Poles()}
    page = report(model=as_model(problem), results=od.sweep(problem, od.grid(k=[1, 2, 3]), asked))
    drawn = [caption for caption in page.images if caption.startswith("The poles")]
    assert drawn == ["The poles “roots” as k varies."]


def test_poles_are_drawn_if_another_output_has_the_name_of_their_axis(report):
    problem = od.Lyapunov([["-k", 1], [0, -2]], Q=np.eye(2))
    asked = {"pole": od.outputs.StabilityMargin(), "roots": od.outputs.Poles()}
    page = report(model=as_model(problem), results=od.sweep(problem, od.grid(k=[1, 2, 3]), asked))
    assert "The poles “roots” as k varies." in page.images


def test_a_cut_and_an_extreme_name_their_case(tmp_path):
    cases = {"case": ["slow", "fast"]}
    A = xr.DataArray([[[-1.0]], [[-4.0]]], cases, ["case", "row", "column"])
    problem = od.Lyapunov(A, Q=[["q"]], parameters={"q": (1, 3)})
    ds = od.sweep(problem, od.grid(**cases, q=[1, 2, 3]), {"t": od.outputs.Trace()}).compute()
    assert od.plots.response_curve(ds, "t", "q", at={"case": "slow"}).get_title() == "case = slow"
    model = od.train(problem, method="exact")
    page = write_report(tmp_path / "r.html", title="", model=model, results=ds).read_text()
    assert "case = slow, q = 3" in page
    assert "case = fast, q = 1" in page
    assert "<td>fast</td>" in re.sub("<td [^>]*>", "<td>", page)
