import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opinf_dask.errors import InputError
from opinf_dask.files.tables import read_points, read_table

CLEAN = "mu,k\n0.5,1200\n-1.25,0.003\n"
POINTS = {"mu": [0.5, -1.25], "k": [1200, 0.003]}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "points.csv"

    def read(content, names=None, reader=read_points, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = reader(path, names, **options)
        assert list(table.dims) == ["sample"]
        return {name: column.values.tolist() for name, column in table.items()}

    return read


@pytest.mark.parametrize("names", [None, ["mu", "k"]])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "    "),
        CLEAN.replace(",", " ,\u00a0").replace("-", "−"),
        CLEAN.replace("\n", ",,\n,,,\n\n"),
        CLEAN.replace("mu", "μ"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Sweep over mu and k\n\n" + CLEAN,
        "Run 7; March,\n" + CLEAN,
        '# a "remark\n' + CLEAN + "# 1,2\n",
        "# " + CLEAN.replace(",", " "),
        "#" + CLEAN,
        'mu,k\n"0,5","1.200,0"\n"-1,25","3E-3"\n',
        "k;mu\n1 200;,5\n3D-03;-1,25",
        ",mu,k\n0,0.5,1200\n1,-1.25,0.003\n",
    ],
    ids=lambda content: repr(content[:24]),
)
def test_every_form_equals_its_clean_twin(read, content, names):
    assert read(content, names) == POINTS


@pytest.mark.parametrize(
    "content",
    [
        'id,K,MU,note\n1,1200,0.5,"first, and\nlonger"\n2,0.003,-1.25\n',
        "Größe;µ;k\ngroß;0,5;1200\nklein;-1,25;0,003\n".encode("cp1252"),
        "Project,Rail\nRun,7\n\n" + CLEAN,
    ],
)
def test_names_pick_their_columns(read, content):
    assert read(content, ["mu", "k"]) == POINTS


def test_case_tells_names_apart_where_it_must(read):
    assert read("e,E\n1,2\n", ["E", "e"]) == {"E": [2], "e": [1]}
    with pytest.raises(InputError, match="no columns for 'e'"):
        read("E,x\n1,2\n", ["E", "e"])


@pytest.mark.parametrize("names", [None, ["mu"]])
def test_one_column_with_decimal_commas(read, names):
    assert read("Training points, March\nmu\n0,5\n2\n", names) == {"mu": [0.5, 2]}


def test_code_pages(read):
    assert read("λ\n1\n".encode("cp1253"), ["lambda"], encoding="cp1253") == {"lambda": [1]}
    with pytest.raises(InputError, match="encoding="):
        read("λ\n1\n".encode("cp1253"), ["lambda"])


def test_text_columns(read):
    options = {"reader": read_table, "text": ["file"]}
    table = read("File;mu\nX 1.mat:X;0,5\n007;2\n", **options)
    assert table == {"mu": [0.5, 2], "file": ["X 1.mat:X", "007"]}
    with pytest.raises(InputError, match="row 2, column 'file' is empty"):
        read("file,mu\n,1\n", **options)


@pytest.mark.parametrize("names", [None, ["mu", "k"]])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + ",3\n", "row 4, column 'mu' is empty"),
        (CLEAN + "3\n", "row 4, column 'k' is empty"),
        (CLEAN + "#N/A,3\n", "row 4, column 'mu' holds '#N/A'"),
        (CLEAN + "####,3\n", "row 4, column 'mu'"),
        *((CLEAN + f"3,{cell}\n", "row 4, column 'k'") for cell in ("nan", "1e999", "5%", "1_0")),
        (CLEAN + "0,5,3\n", "row 4 has 3 cells"),
        (CLEAN + '"0,5",3\n', "one decimal mark"),
        (CLEAN + '"1,500",3\n', "decimals or thousands"),
        ("mu;k\n1.500;3\n", "decimals or thousands"),
        ("mu,k\nm,s\n1,2\n", "row 2, column 'mu'"),
        ("mu,k,μ\n1,2,3\n", "2 columns|repeats"),
        ("mu [mm],k\n1,2\n", r"mu \[mm\]"),
        ('mu,k,note\n1,2,"\n3,4,"\n', "quotation mark"),
        ("id,mu,k\n1,2,3\nTotal,2,3\n", "summary"),
        ("1,2\n" + CLEAN, "above the header"),
        ("1,2\n3,4\n", "no header"),
        ("mu,k\n1,\n2,\n", "row 2, column 'k' is empty"),
        ("mu,k\n", "no values"),
        ("", "no header"),
    ],
)
def test_refusals_name_the_cause(read, text, names, message):
    with pytest.raises(InputError, match=message):
        read(text, names)


@settings(max_examples=150)
@given(
    rows=st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=4
    ),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    title=st.sampled_from(["", "Points\n", "\n\n", "# made in 2026\n"]),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    names=st.sampled_from([None, ["k", "mu"]]),
)
def test_written_values_come_back_exactly(read, rows, marks, encoding, title, end, names):
    lines = [marks[0].join(map(str, row)).replace(".", marks[1]) for row in [("μ", "k"), *rows]]
    content = (title + end.join(lines)).encode(encoding)
    expected = {"mu": [row[0] for row in rows], "k": [row[1] for row in rows]}
    assert read(content, names, decimal=marks[1]) == expected
    try:
        assert read(content, names) == expected
    except InputError as error:
        assert "decimals or thousands" in str(error)  # noqa: PT017


@settings(max_examples=300)
@given(st.text('0123.,;-e "\t#x', max_size=7), st.sampled_from([None, ["mu", "k"]]))
def test_any_cell_is_read_right_or_refused(read, cell, names):
    try:
        table = read(f"mu,k\n0.5,1\n2,{cell}\n3,4\n", names)
    except InputError:
        return
    value = float(cell.replace('"', "").rstrip(", \t").replace(" ", ""))
    assert table == {"mu": [0.5, 2, 3], "k": [1, value, 4]}
