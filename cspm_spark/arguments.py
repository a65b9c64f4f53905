"""What an argument may be, and what every public function does for its caller.

An argument's annotation is the only statement of its type and its range.
"""

import difflib
import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin

from cspm_spark.errors import InputError, flag, listed
from cspm_spark.progress import notebook_progress

P = ParamSpec("P")
T = TypeVar("T")

EngineName = Literal["auto", "spark", "local"]
SearchOn = Literal["auto", "executors", "driver"]
Search = Literal["batched", "basic", "partial"]
Coresets = Literal["single", "slim"]
MethodName = Literal["blend", "astar", "neighbours", "popularity"]
Ranking = Literal["likelihood", "direction", "code"]
# A number is annotated with the least that it may be.
Count = Annotated[int, 0]
Positive = Annotated[int, 1]
Seconds = Annotated[float, 0]

_IN_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    os.PathLike: "a path",
}


def alternatives(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _converted(value: Any, kind: Any) -> Any:
    """As Python's own type, where it is NumPy's. `TypeError` if it is not of this kind."""
    form, parts = get_origin(kind) or kind, get_args(kind)
    is_bool = isinstance(value, bool) or getattr(value, "dtype", None) == "bool"
    if form is Annotated:
        if parts[1] <= (number := _converted(value, parts[0])) < float("inf"):
            return number
    elif form is Sequence:
        if isinstance(value, Iterable) and not isinstance(value, str):
            return tuple(_converted(item, parts[0]) for item in value)
        return (_converted(value, parts[0]),)
    elif form is Literal:
        if isinstance(value, str) and value in parts:
            return value
    elif form is bool:
        if (is_bool or isinstance(value, Integral)) and value in (0, 1):
            return bool(value)
    elif form in (int, float):
        if isinstance(value, Integral if form is int else Real) and not is_bool:
            return int(value) if isinstance(value, Integral) else float(value)
    elif form is Any or isinstance(value, form):
        return value
    raise TypeError


def _in_words(kind: Any) -> str:
    form, parts = get_origin(kind) or kind, get_args(kind)
    if form is Annotated:
        return f"{_in_words(parts[0])}, {parts[1]} or more"
    if form is Sequence:
        return f"{_in_words(parts[0])}, or a list of such"
    return _IN_WORDS.get(form) or f"a value of type {form.__name__}"


def checked(label: str, value: Any, annotation: Any) -> Any:
    """The value, if it is what the annotation says. One item stands for a list of one."""
    for kind in alternatives(annotation):
        try:
            return _converted(value, kind)
        except (TypeError, ValueError):
            continue
    kinds = [kind for kind in alternatives(annotation) if kind is not NoneType]
    shown = repr(value) if len(repr(value).splitlines()) == 1 else f"a {type(value).__name__}"
    if get_origin(kinds[0]) is Literal:
        raise InputError(f"{label} is {shown[:60]}; choose from {listed(get_args(kinds[0]))}")
    raise InputError(f"{label} is {shown[:60]}; give {' or '.join(map(_in_words, kinds))}")


def arguments_of(function: Callable[..., Any], *args: Any, **keywords: Any) -> dict[str, Any]:
    """Those of a call, checked, by name. None is taken for a count's default, or for "off"."""
    signature = inspect.signature(function)
    for name in keywords.keys() - signature.parameters.keys():
        near = difflib.get_close_matches(name, signature.parameters, 1)
        hint = f"; did you mean {near[0]!r}?" if near else ""
        raise TypeError(
            f"{function.__qualname__}() got an unexpected keyword argument {name!r}{hint}"
        )
    given = signature.bind(*args, **keywords).arguments
    for name, value in given.items():
        default, kind = signature.parameters[name].default, signature.parameters[name].annotation
        if value is None and isinstance(default, int) and default is not True:
            given[name] = None if NoneType in alternatives(kind) else default
        elif kind is not signature.empty:
            given[name] = checked(flag(name), value, kind)
    return given


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Checks the arguments, and shows progress in a notebook.

    The annotation of `**options` lists their parameters, so that a notebook completes them.
    """

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        with notebook_progress():
            return function(**arguments_of(call, *args, **keywords))  # type: ignore[call-arg]

    signature = inspect.signature(function)
    *parameters, last = signature.parameters.values()
    parameters += get_args(last.annotation)[1] if last.kind == last.VAR_KEYWORD else [last]
    call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return call
