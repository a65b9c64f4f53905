"""The errors that users are meant to see, and helpers for wording messages."""

import re
import shlex
import threading
from collections.abc import Iterable
from importlib.util import find_spec

# Whether messages are for a reader who types flags. A Python caller reads keywords instead.
on_command_line = threading.Event()

# `host:8020/a@b` has a port, not a password. `container@account` has neither.
LOGIN = re.compile(r"(?<=://)([^/:@\s]*):(?!\d+/)([^@\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*\?)([^\s'\"]+)")
_SECRET_SETTING = re.compile(r"(^|&)(?!(?:endpoint_override|scheme|region)=)([\w.-]+=)[^&]*")


def redacted(text: str) -> str:
    """Without the logins of its URIs, and without what their queries may hold of secrets."""
    text = LOGIN.sub("***@", text)
    return _QUERY.sub(lambda uri: uri[1] + _SECRET_SETTING.sub(r"\1\2***", uri[2]), text)


class CspmError(Exception):
    """A failure whose message, one line long, says all that is known of it.

    It is the base of this package's errors.

    >>> issubclass(InputError, CspmError)
    True
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(redacted(part) if isinstance(part, str) else part for part in args))


class InputError(CspmError, ValueError):
    """Bad input or usage. The message names the cause and the fix.

    >>> mine(networkx.karate_club_graph(), bins=1)
    Traceback (most recent call last):
    cspm_spark.errors.InputError: `bins` is 1; it should be greater than or equal to 2
    """


class VerificationError(CspmError):
    """A model does not describe the graph that it was checked against.

    >>> graph = networkx.karate_club_graph()
    >>> verify(mine(graph), graph.subgraph(range(20)))
    Traceback (most recent call last):
    cspm_spark.errors.VerificationError: ...
    """


class OutOfMemory(CspmError, MemoryError):
    """The message names the setting to raise."""


def first_line(error: object) -> str:
    """The part of a library's message that fits in one of ours."""
    lines = redacted(str(error)).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


def listed(names: Iterable[object], most: int = 12) -> str:
    """Users' names for a message: quoted, on one line, and not too many."""
    shown = [repr(name[:60] if isinstance(name, str) else name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(n: int, noun: str) -> str:
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"


def require(module: str, extra: str, purpose: str) -> None:
    """Refuse if a module of an extra is not installed."""
    if find_spec(module) is None:
        raise InputError(f"{purpose} needs {module}; install it, or cspm-spark's extra {extra!r}")


def shell_word(text: str) -> str:
    """A user's text as one word for the shell."""
    if "'" not in text:
        return f"'{text}'"
    return shlex.quote(text) if re.search(r'[`"$\\]|!(?!=)', text) else f'"{text}"'


def flag(name: str, *values: object, word: str | None = None) -> str:
    """An option, given by its keyword, as the reader of a message would write it.

    A switch takes True or False. Other `values` are numbers, or the user's own text. A `word` is
    one of our choices, or a placeholder in capitals.
    """
    switch = values[0] if values and isinstance(values[0], bool) else None
    if on_command_line.is_set():
        words = [shell_word(v) if isinstance(v, str) else str(v) for v in values if switch is None]
        spelled = negated(name) if switch is False else name
        return " ".join(filter(None, [as_flag(spelled), *words, word]))
    if word:
        return f"{name}={word if word.isupper() else repr(word)}"
    return f"{name}={[*values] if values[1:] else values[0]!r}" if values else f"`{name}`"


def negated(keyword: str) -> str:
    return "undirected" if keyword == "directed" else f"no_{keyword}"


def as_flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
