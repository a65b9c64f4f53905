"""A command's flags, which follow from its functions' signatures and docstrings.

They come from the command line or from a TOML job file, and are checked as a call would be.
"""

import difflib
import inspect
import os
import tomllib
from collections.abc import Callable, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

import cyclopts
import docstring_parser

import cspm_spark
from cspm_spark.arguments import alternatives, checked, keywords
from cspm_spark.cli.commands import COMMANDS
from cspm_spark.errors import InputError, as_flag, first_line, negated
from cspm_spark.inputs.parsing.decoding import TextOrigin, decoded, encoding_of
from cspm_spark.options import ReadingOptions, RunOptions

_GROUPS = [
    cyclopts.Group(title, sort_key=place)
    for place, title in enumerate(("Start here", "Choosing", "Running", "Reading the input"))
]
_AS_MINED = "The tables are read as the model's were. Any reading flag of `cspm mine` changes that."
_USUAL_HELP = {"model": "a model's folder.", "top": "how many.", "format": "how to print the rows."}
_POSITIONAL, _KEYWORD = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.KEYWORD_ONLY
_TABLES = ("edges", "attributes", "events", "topology", "known_rules")
_RUNNING = (*keywords(RunOptions), "config", "quiet", "resume", "search_on", "driver_budget")
_REPEATED = (*_TABLES, "dst_column", "edges_where", "attributes_where", "events_where")


class Flag(NamedTuple):
    annotation: Any
    help: str
    is_positional: bool = False


# Those that no function has, each after the keyword that it goes with.
_EXTRA = {
    "attributes": {"graph": Flag(Any, "one file for both tables, as GraphML is.")},
    "directed": {"undirected": Flag(bool, "ignore a direction that the edges seem to have.")},
    "vertices": {"ids": Flag(Sequence[str], "the same, as a list.")},
    "engine": {"config": Flag(Any, "a TOML job file, which flags override.")},
}


def flags_of(command: str) -> dict[str, Flag]:
    """By keyword. A switch that is on by default gets the flag that turns it off."""
    run, job, *_ = COMMANDS[command]
    flags, helps = {}, dict(_USUAL_HELP)
    for function in (attrgetter(job)(cspm_spark), run):
        described = docstring_parser.parse(function.__doc__ or "", docstring_parser.Style.GOOGLE)
        helps |= {one.arg_name: " ".join(str(one.description).split()) for one in described.params}
        for name, parameter in inspect.signature(function).parameters.items():
            if name in helps.keys() - {"spark", "n"}:
                text, default = helps[name], parameter.default
                if default is True:
                    name, text = negated(name), f"do not {text}"
                elif default and default is not parameter.empty:
                    text = f"{text[:-1]} ({default})."
                flags[name] = Flag(parameter.annotation, text, name in ("model", "old", "new"))
                flags |= _EXTRA.get(name, {})
    return flags | {"quiet": Flag(bool, "show no progress.")}


def _parameter(name: str, flag: Flag, takes_model: bool) -> inspect.Parameter:
    """Cyclopts gives text and switches only. It would round a whole number's fraction away."""
    kind = alternatives(flag.annotation)[0]
    is_list, is_reading = get_origin(kind) is Sequence, name in keywords(ReadingOptions)
    item = get_args(kind)[0] if is_list else kind
    item = get_args(item)[0] if get_origin(item) is Annotated else item
    is_path = kind is Any or os.PathLike[str] in alternatives(flag.annotation)
    choices = get_args(item) if get_origin(item) is Literal else None
    takes = {
        "N": item in (int, float),
        "COLUMN": "column" in name,
        "PATH": is_path,
        "WORD": choices,
    }
    group = 3 if is_reading else 2 if name in _RUNNING else 1
    details = cyclopts.Parameter(
        help=flag.help,
        metavar=next((word for word in takes if takes[word]), "TEXT") + "..." * is_list,
        choices=choices,
        group=_GROUPS[0 if flag.is_positional or name in (*_TABLES[:4], "output") else group],
        show=not (is_reading and takes_model),
        show_default=False,
        negative=(),
        json_list=False,
        consume_multiple=1 if is_list else False,
        allow_repeating=kind is bool or None,
    )
    given: Any = bool if kind is bool else list[str] if is_list or name in _REPEATED else str
    annotation = Annotated[given | None, details]
    if flag.is_positional:
        return inspect.Parameter(name, _POSITIONAL, annotation=annotation)
    return inspect.Parameter(name, _KEYWORD, default=None, annotation=annotation)


