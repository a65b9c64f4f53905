"""Flags from a TOML file."""

import argparse
import difflib
from pathlib import Path
from typing import Any

from cspm_spark.arguments import check_choice
from cspm_spark.errors import InputError, first_line

TABLES = ("edges", "attributes", "events", "topology", "known_rules")  # each may be several


def read_job_file(path: str, flags: dict[str, argparse.Action]) -> dict[str, Any]:
    import tomllib

    try:
        data = Path(path).read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        stored = tomllib.loads(text)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read the job file {path} ({first_line(error)}); "
            "it should be UTF-8 TOML, with lines such as: edges = 'edges.parquet'"
        ) from None
    found = {}
    for key, value in stored.items():
        name = key.replace("-", "_")
        if name not in flags:
            (near,) = difflib.get_close_matches(name, flags, 1, cutoff=0)
            raise InputError(
                f"{path} has the unknown key {key!r}; did you mean {near.replace('_', '-')!r}?"
            )
        found[name] = _checked(f"{key} in {path}", value, flags[name])
    return found


def _checked(key: str, value: Any, flag: argparse.Action) -> Any:
    kinds: tuple[type, ...] = (str,)
    wanted = "text in quotes"
    if flag.nargs == 0:
        kinds, wanted = (bool,), "true or false"
    elif flag.type is int:
        kinds, wanted = (int,), "a whole number"
    elif flag.type is float:
        kinds, wanted = (int, float), "a number"
    items = (
        value if (flag.nargs == "+" or flag.dest in TABLES) and isinstance(value, list) else [value]
    )
    if not all(type(item) in kinds for item in items):
        raise InputError(f"{key} is {value!r}; give {wanted}")
    if flag.choices:
        check_choice(key, value, tuple(flag.choices))
    return float(value) if flag.type is float else value
