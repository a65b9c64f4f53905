"""What a Python caller gets that the command line has no need of."""

import ast
import doctest
import inspect
import logging
import re
import shlex

import nbclient
import nbformat
import networkx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cspm_spark
from cspm_spark import InputError, Model, mine
from cspm_spark.cli.commands import COMMANDS
from cspm_spark.cli.flags import flags_of
from cspm_spark.dataflow.session import setting
from cspm_spark.errors import as_flag, flag, negated
from tests.graphs import PAPER, ROOT, SAMPLE, advised_options, flags, naming_flags

PUBLIC = {name: getattr(cspm_spark, name) for name in cspm_spark.__all__ if name[0] != "_"}
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
METHODS = {
    f"Model.{name}": getattr(Model, name)
    for name in vars(Model)
    if name[0] != "_" and callable(getattr(Model, name))
}


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_the_docstring_names_the_parameters_and_its_example_runs(
    name, request, tmp_path, monkeypatch
):
    thing = (PUBLIC | METHODS)[name]
    if name.endswith("to_spark"):
        request.getfixturevalue("spark")
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    names = PUBLIC | {"networkx": networkx}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted
    assert not outcome.failed
    if not inspect.isclass(thing):
        parameters = inspect.signature(inspect.unwrap(thing)).parameters
        assert {*parameters} - {"self", "cls"} <= {*re.findall(r"\w+", thing.__doc__)}


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"directed": "false"}, "`directed` is 'false'; it should be a valid boolean"),
        ({"findings": None}, "`findings` is None"),
        ({"overwrite": 2}, "`overwrite` is 2"),
        ({"max_merges": "3"}, "a valid integer"),
        ({"partitions": True}, "a valid integer"),
        ({"min_frequency": 0}, "greater than or equal to 1"),
        ({"time_limit": "1"}, "a valid number"),
        ({"search": ["basic"]}, "it should be 'batched', 'basic' or 'partial'"),
        ({"output": 7}, "a valid string or an instance of PathLike"),
        ({"spark": "local[2]"}, "instance of SparkSession"),
        ({"only_ones": "no"}, "`only_ones` is 'no'"),
        ({"bins": 2.5}, "a valid integer"),
        ({"drop_values": [0]}, "`drop_values` is 0; it should be a valid string"),
        ({"edges_where": 1}, "`edges_where` is 1; it should be a valid string"),
    ],
)
def test_an_argument_of_the_wrong_type_is_refused(wrong, message):
    with pytest.raises(InputError, match=message):
        mine(*PAPER, **wrong)


def test_methods_check_their_types_too(sample_model):
    for call in (
        lambda: sample_model.findings(mirrors="false"),
        lambda: sample_model.top(core=7),
        lambda: sample_model.mixing(-1),
        lambda: cspm_spark.members(sample_model, *SAMPLE, rank=["1"]),
    ):
        with pytest.raises(InputError, match="; it should be "):
            call()


def test_numpys_values_serve_as_pythons(tmp_path):
    loose = {"max_merges": np.int64(1), "directed": np.True_, "positions": True}
    model = mine(*PAPER, output=tmp_path, drop_values=np.array(["c"]), **loose)
    found = Model.load(tmp_path).manifest["options"]
    assert found == model.manifest["options"]
    assert [found[n] for n in ("max_merges", "directed", "positions", "min_frequency")] == [
        1,
        True,
        True,
        1,
    ]
    assert found["input"]["drop_values"] == ["c"]


def test_top_is_a_keyword_as_it_is_a_flag(sample_model):
    for method in (sample_model.findings, sample_model.mixing):
        assert method(top=2) == method(2) == method()[:2]


