"""A text with one reading is read, and one with several draws a question that leads to each."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from opinf_dask.errors import InputError, OpInfWarning
from opinf_dask.files.advice import in_toml

A = [[1, 2], [3, 4]]
COLUMN = [[1], [2], [3]]
DIAGONAL = [[-1, 0, 0], [0, -2, 0], [0, 0, -3]]
WIDE = [[1, 2, 3], [4, 5, 6]]


def cases(table):
    """Parametrize by texts in which ' / ' separates lines."""
    rows = [pytest.param(text.replace(" / ", "\n") + "\n", *rest, id=text) for text, *rest in table]
    return pytest.mark.parametrize(("text", "expected"), rows)


@cases(
    [
        ('"V1" "V2" / "1" 1 2 / "2" 3 4', A),
        ('"V1","V2" / "1",1,2 / "2",3,4', A),
        ('"V1" "V2" / "7" 1 2 / "4" 3 4', A),
        ('"x" / "1" 1 / "2" 2 / "3" 3', COLUMN),
        ("V1 V2 / 1 1 2 / 2 3 4", A),
        ("index,a,b / 0,1,2 / 1,3,4", A),
        ("Unnamed: 0,a,b / 0,1,2 / 1,3,4", A),
        ("Stiffness / ,a,b / 0,1,2 / 1,3,4", A),
        (",a,b / 10,1,2 / 25,3,4", A),
        (",0,1 / a,1,2 / b,3,4", A),
        ("   0  1 / 0  1  2 / 1  3  4", A),
        ("|    |   a |   b | / |---:|----:|----:| / |  0 |   1 |   2 | / |  1 |   3 |   4 |", A),
        ("x1,1,2 / x2,3,4", A),
        ("x1,0,1 / x2,-2.0,-3.0", [[0, 1], [-2, -3]]),
        ("name,0,1 / 0,1,2 / 1,3,4", A),
        ("2026-01-05 / 1 2 / 3 4", A),
        ("x1 1 2 / x2 3 4", A),
        ("state;x1;x2 / x1;1;2 / x2;3;4", A),
        ("roll rate 1 2 / yaw rate 3 4", A),
        ("mode 1,1,2 / mode 2,3,4", A),
        ("Mode 1,Mode 2 / 1,2 / 3,4", A),
        ("a,b / 1,2 / 3,4", A),
        ("a,b, / 1,2, / 3,4,", A),
        ("x [m],v [1/s] / 1,2 / 3,4", A),
        ("f,rate / [1/s],(1/min) / 1,2 / 3,4", A),
        ("Exported 2026-03-01 12:00 / Run 7 of the rail model / 1 2 / 3 4", A),
        (",,1,2 / ,,3,4", A),
        (",,a,b / ,0,1,2 / ,1,3,4", A),
        ("n = 2; / ## 2 by 2 / 1 2 / 3 4 / >>", A),
        ("# A = 1; B = [1 2] / 1 2 / 3 4", A),
        ("A = 1; / 2; / 3;", COLUMN),
        ("n=2 / 1 2 / 3 4", A),
        ("1 2 % first row / 3 4 /  / Source: the test rig", A),
        ("1 2 / # 9 9 / 3 4", A),
        ("# first row / 1 2 / # second row / 3 4", A),
        ("1 2 3 /  / 4 5 6", WIDE),
        ("row,col,value / 1,1,-1.0 / 2,2,-2.0 / 3,3,-3.0", DIAGONAL),
        ("# i j v / 1 1 -1 / 2 2 -2 / 3 3 -3", DIAGONAL),
        (",row,col,data / 0,0,0,-1 / 1,1,1,-2 / 2,2,2,-3", DIAGONAL),
        ("col;row;value / 2;1;0,5 / 1;2;3", [[0, 0.5], [3, 0]]),
        ("A=1 / 2 / 3", COLUMN),
        ("A = 1 2 / 3 4", A),
        ("\u200b1 / 2 / 3", COLUMN),
        ("\u202a1\u202c / \ufeff2 / 3", COLUMN),
        ("1\u00a0000 2 / 3 4", [[1000, 2], [3, 4]]),
        ("A = /  /    1.0e+03 * /  /     0.0010    0.0020 /     0.0030    0.0040", A),
        ("  Columns 1 through 2 /  /  1 2 /  4 5 /  /   Column 3 /  /  3 /  6", WIDE),
        (">> A / A = /  1.0e-01 * /  Column 1 / 10 / 40 /  Columns 2 and 3: / 20 30 / 50 60", WIDE),
        ("A = /   2×2 int32 matrix /    1   2 /    3   4", A),
        ("     [,1] [,2] / [1,]    1    2 / [2,]    4    5 /      [,3] / [1,] 3 / [2,] 6", WIDE),
        ("1,(4.75) / (2),3.5-", [[1, -4.75], [-2, -3.5]]),
        ('(2),"(1,200.5)" / 3-,1e-3-', [[-2, -1200.5], [-3, -0.001]]),
        ("(4,75);1 / 2,5-;3", [[-4.75, 1], [-2.5, 3]]),
        ("1,5\t3 / (4,75)\t2,5", [[1.5, 3], [-4.75, 2.5]]),
        ("(4,75)\t2,5 / 1,5\t3", [[-4.75, 2.5], [1.5, 3]]),
        ("2- 1 / (1.5) 3", [[-2, 1], [-1.5, 3]]),
        ("u1,u2, / 1.5,2, / 3,4, / 5,6,", [[1.5, 2], [3, 4], [5, 6]]),
        ("a,b,Remarks / 1,2,checked / 3,4,", A),
        ("a;b;Notes / 1;2; / 3;4;", A),
        ("x-axis y-axis / 1 2 / 3 4", A),
        ("1,2,3 / 0.5,0,1 / 2,1.5,0", [[1, 2, 3], [0.5, 0, 1], [2, 1.5, 0]]),
        # These only look as if they had a margin.
        ("0,1 / -2,-3", [[0, 1], [-2, -3]]),
        ("0 1 / 1 0", [[0, 1], [1, 0]]),
        ("0 / 1", [[0], [1]]),
        ("0 / 0 / 0.5", [[0], [0], [0.5]]),
        ("1 / 2 / 3", COLUMN),
        ("0,1,0 / 1,0,0", [[0, 1, 0], [1, 0, 0]]),
        ("1 0 0 / 2 1 0 / 3 2 1", [[1, 0, 0], [2, 1, 0], [3, 2, 1]]),
        ("1 200 / 3 400", [[1, 200], [3, 400]]),
        ("x1,x2 / 0,1.5 / 1,2.5", [[0, 1.5], [1, 2.5]]),
        ("Output matrix / 1 5 6 / 2 7 8", [[1, 5, 6], [2, 7, 8]]),
        ("# two by two / 1 5 / 2 7", [[1, 5], [2, 7]]),
    ]
)
def test_a_text_with_one_reading_is_read(read, text, expected):
    assert read(text) == expected


@cases(
    [
        ("0,1,2,3 / 1,0,0,0", [[[1, 0, 0, 0]], [[0, 1, 2, 3], [1, 0, 0, 0]]]),
        ("0 / 0.5 / 1.5", [[[0.5], [1.5]], [[0], [0.5], [1.5]]]),
        ("0,1 / 5,-2 / 3,-4", [[[5, -2], [3, -4]]]),
        (",10,20 / 0.5,1,2 / 0.7,3,4", [A, [[0.5, 1, 2], [0.7, 3, 4]]]),
        (",1,2 / 5,1,2 / 7,3,4", [A]),
        ("2 2 / 1 2 / 3 4", [A, [[2, 2], *A]]),
        ("0,1.0,2.0 / 1,3.0,4.0", [A, [[0, 1, 2], [1, 3, 4]]]),
        ("node,x,y / 1,1,2 / 2,3,4", [A, [[1, 1, 2], [2, 3, 4]]]),
        ("id,a,b / 17,1,2 / 5,3,4", [A, [[17, 1, 2], [5, 3, 4]]]),
        ("angle rate / 1 1 2 / 2 3 4", [A, [[1, 1, 2], [2, 3, 4]]]),
        ("mode 1 1 2 / mode 2 3 4", [A, [[1, 1, 2], [2, 3, 4]]]),
        ("1,000.5 / 2,500.5", [[[1000.5], [2500.5]], [[1, 0.5], [2, 500.5]]]),
        ("1.000,5 / 2.500,5", [[[1000.5], [2500.5]], [[1, 5], [2.5, 5]]]),
        ("1,000 / 2,500", [[[1000], [2500]], [[1], [2.5]], [[1, 0], [2, 500]]]),
        ("1 000,5 / 2 500,5", [[[1000.5], [2500.5]]]),
        ("1 000\t2 / 3\t4 500", [[[1000, 2], [3, 4500]]]),
        ("1,5, 2,5 / 3,5, 4,5", [[[1.5, 2.5], [3.5, 4.5]], [[1, 5, 2, 5], [3, 5, 4, 5]]]),
        ("a 1,5 / b 2,5", [[[1.5], [2.5]], [[5], [5]]]),
        ("# A / 1 2 / 3 4 / # B / 5 6 / 7 8", [A, [[5, 6], [7, 8]], [*A, [5, 6], [7, 8]]]),
        ("1 2 / 3 4 /  / 5 6 / 7 8", [A, [[5, 6], [7, 8]], [*A, [5, 6], [7, 8]]]),
        ("# B / 1 2 / # C / 3 4", [[[1, 2]], [[3, 4]], A]),
        ("A = /  1 2 /  3 4 / B = /  1.0e+02 * /  0.01 /  0.02 /  0.03", [A, COLUMN]),
        (
            "A = /  Column 1 / 1 / 3 /  Column 2 / 2 / 4 / B = /  Column 1 / 5 /  Column 2 / 6",
            [A, [[5, 6]]],
        ),
        (",a,b / 0,1,2 / 1,3,4 /  / ,a,b / 0,5,6 / 1,7,8", [A, [[5, 6], [7, 8]]]),
        ("1 2 / 3 4 / end", [A]),
        ("1,1,-1.0 / 2,2,-2.0 / 3,3,-3.0", [DIAGONAL, [[1, 1, -1], [2, 2, -2], [3, 3, -3]]]),
        ("0 0 -1.5 / 1 1 -2.5 / 2 2 -3.5", [np.diag([-1.5, -2.5, -3.5]).tolist()]),
        ("3 3 3 / 1 1 -1 / 2 2 -2 / 3 3 -3", [DIAGONAL]),
        ("a,1,2 / b,3,4 / Total,4,6", [A, [*A, [4, 6]]]),
        ("a,b,Total / 1,2,3 / 3,4,7", [A, [[1, 2, 3], [3, 4, 7]]]),
        ("A(:,:,1) = / 1 2 / 3 4 / A(:,:,2) = / 5 6 / 7 8", [A, [[5, 6], [7, 8]]]),
        ("n=3 / 1 / 2 / 3", [COLUMN, [[3], *COLUMN]]),
        ("Matrix 1 / 1 2 3 / 4 5 6 /  / Matrix 2 / 1 1 1 / 7 2 2", [WIDE, [[1, 1, 1], [7, 2, 2]]]),
        ("a,b,c / 1,2, / 3,4,", [A]),
        ("1,2,3 / 0.5,0,1 / 2,1.5,0 / 0,0,4", [[[0.5, 0, 1], [2, 1.5, 0], [0, 0, 4]]]),
        ("1 2 / 0.5 0 / 2 1", [[[0.5, 0], [2, 1]], [[1, 2], [0.5, 0], [2, 1]]]),
        *((f"{row} / 3 4", [[[3, 4]]]) for row in ("-k k", "k -k/m", "k1+k2 k2", "c k*m")),
        ("k,0,k / 1,2,3 / 4,5,6", [WIDE]),
        ("Stiffness / -k;k / c;c / 1;2 / 3;4", [A]),
        (",,1,2,3 / ,,4,5,6", [WIDE]),
    ]
)
@pytest.mark.filterwarnings("ignore:.*added up")
def test_advice_leads_to_each_reading(read, readings, text, expected):
    with pytest.raises(InputError, match=r" Read .* with \w+="):
        read(text)
    found = readings(read, text)
    assert [matrix for matrix in expected if matrix not in found] == []


@cases(
    [
        *(
            (f"{cell};2 / 3;4", "row 1, column 1")
            for cell in ("#N/B", "#I/T", "#ИМЯ?", "#¡REF!", "#YOK")
        ),
        *(
            (f"{cell} / 2 / 3", "row 1")
            for cell in ("#N/B", "NA", "-", "$1", "(1)", "O.5", "pi", "Err:502")
        ),
        ("1 / #N/D / 3", "row 2, column 1"),
        ("0 1 / 0 0 1 / 4 0 0", "row 2 has 3 values"),
        ("1 / 1 2 / 2 4", "row 2 has 2 values"),
        ("1 / ### / 2", "too wide"),
        ("#n/a;2 / 3;4", "row 1, column 1"),
        ("½ / 2", "row 1"),
        ("K (x1000) / 1 2 / 3 4", "row 1"),
        ("sqrt(2) / 1", "row 1"),
        ("NA,NA / 1,2.5", "row 1, column 1"),
        ("abc,2 / 3,4.5", "row 1, column 1"),
        ("tbc,1 / tbc,2.5", "row 1, column 1"),
        ("1 / abc / 3", "row 2 holds 'abc'"),
        ("all values times 1000 / 1 2 / 3 4", "row 1"),
        ("scale=1000 / 1 2 / 3 4", "scale"),
        ("1,000.5,2,000.5 / 3,000.5,4,000.5", "need quotes"),
        ("Columns 1 through 2 / 1 2 / Column 4 / 3", "column 3"),
        ("Columns 1 through 2 / 1 2 / 3 4 / Column 3 / 3", "differ in height"),
        ("Columns 3 through 4 / 1 2", "column 1"),
    ]
)
def test_no_line_is_dropped_that_may_be_a_row(read, text, expected):
    with pytest.raises(InputError, match=expected):
        read(text)


def test_skipping_the_lines_above_a_matrix_keeps_their_factor(read):
    for skipped in range(4):
        assert read("A =\n  1.0e+03 *\n\n 0.001 0.002\n 0.003 0.004\n", skip_rows=skipped) == A


def test_an_empty_last_column_is_not_dropped_in_silence(read):
    text = "1.5,2,3,\n4,5,6,\n"
    with pytest.warns(OpInfWarning, match="empty in every row.*max_columns=3"):
        assert read(text) == read(text, max_columns=3)
    with pytest.warns(OpInfWarning, match="empty in every row.*max_columns=2"):
        assert read("1.5,2,\n3,4,\n5,6,\n") == [[1.5, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize("option", ["skip_rows", "skip_columns", "max_rows", "max_columns"])
@pytest.mark.parametrize("value", [-1, 1.5, "1"])
def test_counts_are_checked(read, option, value):
    with pytest.raises(InputError, match=f"{option} must be a whole number"):
        read("1 2\n3 4\n", **{option: value})


def test_advice_in_the_terms_of_a_study_file():
    python = r"""skip_rows=1, delimiter='\t'; or comments=False, columns=['a b', "c'"], encoding="""
    toml = r"""skip_rows = 1, delimiter = "\t"; or comments = false, columns = ["a b", "c'"], """
    toml += "the key encoding"
    assert in_toml(python) == toml


def by_pandas(matrix, pick):
    height, width = matrix.shape
    columns = pick(
        None, None, [f"x{k}" for k in range(width)], ["angle", "rate", "k", "T", "load"][:width]
    )
    index = pick(None, None, [f"q{k}" for k in range(height)], range(1, height + 1))
    frame = pd.DataFrame(matrix, index, columns)
    if height > 1 and pick(*[False] * 7, True):
        return frame.to_string(float_format=lambda value: repr(float(value)))
    sep, decimal = pick(",.", ",.", ";,", ";.", "\t.", "\t,", " .")
    return frame.to_csv(
        sep=sep,
        decimal=decimal,
        header=pick(True, True, False),
        index=pick(True, False),
        index_label=pick(None, None, False, "index", "name"),
        float_format=pick(None, None, "%.17e"),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL),
    )


def by_numpy(matrix, pick):
    if form := pick(None, None, None, repr, str):
        with np.printoptions(floatmode="unique"):
            return form(matrix)
    delimiter, text = pick(" ", ",", ", ", "\t", ";"), io.StringIO()
    names = delimiter.join(f"c{k}" for k in range(matrix.shape[1]))
    header, comments = pick(("", "# "), (names, "# "), (names, ""), ("Saved in 2026\nA", "% "))
    footer = pick("", "end") if comments else ""
    fmt = pick("%.18e", "%.17g", "%25.17g", "%s")
    np.savetxt(text, matrix, fmt, delimiter, pick("\n", "\r\n"), header, footer, comments)
    return text.getvalue()


def by_r(matrix, pick):
    """As write.table, write.csv and write.csv2 do."""
    sep, decimal, corner = pick(
        (" ", ".", False), ("\t", ".", False), (",", ".", True), (";", ",", True)
    )
    quote, row_names = pick('"', '"', ""), pick(True, True, False)
    rows = [[f"{value:.17g}".replace(".", decimal) for value in row] for row in matrix]
    header = [f"{quote}V{k + 1}{quote}" for k in range(matrix.shape[1])]
    if row_names:
        rows = [[f"{quote}{k}{quote}", *row] for k, row in enumerate(rows, 1)]
        header = [2 * quote] * corner + header
    return "".join(sep.join(row) + "\n" for row in [header] * (corner or pick(1, 1, 0)) + rows)


@pytest.mark.parametrize("write", [by_pandas, by_numpy, by_r])
def test_what_programs_write_comes_back_or_draws_a_question(read, readings, write):
    rng = np.random.default_rng(0)
    direct, trials, wrong = 0, 400, []
    for _ in range(trials):
        shape = rng.integers(1, 6, 2)
        scale = 10.0 ** rng.integers(-8, 8, shape)
        kinds = [rng.normal(size=shape) * scale]
        # Among a few short numbers, an index without a heading leaves no trace to ask about.
        if shape[0] > 2:
            kinds += [rng.normal(size=shape).round(2) + 0.005]
        if shape[0] > 3:
            kinds += [rng.integers(2, 2000, shape), rng.integers(-2, 3, shape).astype(float)]
        matrix = kinds[rng.integers(len(kinds))]
        text = write(matrix, lambda *choices: choices[rng.integers(len(choices))])
        found = readings(read, text)
        if matrix.tolist() not in found:
            wrong.append((text, found))
        direct += len(found) == 1
    assert wrong == []
    assert direct > trials / 2  # a reader that always asks would be of no use
