"""The words and numbers that flags and arguments may take."""

from numbers import Integral
from typing import Any, Literal, get_args

from cspm_spark.errors import InputError, listed

EngineName = Literal["auto", "spark", "local"]
SearchOn = Literal["auto", "executors", "driver"]
Search = Literal["batched", "basic", "partial"]
Coresets = Literal["single", "slim"]
MethodName = Literal["blend", "astar", "neighbours", "popularity"]
Ranking = Literal["likelihood", "direction", "code"]


def check_choice(flag: str, value: object, choices: Any) -> None:
    """`choices` is a tuple, or one of the types above."""
    if value not in (choices := get_args(choices) or choices):
        raise InputError(f"{flag} is {value!r}; choose from {listed(choices)}")


def check_count(flag: str, value: object, least: int) -> int | None:
    if value is None:
        return None
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{flag} is {value!r}; give a whole number, {least} or more")
    return int(value)
