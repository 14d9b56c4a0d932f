"""The kinds of value that cluster settings hold, checked before they can reach a job script."""

import re
from datetime import time, timedelta
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, ByteSize, Field

from opinf_dask.errors import InputError

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def one_line(text: str) -> str:
    """Refuse control characters: queue systems read a script by lines, ignoring shell quotes."""
    if re.search(r"[\x00-\x1f\x7f]", text):
        raise InputError(
            f"{text!r} cannot go into a job script; remove its line break or control character"
        )
    return text


def _name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.@:,/+-]*", text, re.ASCII):
        raise InputError(f"{text!r} is not a name; use letters, digits and _ . @ : , / + -")
    return text


def _variable(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII):
        raise InputError(f"{text!r} is not a variable name; use letters, digits and _")
    return text


def _directive(text: str) -> str:
    if not one_line(text).startswith("-"):
        raise InputError(f"give the option alone, such as '--qos=long', not {text!r}")
    return text


def _duration(value: object) -> object:
    if isinstance(value, time):  # TOML reads an unquoted 01:30:00 as a time of day
        return timedelta(hours=value.hour, minutes=value.minute, seconds=value.second)
    if not isinstance(value, str) or value.startswith("P"):  # pydantic dumps ISO 8601
        return value
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", value):
        days, hours, minutes, seconds = map(int, clock.groups("0"))
        return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    if amount := re.fullmatch(r"(\d{1,8}(?:\.\d+)?) ?(s|m|min|h|d)", value):
        return timedelta(seconds=float(amount[1]) * _SECONDS[amount[2]])
    raise InputError(f"{value!r} is not a duration; write '90s', '30m', '2h' or '01:30:00'")


def _walltime(value: object) -> object:
    if isinstance(value, int | float):  # minutes to Slurm and LSF, seconds to PBS and SGE
        raise InputError(f"{value} needs a unit; write '30m', '2h' or '01:30:00'")
    return _duration(value)


def _memory(size: ByteSize) -> ByteSize:
    if size < 2**27:
        raise InputError(f"{int(size)} bytes cannot hold a Python process; write '4GiB', say")
    return size


Count = Annotated[int, Field(strict=True, ge=1)]
Directive = Annotated[str, AfterValidator(_directive)]
Duration = Annotated[timedelta, Field(gt=timedelta(0)), BeforeValidator(_duration)]
Line = Annotated[str, AfterValidator(one_line)]
Memory = Annotated[ByteSize, AfterValidator(_memory)]
Name = Annotated[str, AfterValidator(_name)]
Variable = Annotated[str, AfterValidator(_variable)]
Walltime = Annotated[timedelta, Field(gt=timedelta(0)), BeforeValidator(_walltime)]