def test_keywords_add_to_the_models():
    both = mine(*PAPER, drop_values=["c"], bins=3)
    chosen = cspm_spark.score(both, *PAPER, edges_where="src < 4").summary
    assert (chosen["input"]["edges"], chosen["unseen_values"]) == (4, 0)
    assert both.manifest["options"]["input"]["bins"] == 3
    assert cspm_spark.score(both, *PAPER, continuous=()).summary["unseen_values"] == 0
    assert cspm_spark.score(both, *PAPER, drop_values=()).summary["unseen_values"] == 1


@pytest.mark.parametrize("function", [mine, cspm_spark.score])
def test_a_misspelt_keyword_gets_the_nearest_name(function):
    with pytest.raises(TypeError, match=r"'drop_value'; did you mean 'drop_values'\?"):
        function(drop_value=["NA"])


def test_a_keyword_for_logs_is_none_for_graphs():
    with pytest.raises(TypeError, match="unexpected keyword argument 'start_column'"):
        mine(*PAPER, start_column="at")


def test_a_path_stands_for_its_model(sample_model, tmp_path):
    sample_model.save(path := tmp_path / "m")
    for function, more in (("score", {}), ("members", {}), ("complete", {"vertices": [5]})):
        held, stored = (FUNCTIONS[function](m, *SAMPLE, **more) for m in (sample_model, path))
        assert stored.table() == held.table()
    assert cspm_spark.verify(str(path), *SAMPLE).merges == 49
    assert cspm_spark.diff(path, path, *SAMPLE, output=tmp_path / "d").summary["changes"] == 0
    assert cspm_spark.report(path) == cspm_spark.report(sample_model)
    assert "4,045 edges and 3 findings" in cspm_spark.report(tmp_path / "d")
    with pytest.raises(
        InputError, match="`model` is a Table; it should be an instance of Model or"
    ):
        cspm_spark.score(*PAPER)


def test_spark_reads_a_stored_table_itself(spark, tmp_path):
    def rows(model, name):
        frame = model.to_spark(name)
        return bool(frame.inputFiles()), sorted(frame.collect())

    mined = mine(*SAMPLE, output=tmp_path / "m[1]", engine="local")
    loaded = Model.load(tmp_path / "m[1]")
    for name in ("astars", "mixing"):
        from_files, expected = rows(mine(*SAMPLE), name)
        assert not from_files
        assert [row.asDict() for row in expected] == loaded.table(name).to_pylist()
        assert rows(mined, name) == rows(loaded, name) == (True, expected)
    mine(*PAPER, output=tmp_path / "m[1]", overwrite=True, engine="local")
    assert rows(loaded, "mixing") == (False, expected)


@pytest.mark.parametrize("made", ["model", "scores"])
def test_a_sites_setting_drops_no_part_of_an_output(spark, tmp_path, sample_model, made):
    if made == "model":
        held, folder = mine(*SAMPLE, output=tmp_path, engine="local"), tmp_path / "astars"
    else:
        held, folder = (
            cspm_spark.score(sample_model, *SAMPLE, output=tmp_path, spark=spark),
            tmp_path,
        )
    part = max(folder.glob("*.parquet"), key=lambda path: path.stat().st_size)
    whole = part.read_bytes()
    part.write_bytes(whole[:4] + bytes(60) + whole[64:])
    lenient = setting(spark, "spark.sql.files.ignoreCorruptFiles", "true")
    with lenient, pytest.raises(Exception, match=part.name):
        held.to_spark().collect()


def test_one_text_advises_the_flag_or_the_keyword(cspm, file, tmp_path, caplog):
    graph = file("src,dst\n1,2\n2,3\n", "e.csv"), file("id,soil\n1,n/a\n2,loam\n3,clay\n", "a.csv")
    assert "--keep-values 'soil=n/a'" in cspm("mine", *flags(*graph), "--output", tmp_path / "m")[2]
    assert "pass --overwrite," in cspm("mine", *flags(*graph), "--output", tmp_path / "m")[2]
    caplog.clear()
    with caplog.at_level(logging.INFO, "cspm_spark"):
        mine(*graph)
    assert "keep_values='soil=n/a'" in caplog.text
    with pytest.raises(InputError, match="pass overwrite=True,"):
        mine(*graph, output=tmp_path / "m")


