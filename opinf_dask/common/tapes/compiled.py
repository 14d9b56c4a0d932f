"""The interpreter of tapes, in Numba."""

import numba
import numpy as np
from numba import types

from opinf_dask.common import compiling
from opinf_dask.common.arrays import Array
from opinf_dask.common.tapes import operations as op
from opinf_dask.common.tapes.tape import Rows


@numba.njit(**compiling.OPTIONS)
def _function(code: int, a: float) -> float:
    if code == op.SIGN:
        return np.sign(a)
    if code == op.CBRT:
        return np.cbrt(a)
    if code == op.EXP:
        return np.exp(a)
    if code == op.EXPM1:
        return np.expm1(a)
    if code == op.LOG:
        return np.log(a)
    if code == op.LOG10:
        return np.log10(a)
    if code == op.LOG2:
        return np.log2(a)
    if code == op.LOG1P:
        return np.log1p(a)
    if code == op.SIN:
        return np.sin(a)
    if code == op.COS:
        return np.cos(a)
    if code == op.TAN:
        return np.tan(a)
    if code == op.ARCSIN:
        return np.arcsin(a)
    if code == op.ARCCOS:
        return np.arccos(a)
    if code == op.ARCTAN:
        return np.arctan(a)
    if code == op.SINH:
        return np.sinh(a)
    if code == op.COSH:
        return np.cosh(a)
    if code == op.TANH:
        return np.tanh(a)
    if code == op.ARCSINH:
        return np.arcsinh(a)
    if code == op.ARCCOSH:
        return np.arccosh(a)
    return np.arctanh(a)


@compiling.kernel(types.uint32[:, ::1], types.float64[::1])
def interpret(rows: Rows, memory: Array) -> None:
    """Carry out the operations in order."""
    for k in range(len(rows)):
        code, a, b, c = rows[k, 0], memory[rows[k, 2]], memory[rows[k, 3]], memory[rows[k, 4]]
        if code == op.ADD_PRODUCT:
            result = c + a * b
        elif code == op.COPY:
            result = a
        elif code == op.WHERE:
            result = a if c else b
        elif code == op.GUARD:
            result = c + ((a != 0) != (b != 0))
        elif code == op.ADD:
            result = a + b
        elif code == op.SUBTRACT:
            result = a - b
        elif code == op.MULTIPLY:
            result = a * b
        elif code == op.DIVIDE:
            result = a / b
        elif code == op.ABSOLUTE:
            result = abs(a)
        elif code == op.NEGATIVE:
            result = -a
        elif code == op.LESS:
            result = a < b
        elif code == op.LESS_EQUAL:
            result = a <= b
        elif code == op.EQUAL:
            result = a == b
        elif code == op.MINIMUM:
            result = np.minimum(a, b)
        elif code == op.MAXIMUM:
            result = np.maximum(a, b)
        elif code == op.POWER:
            result = a**b
        elif code == op.REMAINDER:
            result = a % b
        elif code == op.SQRT:
            result = np.sqrt(a)
        else:
            result = _function(code, a)
        memory[rows[k, 1]] = result
