"""What a Python caller gets that the command line has no need of."""

import ast
import doctest
import inspect
import logging
import re
import shlex
from dataclasses import fields

import nbclient
import nbformat
import networkx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cspm_spark
from cspm_spark import InputError, InputOptions, Model, mine
from cspm_spark.advice import shell_word, with_keywords
from cspm_spark.cli.arguments import parsers
from cspm_spark.dataflow.session import setting
from cspm_spark.inputs.keywords import GraphKeywords, LogKeywords
from tests.graphs import PAPER, ROOT, SAMPLE, assert_same_model, flags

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


def test_every_reading_option_is_a_keyword_of_its_own_type():
    keywords = GraphKeywords.__annotations__ | LogKeywords.__annotations__
    assert keywords == {option.name: option.type for option in fields(InputOptions)}


def test_keywords_add_to_input_options_and_to_the_models():
    both = mine(*PAPER, drop_values=["c"], input_options=InputOptions(drop_values="b", bins=3))
    assert_same_model(both, mine(*PAPER, input_options=InputOptions(drop_values=["c"], bins=3)))
    assert both.manifest["options"]["input"]["bins"] == 3
    assert cspm_spark.score(both, *PAPER, continuous=()).summary["unseen_values"] == 0
    assert cspm_spark.score(both, *PAPER, drop_values=()).summary["unseen_values"] == 1


@pytest.mark.parametrize("function", [mine, cspm_spark.score, InputOptions])
def test_a_misspelt_keyword_gets_the_nearest_name(function):
    with pytest.raises(TypeError, match=r"'drop_value'; did you mean 'drop_values'\?"):
        function(drop_value=["NA"])


def test_a_keyword_for_logs_is_none_for_graphs():
    with pytest.raises(TypeError, match="unexpected keyword argument 'time_format'"):
        mine(*PAPER, time_format="epoch")


def test_a_path_stands_for_its_model(sample_model, tmp_path):
    sample_model.save(path := tmp_path / "m")
    for function, more in (("score", {}), ("members", {}), ("complete", {"vertices": [5]})):
        held, stored = (FUNCTIONS[function](m, *SAMPLE, **more) for m in (sample_model, path))
        assert stored.table() == held.table()
    assert cspm_spark.verify(str(path), *SAMPLE).merges == 49
    assert cspm_spark.diff(path, path, *SAMPLE, output=tmp_path / "d").summary["changes"] == 0
    assert cspm_spark.report(path) == cspm_spark.report(sample_model)
    assert "10 older and 10 newer findings" in cspm_spark.report(tmp_path / "d")
    with pytest.raises(InputError, match="a Table is not a model; give a Model or its folder"):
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
    assert "--drop-values 'n/a'" in cspm("mine", *flags(*graph), "--output", tmp_path / "m")[2]
    assert "pass --overwrite," in cspm("mine", *flags(*graph), "--output", tmp_path / "m")[2]
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        mine(*graph)
    assert "pass drop_values='n/a'" in caplog.text
    with pytest.raises(InputError, match="pass overwrite=True,"):
        mine(*graph, output=tmp_path / "m")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pass --row-ids 0 or --row-ids 1 for it", "pass row_ids=0 or row_ids=1 for it"),
        ("--src-column column1 --dst-column column3", "src_column='column1', dst_column='column3'"),
        ("--drop-values 'NA' \"it's\".", "drop_values=['NA', \"it's\"]."),
        ("the row's, with --bins N; a list's", "the row's, with bins=N; a list's"),
        ("drop --no-code-table (--engine local)", "drop code_table=False (engine='local')"),
        ("give a longer --window, or", "give a longer `window`, or"),
        ("the value 'a --top b' in /x/--top and a --b.csv", None),
        ("add its connector with --jars", None),
    ],
)
def test_flags_become_keywords_and_users_text_stays(text, expected):
    assert with_keywords(text) == (expected or text)


@given(st.text("a '\"$\\`!-\n", min_size=1))
def test_an_advised_value_is_the_same_in_the_shell_and_in_python(value):
    assert shlex.split(shell_word(value)) == [value]
    keyword = with_keywords(f"--edges-where {shell_word(value)}")
    assert ast.literal_eval(keyword.removeprefix("edges_where=")) == value


def test_every_flag_in_a_message_becomes_a_keyword_that_exists():
    sources = (p for p in (ROOT / "cspm_spark").rglob("*.py") if p.parent.name != "cli")
    named = {flag for path in sources for flag in re.findall(r"--[a-z-]+", path.read_text())}
    actions = (action for parser in parsers()[1].values() for action in parser.flags().values())
    takes_nothing = {action.option_strings[0]: action.nargs == 0 for action in actions}
    keywords = {n for f in (FUNCTIONS | METHODS).values() for n in inspect.signature(f).parameters}
    for flag in named & takes_nothing.keys() - {"--ids"}:  # which only a printed result names
        keyword, _, value = with_keywords(flag).strip("`").partition("=")
        assert keyword in keywords
        assert bool(value) == takes_nothing[flag]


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
