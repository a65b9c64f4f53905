"""Each refusal or decision that names a flag is followed, and must then give the clean result."""

import ast
import re
import shlex

import pyarrow.parquet as pq
import pytest

from cspm_spark.options import reading_options
from tests.graphs import ROOT

PAIRS = [(n, n % 12 + 1) for n in range(1, 13)] + [(1, 5), (2, 7)]
SOILS = ["loam", "sand", "clay", "peat"] * 3


def edges(head="src,dst", row="{a},{b}", more=""):
    rows = (row.format(a=a, b=b, odd=a % 2 + 1) for a, b in PAIRS)
    return "\n".join([*filter(None, [head]), *rows, more])


def held(head="id,soil", row="{n},{soil}", more=""):
    rows = (row.format(n=n, m=n - 1, r=13 - n, soil=s, k=len({*s})) for n, s in enumerate(SOILS, 1))
    return "\n".join([*filter(None, [head]), *rows, more])


def log(head="alarm,device,start", row="{alarm},d{device},{start}"):
    events = ((a, n % 5, 1.8e9 + 4000 * n + lag) for n in range(30) for lag, a in enumerate("xy"))
    rows = (
        row.format(alarm=a, device=d, start=int(s), end=int(s) + 9, n=n, days=s / 86400 + 25569)
        for n, (a, d, s) in enumerate(events)
    )
    return "\n".join([head, *rows])


TYPED = {"clean": edges("src,dst,t", "{a},{b},{odd}"), "clean_flags": "--edge-type-column t"}
TWO_KINDS = {"clean": edges(row="u{a},f{b}"), "clean_held": held(row="f{n},{soil}")}
# The advice, in the order in which it comes. Words in angle brackets are the user's own choice.
CASES = [
    ({"edges": edges("a,b", "v{a},v{b}").replace("v", "")}, []),
    ({"edges": edges("w,a,b", "9,{a},{b}")}, []),
    ({"edges": edges("", "99,{a},{b}")}, ["--src-column column2 --dst-column column3"]),
    ({"edges": edges("src,dst,weight", "{a},{b},1", "3,9,0")}, []),
    (
        {"edges": edges(row="v{a},v{b}", more="v1,NA"), "held": held(row="v{n},{soil}")},
        [],
    ),
    (
        {"edges": edges("", "{a} {odd} {b}")} | TYPED,
        ["--src-column column1 --dst-column column3 --edge-type-column column2"],
    ),
    ({"edges": edges("src,dst,type", "{a},{b},{odd}")} | TYPED, ["--edge-type-column <type>"]),
    (
        {"edges": edges("src,dst,t", "{a},{b},{odd}"), "flags": "--edge-types 1 2"} | TYPED,
        ["--edge-type-column <t>"],
    ),
    (
        {"edges": edges("", "{a} knows {b}"), "flags": ""},
        ["--src-column column1 --dst-column column3"],
    ),
    (
        {"edges": "".join(f"{a} {b} 9\n" for a, b in PAIRS[:12]), "clean": edges()[:-9]},
        ["--edges-format edgelist"],
    ),
    (
        TWO_KINDS
        | {
            "edges": edges("user,film", more="14,1"),
            "clean": edges(row="u{a},f{b}", more="u14,f1"),
        },
        ["--bipartite", "--attributes-of 'film'"],
    ),
    (
        {"edges": edges("id,pal_1,pal_2", "{a},{b},", "1,,5\n2,,7").replace("1,5,\n2,7,\n", "")},
        ["--dst-column 'pal_1' --dst-column 'pal_2'"],
    ),
    (
        {
            "edges": edges("src,dst,n", "{a},{b},{odd}"),
            "clean": edges("src,dst,w", "{a},{b},{odd}"),
            "clean_flags": "--weight-column w",
        },
        ["--weight-column <n>"],
    ),
    ({"held": held("plot,soil")}, []),
    (
        {"held": held("plot,pot,soil", "{n},{r},{soil}"), "flags": "--columns soil"},
        ["--id-column <plot>"],
    ),
    ({"held": held("soil", "{soil}"), "flags": "--row-ids 0"}, ["--row-ids 1"]),
    ({"held": held("soil,x", "{soil},")}, ["--row-ids 1"]),
    ({"held": held(row="{m},{soil}")}, ["--row-ids 1"]),
    ({"held": held(row="p{n},{soil}")}, ["--row-ids 1"]),
    (
        {"held": held("", "{k},{k}"), "clean_held": held("id,column1,column2", "{n},{k},{k}")},
        ["--row-ids 1"],
    ),
    ({"held": held("id,value,note", "{n},soil={soil},x")}, ["--value-column 'value'"]),
    ({"held": held("id,of,value", "{n},soil,{soil}")}, ["--attribute-column <of>"]),
    (
        {"held": held("id,soil,value", "{n},{soil},x")},
        ["--columns <soil>"],
    ),
    ({"held": held("id,soil,ph", "{n},{soil},{n}.5")}, ["--exclude-columns <ph>"]),
    (
        {"held": held(row="{n},{k}.5"), "clean_held": held("id,value", "{n},soil={k}.5")},
        ["--categorical <soil>"],
    ),
    (
        {
            "held": held(row="{n},{n}"),
            "flags": "--continuous soil",
            "clean_held": held(row="{n},{n}.0"),
            "clean_flags": "--continuous soil --bins 2",
        },
        ["--bins <2>"],
    ),
    (
        {"held": held(row='{n},"1,{k}"'), "clean_held": held(row='{n},"[1, {k}]"')},
        ["--list-separator ','"],
    ),
    ({"held": held(more="1,LOAM")}, []),
    ({"held": held(more="1,n/a")}, []),
    ({"held": held(more=",é").encode("cp1252")}, ["--encoding <cp1252>"]),
    (
        {"edges": edges(row="v{a},v{b}"), "held": held("", "v{n},soil={soil}")},
        ["--no-header"],
    ),
    ({"flags": "--both-directions", "clean_flags": "--both-directions --directed"}, ["--directed"]),
    (
        {"log": log("alarm_id,type,device,start", "{n},{alarm},d{device},{start}")},
        ["--alarm-column <type>"],
    ),
    (
        {"log": log("alarm,source,box,start", "{alarm},0,d{device},{start}")},
        ["--device-column <box>"],
    ),
    ({"log": log("alarm,device,at")}, ["--start-column <at>"]),
    ({"log": log(row="{alarm},d{device},{days:.9f}")}, ["--time-format spreadsheet"]),
    ({"log": log().replace("x,", "X,", 9)}, ["--fold-values"]),
]


