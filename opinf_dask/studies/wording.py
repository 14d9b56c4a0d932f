"""The library's messages in a study file's terms."""

from __future__ import annotations

import re
from collections.abc import Callable

# The library's remedies name Python arguments. These are their equivalents in a study file.
_REWORDED = {
    "reached is inf,": "reached is unbounded,",
    "call again": "run again",
    " See snapshots.failures.": "",
    "choose another path": "choose another folder",
    "Pass its transpose.": "Add transpose = true.",
    "pass Gain(B=..., R=..., E=...)": 'write { kind = "Gain", B = …, R = …, E = … }',
    "use Trace(weight=V @ V.T) or H2Norm": "use H2Norm, or Trace with a weight",
    "Pick entries with outputs.Linear, or pass quantiles=()": "Name fewer, or set quantiles = []",
    "or pass a Python function": "or build the problem in a function",
    "If its imaginary part is zero, pass its .real.": "Save its real part, if that is all of it.",
    "Give it an atol.": "Give it an atol in [training], or leave it out of outputs there.",
    "Sweep the problem itself, or train again.": "Run the study in a new folder.",
    "Train with outputs= so that the tolerance holds for it, or sweep the problem itself.": (
        'In [training], set a tol and list it in outputs, or use method = "exact".'
    ),
    "Find them with sweep.": "To find them, set from_distributions = true in [sweep].",
    ", and one point with model.predict or problem.solve.": ", and the status of the sweep.",
    "Check it with model.predict": "See the status of the sweep",
    "Train it further.": "In [training], set a smaller tol.",
    "Train it to a smaller tolerance.": "In [training], set a smaller tol.",
    "outputs.Entry or outputs.Linear": "outputs of the kind Entry",
    "For the least stable pole use outputs.StabilityMargin.": "Use the kind StabilityMargin.",
    "Use the exact sweep, sweep(problem, ...),": 'In [training], set method = "exact",',
    ", or sweep the problem itself.": ', or method = "exact".',
    ", or sweep the problem.": ', or method = "exact".',
    "Pass that, or your own.": "Set that in [training], or your own.",
    "for that, give no ranges.": 'in [training], set method = "exact".',
    "Give parameters= ": "Give [parameters] ",
    "system=": "system",
    " Read a file with read_matrix.": "",
    "Convert it, as with control.ss(...).": "Have the function convert it, as with control.ss.",
    "Use Lyapunov or Riccati,": 'Drop "discrete-" from equation,',
    "Use DiscreteLyapunov or DiscreteRiccati.": 'Begin equation with "discrete-".',
    ", or use model.predict(...).factors()": "",
    " Sweep with store= to count all.": "",
}
_PATTERNS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"was a Python function, and none of those given .*coefficients=\[\.\.\.\]\.": (
        "is a function that has changed since this model was made, so that is the model of another "
        "problem. It is left untouched; choose another folder."
    ),
    r"Pass the functions for .* again with coefficients=\[\.\.\.\]\.": (
        "Use opinf-dask run or sweep with the study that names it."
    ),
    r"\w*Lyapunov\(\.\.\.\) itself": "the equation without gramian",
    r"\bmethod='([\w-]+)'": r'method = "\1" in [training]',
    r"\bsolver='([\w-]+)'": r'solver = "\1" in [problem]',
    r"(?<=atol=\{)[^}]*": lambda found: found[0].replace("':", "' ="),
}


def plain(message: object) -> str:
    """A message in the study file's terms, without characters that would steer a terminal."""
    text = str(message)
    for python, ours in _REWORDED.items():
        text = text.replace(python, ours)
    for pattern, replacement in _PATTERNS.items():
        text = re.sub(pattern, replacement, text)
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
