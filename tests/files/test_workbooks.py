import datetime
import zipfile

import numpy as np
import pytest
import xlsxwriter

from opinf_dask.errors import InputError
from opinf_dask.files import workbooks
from opinf_dask.files.matrices import read_matrix
from opinf_dask.files.tables import read_points

A = [[1.5, -2], [0, 1.25]]


@pytest.fixture
def book(tmp_path):
    def book(**sheets):
        """Each sheet is given as rows, by the address of their first cell."""
        path = tmp_path / "my model.xlsx"
        with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as file:
            for name, rows in sheets.items():
                sheet = file.add_worksheet(name)
                for address, row in rows.items():
                    if isinstance(row, tuple):
                        sheet.write_formula(address, row[0], None, row[1])
                    else:
                        sheet.write_row(address, row)
        return path

    return book


@pytest.mark.parametrize(
    "rows",
    [
        {"A1": A[0], "A2": A[1]},
        {"C5": A[0], "C6": A[1]},
        {"B1": ["Stiffness"], "B3": ["", "x", "v"], "B4": ["x", *A[0]], "B5": ["v", *A[1]]},
        {"B1": [0, 1], "A2": [0, *A[0]], "A3": [1, *A[1]]},
        {"A1": ["Stiffness"], "C3": A[0], "C4": A[1]},
        {"A1": ["1,5", " -2 "], "A2": A[1]},
        {"A1": ("=3/2", 1.5), "B1": [-2], "A2": A[1]},
    ],
    ids=repr,
)
def test_the_only_sheet_with_numbers_is_read(book, rows):
    assert read_matrix(book(Notes={"A1": ["See next"]}, Data=rows, Empty={})).tolist() == A


def test_selectors(book):
    rows = {"A1": ["A", "", "", "B"], "A2": [*A[0], "", 0], "A3": [*A[1], "", 0.5], "D4": [1.5]}
    path = book(**{"Wing's tip": rows, "Q1": {"B2": [7]}})
    for selector in (
        "Wing's tip!A2:B3",
        "'Wing''s tip'!$A$2:$B$3",
        "wing's TIP! b3:a2",
        "Wing's tip!A:B",
    ):
        assert read_matrix(f"{path}:{selector}").tolist() == A
    assert read_matrix(f"{path}:Wing's tip!D2:D4").tolist() == [[0], [0.5], [1.5]]
    assert read_matrix(f"{path}:Q1").tolist() == read_matrix(f"{path}:Q1!B2").tolist() == [[7]]
    for selector, message in [
        ("", "several sheets.*Wing's tip, Q1"),
        ("Wings tip", "Did you mean"),
        ("Q2!B2", "Its sheets are"),
        ("Q1!A1:B2", "empty row or column"),
        ("Q1!F8:G9", "empty in that range"),
        ("Wing's tip!A2:D3", "row 2, column C is empty"),
    ]:
        with pytest.raises(InputError, match=message):
            read_matrix(f"{path}:{selector}")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (("=1/0", "#DIV/0!"), "#DIV/0!"),
        (("=NA()", "#N/A"), "#N/A"),
        (("=B2", ""), "#UNCOMPUTED"),
        ([datetime.date(2026, 1, 5)], "2026-01-05"),
        ([True], "True"),
    ],
)
@pytest.mark.parametrize("address", ["B1", "B4"])
def test_a_cell_without_a_number_never_shortens_a_vector(book, cell, message, address):
    with pytest.raises(InputError, match=f"row {address[1]}.* holds '{message}"):
        read_matrix(book(M={"B2": [1], "B3": [2], address: cell}))


@pytest.mark.parametrize("mark", ".,")
def test_a_number_typed_as_text_may_group_thousands(book, mark):
    path = book(M={"A1": [0.125, f"3{mark}400"]})
    with pytest.raises(InputError, match=r"M!B1.*decimals or thousands"):
        read_matrix(path)
    assert read_matrix(path, decimal=mark).tolist() == [[0.125, 3.4]]
    assert read_matrix(path, decimal=".,".replace(mark, "")).tolist() == [[0.125, 3400]]


def test_opendocument(tmp_path):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = (f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in A)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml", f'<table:table table:name="M">{"".join(rows)}</table:table>'
        )
    assert read_matrix(tmp_path / "a.ods").tolist() == A


def test_points(book):
    rows = {
        "B1": ["Load cases"],
        "B3": ["note", "k\n[N/m]", "μ"],
        "B4": ['5" pipe,\nlong', 1200, 0.125],
        "B6": [datetime.date(2026, 1, 5), 1e-7, "1,5"],
    }
    path = book(Winter=rows, Summer={"A1": ["k", "mu"], "A2": [1, 2]})
    for selector in ("Winter", "Winter!B3:D99", "Winter!C:D"):
        points = read_points(f"{path}:{selector}", ["k", "mu"])
        np.testing.assert_array_equal(points.to_dataarray(), [[1200, 1e-7], [0.125, 1.5]])
        assert (points.k.attrs, points.mu.attrs) == ({"units": "N/m"}, {})


def test_size_limits(book, monkeypatch):
    with pytest.raises(InputError, match=r"reaches to XFD1048576.*limit"):
        read_matrix(book(M={"A1": [1], "XFD1048576": [2]}))
    path = book(M={"A1": [1]})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/image1.bmp", b" " * 10**6)
    monkeypatch.setattr(workbooks, "MAX_WORKBOOK_BYTES", 10**5)
    for reader in (read_matrix, read_points):
        with pytest.raises(InputError, match=r"unpacks to 1,0.*limit"):
            reader(path)
    understated = path.read_bytes().replace(
        (10**6).to_bytes(4, "little"), (10).to_bytes(4, "little")
    )
    path.write_bytes(understated)
    with pytest.raises(InputError, match="damaged"):
        read_matrix(path)


def test_a_cut_workbook_is_refused(book):
    path = book(M={"A1": [1]})
    raw = path.read_bytes()
    for content in (raw[:100], raw[:-30], b"\xd0\xcf\x11\xe0" + bytes(600)):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            read_matrix(path)