@pytest.mark.parametrize(("case", "steps"), CASES, ids=[" ".join(steps) for _, steps in CASES])
def test_the_advice_gives_the_clean_result(cspm, file, tmp_path, case, steps):
    def run(name, flags, links, rows, events):
        tables = {"events": events} if "log" in case else {"edges": links, "attributes": rows}
        given = [part for role in tables for part in (f"--{role}", file(tables[role], name + role))]
        command, table = ("alarms", "pairs") if "log" in case else ("mine", "astars")
        output = "--output", tmp_path / name, "--overwrite"
        status, _, said = cspm(command, *given, *shlex.split(flags), *output)
        return said, status or pq.read_table(tmp_path / name / table).to_pylist()

    tables = case.get("edges", edges()), case.get("held", held()), case.get("log")
    flags = case.get("flags", "")
    for step in steps:
        said, _ = run("given", flags, *tables)
        for advice in step.split("|"):
            assert re.sub(" <.*>", "", advice) in said
            flags = flags.replace("--row-ids 0", "") + " " + re.sub("[<>]", "", advice)
    clean = case.get("clean", edges()), case.get("clean_held", held()), log()
    expected = run("clean", case.get("clean_flags", ""), *clean)[1]
    assert isinstance(expected, list)
    assert run("given", flags, *tables)[1] == expected


def test_every_reading_flag_that_is_advised_is_followed_above():
    flags = {"--" + name.replace("_", "-") for name in reading_options({})}
    sources = (
        p for part in ("inputs", "alarms") for p in (ROOT / "cspm_spark" / part).rglob("*.py")
    )
    texts = (ast.unparse(ast.parse(path.read_text())) for path in sources)
    found = (re.findall(r"(?:pass|with|give) \{flag\('(\w+)", text) for text in texts)
    advised = {"--" + name.replace("_", "-") for names in found for name in names}
    assert len(advised) > 15
    followed = {*re.findall(r"--[\w-]+", str(CASES))}
    # These are followed in the tests of the three steps of reading, and of the clocks.
    elsewhere = (
        "attributes-where edges-where date-column decimal-mark drop-values keep-values ids-within"
    )
    assert advised & flags <= followed | {f"--{name}" for name in elsewhere.split()}