def both_ways(*arguments, **word):
    with naming_flags():
        typed = flag(*arguments, **word)
    return typed, flag(*arguments, **word)


def test_an_option_is_advised_as_a_flag_or_as_a_keyword():
    assert both_ways("row_ids", 0) == ("--row-ids 0", "row_ids=0")
    assert both_ways("drop_values", "NA", "it's") == (
        "--drop-values 'NA' \"it's\"",
        "drop_values=['NA', \"it's\"]",
    )
    assert both_ways("bins", word="N") == ("--bins N", "bins=N")
    assert both_ways("engine", word="local") == ("--engine local", "engine='local'")
    assert both_ways("code_table", False) == ("--no-code-table", "code_table=False")
    assert both_ways("window") == ("--window", "`window`")


def test_users_text_in_a_message_stays(tmp_path):
    with pytest.raises(InputError, match=r"/--top a --b\.csv' does not exist"):
        mine(tmp_path / "--top a --b.csv", PAPER[1])


def test_a_task_words_its_error_for_the_drivers_reader(spark, cspm, file):
    edges = file(b"src,dst\n" + b"1,2\n" * 40_000 + b"\xe9,3\n")
    said = cspm("mine", *flags(edges, SAMPLE[1]), "--dry-run", "--engine", "spark")[2]
    assert "with --encoding," in said
    with pytest.raises(InputError, match="with `encoding`,"):
        mine(edges, SAMPLE[1], spark=spark)


@given(st.text("a '\"$\\`!-\n", min_size=1))
def test_an_advised_value_is_the_same_in_the_shell_and_in_python(value):
    typed, keyword = both_ways("edges_where", value)
    assert shlex.split(typed) == ["--edges-where", value]
    assert ast.literal_eval(keyword.removeprefix("edges_where=")) == value


def test_every_advised_option_is_a_flag_and_a_keyword():
    every = (flag for command in COMMANDS for flag in flags_of(command).items())
    is_switch = {as_flag(name): flag.annotation in (bool, bool | None) for name, flag in every}
    keywords = {n for f in (FUNCTIONS | METHODS).values() for n in inspect.signature(f).parameters}
    advised = advised_options(ROOT / "cspm_spark")
    assert len(advised) > 40
    for name, value in advised:
        assert name in keywords
        assert is_switch[as_flag(negated(name) if value is False else name)] == isinstance(
            value, bool
        )


def test_no_error_or_warning_spells_a_flag_itself():
    sources = (p for p in (ROOT / "cspm_spark").rglob("*.py") if p.parent.name != "cli")
    for node in (node for path in sources for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Call) and re.search(r"Error$|^log\.", ast.unparse(node.func)):
            assert not re.findall(r"--(?!archives)[a-z]", ast.unparse(node))


def test_the_example_notebook_runs_and_shows_its_progress():
    notebook, updates = nbformat.read(ROOT / "docs" / "example.ipynb", 4), []
    stored = [o.data.get("text/html") for cell in notebook.cells for o in cell.get("outputs", ())]
    completing = "get_ipython().kernel.do_complete('cspm_spark.mine(drop_v', None)['matches']"
    notebook.cells.append(nbformat.v4.new_code_cell(completing))

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"]["text/plain"])
            return super().process_message(message, *rest)

    Client(notebook, resources={"metadata": {"path": ROOT / "docs"}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [output for output in outputs if output.get("name") == "stderr"]
    assert any(re.match(r"\[\d+ s\] round 2: ", line) for line in updates)
    assert updates[-1] == ""
    pages = [output.get("data", {}).get("text/html", "") for output in outputs]
    (model,) = (page for page in pages if "7 terms shape the links" in page)
    assert "3 findings beyond chance" in model
    assert model in stored, "run the notebook again, and save it"
    assert "drop_values=" in outputs[-1].data["text/plain"]
