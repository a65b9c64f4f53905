"""Checks the arguments of public functions. An annotation alone states a type and its range."""

import difflib
import inspect
import os
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from inspect import Parameter
from types import UnionType
from typing import Annotated, Any, Literal, NamedTuple, cast, get_args, get_origin

import numpy as np
from annotated_types import Ge

from cspm_spark.errors import InputError, flag
from cspm_spark.progress import notebook_progress

P = typing.ParamSpec("P")
T = typing.TypeVar("T")
Count = Annotated[int, Ge(0)]
Positive = Annotated[int, Ge(1)]


def alternatives(annotation: Any) -> tuple[Any, ...]:
    is_union = get_origin(annotation) in (typing.Union, UnionType)
    return get_args(annotation) if is_union else (annotation,)


class Option(NamedTuple):
    annotation: Any
    help: str
    default: Any


def keywords(options: type) -> dict[str, Option]:
    """Of a class of options, whose keys are `Annotated[type, help]`, and then any default.

    Without one, a switch is off, a list is empty, a choice is its first, and all else is None.
    """
    found = {}
    for name, annotation in options.__annotations__.items():
        kind, about, *stated = get_args(annotation)
        if isinstance(about, Ge):  # nested annotations are flattened
            kind, about = Annotated[kind, about], stated.pop(0)
        default: Any = False if kind is bool else () if get_origin(kind) is Sequence else None
        if stated or get_origin(kind) is Literal:
            default = (stated or get_args(kind))[0]
        found[name] = Option(kind, about, default)
    return found


def with_defaults(options: type[T], given: Mapping[str, Any]) -> T:
    """Every key of a class of options, with the value that is given for it or else its default."""
    found = {name: given.get(name, key.default) for name, key in keywords(options).items()}
    return cast(T, {name: tuple(v) if isinstance(v, list) else v for name, v in found.items()})


def checked(label: str, value: Any, annotation: Any, is_text: bool = False) -> Any:
    """The value, if it is what the annotation says. One item stands for a list of one.

    If it `is_text` from the command line, a number is read from it.
    """
    import pydantic  # which is slow to import, and which an executor does not need

    if annotation is Any:
        return value
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    kinds = alternatives(annotation)
    if value is not None and any(get_origin(kind) is Sequence for kind in kinds):
        if isinstance(value, Iterable) and not isinstance(value, str):
            value = tuple(item.item() if isinstance(item, np.generic) else item for item in value)
        elif str not in kinds:
            value = (value,)
    config = pydantic.ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
    try:
        found = pydantic.TypeAdapter(annotation, config=config).validate_python(
            value, strict=not is_text
        )
    except pydantic.ValidationError as error:
        faults = error.errors()
        shown = repr(faults[0]["input"])
        shown = f"a {type(value).__name__}" if "\n" in shown else shown[:60]
        wanted = dict.fromkeys(f["msg"].removeprefix("Input should be ") for f in faults)
        raise InputError(f"{label} is {shown}; it should be {' or '.join(wanted)}") from None
    return value if isinstance(value, os.PathLike) else found


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Checks the arguments, and shows progress in a notebook.

    The keys of its `**options` join its signature and its docstring, for `help` and notebooks.
    """

    @wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        for name in named.keys() - signature.parameters.keys():
            near = difflib.get_close_matches(name, signature.parameters, 1)
            hint = f"; did you mean {near[0]!r}?" if near else ""
            raise TypeError(f"{call.__name__}() got an unexpected keyword argument {name!r}{hint}")
        given = signature.bind(*args, **named).arguments
        for name in given.keys() - {"self", "cls"}:
            given[name] = checked(flag(name), given[name], signature.parameters[name].annotation)
        with notebook_progress():
            return function(**given)  # type: ignore[call-arg]

    signature = inspect.signature(function)
    *own, last = signature.parameters.values()
    if last.kind == last.VAR_KEYWORD:
        options = keywords(get_args(last.annotation)[0])
        own += (
            Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            for name, (annotation, _, default) in options.items()
        )
        signature = signature.replace(parameters=own)
        lines = (f"    {name}: {option.help}.\n" for name, option in options.items())
        before, marker, after = (inspect.getdoc(function) or "").partition("    **options:")
        call.__doc__ = "".join([before, *lines, marker, after])
    call.__signature__ = signature  # type: ignore[attr-defined]
    return call
