"""What a program may rely on. `public_interface.txt` has a line for each such fact.

A line there is a promise: never change or remove one. Add a line for whatever becomes public.
"""

import dataclasses
import inspect
import json
import tomllib

import pyarrow.parquet as pq

import cspm_spark
from cspm_spark.cli.arguments import parsers
from tests.graphs import ROOT, SAMPLE, flags


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "by keyword" if parameter.kind == parameter.KEYWORD_ONLY else f"at {place}"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"argument {name}({parameter.name}{default}) {where}"


def python_names():
    for name in cspm_spark.__all__:
        thing = getattr(cspm_spark, name)
        yield f"name {name}"
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
            yield from parameters(name, thing)
        elif inspect.isclass(thing) and issubclass(thing, Exception):
            yield from (f"error {name} is a {base.__name__}" for base in thing.__mro__[1:-2])
        elif inspect.isclass(thing):
            for part in (part for part in vars(thing) if not part.startswith("_")):
                yield f"name {name}.{part}"
                if callable(getattr(thing, part)):
                    yield from parameters(f"{name}.{part}", getattr(thing, part))


def command_line():
    for command, parser in parsers()[1].items():
        for action in parser._actions:
            flag = action.option_strings[-1] if action.option_strings else action.metavar
            takes = {0: "nothing", None: "one", "+": "several"}[action.nargs]
            yield f"flag {command} {flag} takes {takes}"
            yield from (f"flag {command} {flag} may be {word}" for word in action.choices or ())
    yield from (f"job {path.name}" for path in (ROOT / "jobs").glob("*.py"))
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    yield from (f"script {name} is {target}" for name, target in scripts.items())


def keys(prefix, record):
    for key, inner in record.items():
        yield f"{prefix}{key}"
        if isinstance(inner, dict) and key not in (
            "files",
            "checksums",
            "coverage",
            "methods",
            "edges_by_kind",
        ):
            yield from keys(f"{prefix}{key}.", inner)


def outputs(cspm, folder):
    graph, alarms = flags(*SAMPLE), ROOT / "data" / "alarms"
    model, known = folder / "mine", ["--known-rules", alarms / "true_rules.csv"]
    for command in (
        ["mine", *graph, "--positions"],
        ["score", model, *graph],
        ["complete", model, *graph, "--ids", 5],
        ["members", model, *graph],
        ["diff", model, model, *graph],
        ["evaluate", *graph],
        ["alarms", "--events", alarms / "events.csv", *known, "--suppress"],
    ):
        assert cspm(*command, "--output", folder / command[0])[0] == 0
    typed = ["--directed", "--both-directions", "--max-merges", 0]
    assert cspm("mine", *graph, *typed, "--output", folder / "typed")[0] == 0
    assert cspm("mine", *graph, "--no-code-table", "--output", folder / "brief")[0] == 0
    for path in folder.rglob("*.parquet"):
        table = path.parent.relative_to(folder)
        if table.parts[0] == "brief" and table.name != "value_pairs":
            continue
        yield from (f"column {table} {c.name}: {c.type}" for c in pq.read_schema(path))
    for path in set(folder.rglob("*.json")) - {folder / "brief" / "manifest.json"}:
        yield from keys(f"key {path.relative_to(folder)} ", json.loads(path.read_text()))


def test_every_promise_is_kept_and_all_that_is_public_is_promised(cspm, tmp_path):
    promised = set((ROOT / "tests" / "public_interface.txt").read_text().splitlines())
    found = {*python_names(), *command_line(), *outputs(cspm, tmp_path)}
    assert sorted(promised - found) == [], "a released name, flag or column has changed"
    assert sorted(found - promised) == [], "add these lines to public_interface.txt"
