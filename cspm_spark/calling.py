"""What every public function does for a Python caller."""

import difflib
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args

from cspm_spark.advice import with_keywords
from cspm_spark.errors import CspmError
from cspm_spark.progress import notebook_progress, on_command_line

P = ParamSpec("P")
T = TypeVar("T")


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Checks the keywords, shows progress in a notebook, and words errors for Python."""
    signature = _spelled_out(inspect.signature(function))

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs.keys() - signature.parameters.keys():
            near = difflib.get_close_matches(name, signature.parameters, 1)
            hint = f"; did you mean {near[0]!r}?" if near else ""
            called = function.__qualname__.removesuffix(".__init__")
            raise TypeError(f"{called}() got an unexpected keyword argument {name!r}{hint}")
        if on_command_line.is_set():
            return function(*args, **kwargs)
        try:
            with notebook_progress():
                return function(*args, **kwargs)
        except CspmError as error:
            error.args = (with_keywords(str(error)),)
            raise

    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def _spelled_out(signature: inspect.Signature) -> inspect.Signature:
    """With the keys of `**options: Unpack[...]` as keywords, so that a notebook completes them."""
    *parameters, last = signature.parameters.values()
    if last.kind != last.VAR_KEYWORD:
        return signature
    keys: dict[str, Any] = get_args(last.annotation)[0].__annotations__
    parameters += (
        inspect.Parameter(name, last.KEYWORD_ONLY, default=..., annotation=kind)
        for name, kind in keys.items()
    )
    return signature.replace(parameters=parameters)
