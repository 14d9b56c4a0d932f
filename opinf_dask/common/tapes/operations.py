"""The codes of a tape's operations. Each has a result and up to three operands a, b and c."""

import numpy as np

#: ADD_PRODUCT is c + ab. WHERE is a if c, else b. GUARD adds 1 to c unless a is as true as b.
ADD_PRODUCT, WHERE, GUARD, COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, ABSOLUTE, NEGATIVE = range(10)
LESS, LESS_EQUAL, EQUAL, MINIMUM, MAXIMUM, POWER, SQRT, SIGN, CBRT = range(10, 19)
EXP, EXPM1, LOG, LOG10, LOG2, LOG1P, SIN, COS, TAN, ARCSIN, ARCCOS, ARCTAN = range(19, 31)
SINH, COSH, TANH, ARCSINH, ARCCOSH, ARCTANH = range(31, 37)
REMAINDER = 37

#: The others are NumPy's functions of the same names.
OF_UFUNC = {
    getattr(np, name.lower()): code
    for name, code in list(vars().items())
    if name.isupper() and code > COPY
}
