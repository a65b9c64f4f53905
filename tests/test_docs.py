"""Runs the manual's examples. A block under a `<!-- not run: why -->` comment is passed over."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

from cspm_spark.cli.commands import COMMANDS
from cspm_spark.cli.flags import parse
from tests.graphs import ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    ROOT / "benchmarks" / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
BLOCK = re.compile(r"^(<!-- not run: .*? -->\n)?```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    return [(kind, code) for skip, kind, code in BLOCK.findall(page.read_text()) if not skip]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, request):
    if any("$CSPM_DATA" in code for _, code in blocks(page)):
        request.getfixturevalue("real_data")
    for folder in ("conf", "data", "jobs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYSPARK")}
    shells = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}
    printed = ""
    for kind, code in blocks(page):
        if kind in shells:
            command = [*shells[kind], code]
            printed += subprocess.check_output(
                command, cwd=tmp_path, env=environment | {"PATH": path}, text=True
            )
        elif kind == "sql":
            with contextlib.chdir(tmp_path):
                rows = duckdb.sql(code).df().round(2).to_string(index=False) + "\n"
            assert f"```text\n{rows}```" in page.read_text()
            printed += rows
    assert printed
    for kind, shown in blocks(page):
        assert kind in (*shells, "sql") or shown in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or f"#-{anchor}\n" in re.sub(
            "[:']", "", target.read_text().lower().replace(" ", "-")
        )


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example_that_parses(command, cspm):
    status, shown, _ = cspm(command, "--help")
    run, _ = parse(shlex.split(shown.partition("example: cspm ")[2]))
    assert (status, run) == (0, COMMANDS[command].run)


def test_help_begins_with_the_three_flags_that_a_newcomer_needs(cspm):
    shown = re.findall(r"^\W{1,6}(--[\w-]+)", cspm("mine", "--help")[1], re.MULTILINE)
    assert shown[:3] == ["--edges", "--attributes", "--output"]
    assert "--drop-values" in shown
    assert "--drop-values" not in cspm("score", "--help")[1]


def test_the_manual_is_short():
    manual = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    assert sum(len(page.read_text().split()) for page in manual) <= 17_000
