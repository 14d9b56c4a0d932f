import ast
import re

import pytest
import scipy.sparse as sp

from opinf_dask.errors import InputError
from opinf_dask.files.matrices import read_matrix


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read a matrix from the content of a file, as nested lists."""
    path = tmp_path_factory.mktemp("matrices") / "matrix.txt"

    def read(content, selector="", **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        matrix = read_matrix(f"{path}:{selector}" if selector else path, **options)
        return (matrix.toarray() if sp.issparse(matrix) else matrix).tolist()

    return read


@pytest.fixture(scope="session")
def readings():
    """All that a user can get from a reader by copying the options out of its errors."""

    def readings(reader, *arguments, **given):
        try:
            return [reader(*arguments, **given)]
        except InputError as error:
            advice = str(error).rpartition(" Read ")[2].removesuffix(".")
        found = []
        for choice in re.findall(r" with (\w+=.+?)(?=; or |$)", advice):
            call = ast.parse(f"f({choice})", mode="eval").body
            options = {word.arg: ast.literal_eval(word.value) for word in call.keywords}
            assert given | options != given, f"The advice {choice} was already followed."
            found += readings(reader, *arguments, **given | options)
        return found

    return readings
