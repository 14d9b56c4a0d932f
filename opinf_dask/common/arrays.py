"""The few array and matrix types that the package names."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: A float64 array. NumPy's own annotations lose the precision too often to demand it.
Array: TypeAlias = NDArray[Any]
#: Positions in an array.
Indices: TypeAlias = NDArray[np.intp]
#: A yes or no for each entry.
Mask: TypeAlias = NDArray[np.bool_]
#: The status bits of each point.
Flags: TypeAlias = NDArray[np.uint8]
#: A float64 NumPy matrix or SciPy sparse array. The two share no static type.
Matrix: TypeAlias = Any
#: What a store keeps in its attributes: nested dicts and lists of text and numbers.
Json: TypeAlias = Any
