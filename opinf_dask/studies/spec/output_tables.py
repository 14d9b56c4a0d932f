"""The table ``[outputs]``, and checking its outputs while there is no model yet."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, create_model, model_validator

from opinf_dask import outputs
from opinf_dask.errors import InputError
from opinf_dask.outputs.base import named_outputs, shape_of
from opinf_dask.outputs.span import Subject
from opinf_dask.parameters.parameters import RESERVED
from opinf_dask.studies.spec.document import Keys
from opinf_dask.studies.spec.equations import Builder
from opinf_dask.studies.spec.sources import Terms
from opinf_dask.studies.spec.values import Function, Label, Number, Table, choice, listed

_KINDS = [name for name in outputs.__all__ if name != "Output"]
# What a study file gives for an argument of an output, by the argument's annotation.
_VALUES: dict[object, Any] = {
    "object": Terms,
    "int": int,
    "float": Number,
    "bool": bool,
    "str | None": Label,
    "Callable[..., object]": Function,
    "Sequence[str] | None": Annotated[list[str], BeforeValidator(listed)],
}
# Run folders know an output by these keys in this order, set or not, and by other keys if set.
_HASHED = ("kind", "units", "long_name", "weight", *"vijkBCDER", "function", "dims")


def _arguments(kind: str) -> list[dataclasses.Field[object]]:
    return [field for field in dataclasses.fields(getattr(outputs, kind)) if field.init]


class _Output(Table):
    """The `kind` of an output, and the arguments of that class. The kind alone is short for it."""

    kind: Annotated[str, choice(*_KINDS)]

    @classmethod
    def expand(cls, given: object) -> object:
        return {"kind": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        fields = _arguments(self.kind)
        unused = self.model_fields_set - {"kind", *(field.name for field in fields)}
        self.forbid(sorted(unused), f"on {self.kind}")
        for field in fields:
            if field.default is dataclasses.MISSING and not self.given(field.name):
                raise InputError(
                    f'{self.kind} needs {field.name}: {{ kind = "{self.kind}", {field.name} = … }}.'
                )
        return self

    def build(self, builder: Builder, keys: Keys, subject: Subject) -> outputs.Output:
        """The output, with its matrices read."""
        arguments = self.chosen(*(self.model_fields_set - {"kind"}))
        n = subject.shape[-1]
        for key, value in arguments.items():
            with builder.document.at(*keys, key):
                if isinstance(value, dict):
                    arguments[key] = builder.reader.terms(
                        value, (*keys, key), subject.parameters, n
                    )
                elif key == "function":
                    arguments[key] = builder.code.function(value)
        if isinstance(v := arguments.get("v"), dict) and list(v) == ["1"]:
            arguments["v"] = v["1"]  # the form by which run folders know a constant vector
        return getattr(outputs, self.kind)(**arguments)

    def identity(self) -> str:
        """Text that changes only if the table does."""
        return self.model_dump_json(include={*_HASHED, *self.model_fields_set})


_TYPES = {field.name: _VALUES[field.type] for kind in _KINDS for field in _arguments(kind)}
_KEYS: dict[str, Any] = {key: (_TYPES[key] | None, None) for key in (*_HASHED[1:], *_TYPES)}
if TYPE_CHECKING:
    OutputTable = _Output
else:
    OutputTable = create_model("OutputTable", __base__=_Output, **_KEYS)


def is_function(output: outputs.Output) -> bool:
    """Whether an output runs the user's code."""
    return any(callable(getattr(output, field.name)) for field in dataclasses.fields(output))


def read_outputs(
    builder: Builder,
    tables: Mapping[str, OutputTable],
    keys: Keys,
    subject: Subject,
    default: dict[str, outputs.Output],
) -> tuple[dict[str, outputs.Output], dict[str, int]]:
    """The outputs at `keys`, and their numbers per point. Each is checked on a stand-in for X."""
    named = {name: table.build(builder, (*keys, name), subject) for name, table in tables.items()}
    named, sizes = named or default, {}
    for name, output in named.items():
        with builder.document.at(*keys, name):
            named_outputs({name: output})
            if name in RESERVED or name in subject.parameters:
                raise InputError("The results use this name already. Rename the output.")
            sizes[name] = int(np.prod(shape_of(output, subject) or ()))
    return named, sizes