def _program(chosen: str) -> cyclopts.App:
    """Only the chosen command gets its flags, since that imports its job."""
    program = cyclopts.App(
        "cspm",
        "Mine attribute-stars: vertices with these values have neighbours with those.",
        version=f"cspm-spark {cspm_spark.__version__}",
        help_format="plaintext",
        help_epilogue=f"example: cspm mine {COMMANDS['mine'].example}",
    )
    for place, (name, command) in enumerate(COMMANDS.items()):
        flags = flags_of(name) if name == chosen else {}
        takes_model = any(flag.is_positional for flag in flags.values())
        parameters = [_parameter(*flag, takes_model) for flag in flags.items()]
        stand_in: Any = lambda: None  # noqa: E731
        stand_in.__signature__ = inspect.Signature(sorted(parameters, key=attrgetter("kind")))
        stand_in.__annotations__ = {one.name: one.annotation for one in parameters}
        hint = f"{_AS_MINED}\n\n" if takes_model and "edges" in flags else ""
        epilogue = f"{hint}example: cspm {name} {command.example}"
        program.command(stand_in, name, help=command.about, help_epilogue=epilogue, sort_key=place)
    return program


def parse(arguments: Sequence[str]) -> tuple[Callable[..., int | None], dict[str, Any]]:
    """The function to run, and its keywords. Flags that were not given are left out."""
    command = arguments[0] if arguments and arguments[0] in COMMANDS else ""
    see = f"See `{f'cspm {command}'.strip()} --help`"
    if not arguments:
        raise InputError(f"give a command. {see}")
    try:
        chosen, bound, _ = _program(command).parse_args(
            arguments, print_error=False, exit_on_error=False
        )
    except cyclopts.CycloptsError as error:
        raise InputError(f"{error} {see}") from None
    if inspect.ismethod(chosen):  # it prints the help or the version
        return chosen, bound.arguments
    flags, given = flags_of(command), {}
    for name, value in bound.arguments.items():
        if name in _REPEATED and (name.endswith("_where") or len(value) == 1):
            value = " and ".join(filter(str.strip, value))
        given[name] = checked(as_flag(name), value, flags[name].annotation, is_text=True)
    given = _as_keywords(given)
    if "config" in given:
        # One file serves all commands, and each takes the keys that it has flags for.
        stored = read_job_file(given.pop("config"), flags_of("mine") | flags)
        if command == "diff":  # the file's output is the model's
            stored.pop("output", None)
        given = _as_keywords({name: stored[name] for name in stored.keys() & flags}) | given
    answers = given.keys() & {"explain", "core", "leaves"}
    prints_only = given.get("dry_run") or answers or command in ("evaluate", "diff")
    needed = ["edges", "attributes", "events", *([] if prints_only else ["output"])]
    if missing := [as_flag(name) for name in needed if name in flags and name not in given]:
        raise InputError(f"give {' and '.join(missing)}. {see}")
    return COMMANDS[command].run, given


def _as_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Without the flags that stand for other keywords."""
    for one, other in (("directed", "undirected"), ("vertices", "ids")):
        if given.get(one) and given.get(other):
            raise InputError(f"give {as_flag(one)} or {as_flag(other)}, not both")
    found = dict.fromkeys(("edges", "attributes"), given.pop("graph")) if "graph" in given else {}
    found |= {"vertices": given.pop("ids")} if "ids" in given else {}
    for name in ("directed", "findings", "code_table"):
        found |= {name: False} if given.pop(negated(name), False) else {}
    return found | given


def read_job_file(path: str, flags: dict[str, Flag]) -> dict[str, Any]:
    try:
        data = Path(path).read_bytes()
        stored = tomllib.loads(decoded(data, encoding_of(data, None), TextOrigin(path)))
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read the job file {path} ({first_line(error)}); "
            "it should be UTF-8 TOML, with lines such as: edges = 'edges.parquet'"
        ) from None
    found, known = {}, [n for n, flag in flags.items() if n != "config" and not flag.is_positional]
    for key, value in stored.items():
        if (name := key.replace("-", "_")) not in known:
            (near,) = difflib.get_close_matches(name, known, 1, cutoff=0)
            raise InputError(
                f"{path} has the unknown key {key!r}; did you mean {near.replace('_', '-')!r}?"
            )
        found[name] = checked(f"{key} in {path}", value, flags[name].annotation)
    return found
