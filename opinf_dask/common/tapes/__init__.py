"""Recording NumPy code on small arrays once, and replaying it in compiled code.

At a few states, the calls into NumPy cost a hundred times as much as the arithmetic. A function is
therefore run once on `Traced` arrays, which write each scalar operation on a `Tape` (Griewank and
Walther, Evaluating Derivatives, 2008). The mathematics stays written once, and is its own twin.

Code can be recorded if it keeps to the functions in `traced`, and makes each array that it fills
with ``like=`` one of its arguments. Any other code raises an error, and is then run as it is.
"""

from opinf_dask.common.tapes.replays import Replayed
from opinf_dask.common.tapes.tape import DeclinedError
from opinf_dask.common.tapes.traced import Traced

__all__ = ["DeclinedError", "Replayed", "Traced"]
