"""Text files as people save them. Each case runs on both engines."""

import bz2
import gzip
import io
import unicodedata
import zipfile

import pyarrow as pa
import pytest

from cspm_spark import InputError
from cspm_spark.inputs.parsing import text_tables
from tests.graphs import read
from tests.inputs.layouts import understood

pytestmark = pytest.mark.usefixtures("as_large_files")

EDGES = [(1, 2), (1, 3), (2, 3)]
ROWS = [(1, "Ska"), (1, "café, thé"), (2, "hip hop")]
EDGE_TABLE = pa.table({"src": [1], "dst": [2]})
ROW_TABLE = pa.table({"id": [1, 2, 3], "value": ["a"] * 3})
LONG = 'id,value\n1,Ska\n1,"café, thé"\n2,hip hop\n'


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return data.getvalue()


EDGE_FILES = {
    "csv": ("node_1,node_2\n1,2\n1,3\n2,3", {}),
    "pandas": (",From,To,weight\n0,1.0,2,.5\n1,1.0,3,.5\n2,2.0,3,.5\n3,,3,1\n", {}),
    "no header": ("1,2\n1,3\n2,3\n", {}),
    "snap": ("# A graph, from A to B\n# FromNodeId\tToNodeId\n1\t2\n1  3\n\n# more\n 2 3 \n", {}),
    "snap with times": ("1 2 100\n1 3 101\n2 3 102\n", {}),
    "spaced header": ("source target\n1 2\n1 3\n2 3\n", {}),
    "adjacency": ("1 2 3\n2 3\n3\n", {}),
    "declared adjacency": ("1: 2 3\n2: 3\n", {"edges_format": "adjacency"}),
    "json lines": (
        '{"src": 1, "dst": 2}\n\n{"dst": 3, "src": 1, "w": 1}\n{"src": 2, "dst": 3}',
        {},
    ),
    "json map": ('{"1": [2, 3], "2": [3]}', {}),
    "one name twice": ("at|P.id|P.id\nx|1|2\nat|P.id|P.id\nx|1|3\nx|2|3\n", {}),
    "neo4j": (":START_ID(P),since:int,:END_ID(P)\n1,9,2\n1,9,3\n2,9,3\n", {}),
    "savetxt": ("".join(f"{a:.18e} {b:.18e}\n" for a, b in EDGES), {}),
    "networkx": ("1 2 {}\n1 3 {'weight': 3, 'by': 'a b'}\n2 3 {'weight': 1}\n", {}),
    "unknown header": ("gene partner score\n1 2 400\n1 3 900\n2 3 700\n", {}),
    "joined files": ("src,dst\n1,2\nsrc,dst\n1,3\n2,3\n", {}),
    "named columns": ("Friends\na;b\n1;2\n1;3\n2;3\n", {"src_column": "a", "dst_column": "b"}),
}


@pytest.mark.parametrize("case", EDGE_FILES)
def test_edge_files(on, file, case):
    content, options = EDGE_FILES[case]
    assert read(file(content), ROW_TABLE, on, **options)[0] == EDGES


ATTRIBUTE_FILES = {
    "csv": (LONG, {}),
    "bom and crlf": ("\ufeff" + LONG.replace("\n", "\r\n"), {}),
    "utf-16": (LONG.encode("utf-16"), {}),
    "utf-16 without a mark": (LONG.encode("utf-16-be"), {}),
    "code page": (LONG.encode("cp1252"), {"encoding": "cp1252"}),
    "gzip": (gzip.compress(LONG.encode()), {}),
    "bz2": (bz2.compress(LONG.encode()), {}),
    "zstd": (pa.compress(LONG.encode(), "zstd", asbytes=True), {}),
    "zip": (zipped({"a/": "", "a/b.csv": LONG, "__MACOSX/._b.csv": "?"}), {}),
    "quoted tsv": ('id\tvalue\n"1"\t"Ska"\n1\t"café, thé"\n2\thip hop\n', {}),
    "pandas' lists": ("id;value\n1;['Ska', 'café, thé']\n2;['hip hop', None]\n3;[]\n", {}),
    "numpy's lists": ("id;value\n1;['Ska' 'café, thé']\n2;['hip hop']\n", {"list_separator": ","}),
    "json lists": ('id\tvalue\n1\t["Ska", "caf\\u00e9, thé"]\n2\t["hip hop"]\n', {}),
    "postgres": ('id|value\n1|{Ska,"café, thé"}\n2|{hip hop,NULL}\n', {}),
    "decomposed": (unicodedata.normalize("NFD", LONG), {}),
    "spreadsheet": ("Tastes, 2020;\n;\nID;Value\n1;Ska\n;\n1;café, thé\n2;hip hop\n;\n", {}),
    "stray spaces": (' id , value \n1, Ska\n  \n 1 , "café, thé" \n2,hip hop \n', {}),
    "tsv without header": ("1\tSka\n1\tcafé, thé\n2\thip hop\n", {}),
    "lists": ("id\tvalue\n1\tSka|café, thé\n2\thip hop\n", {"list_separator": "|"}),
    "json lines": (
        '{"id": 1, "values": ["Ska", "café, thé"]}\n{"id": 2, "values": ["hip hop"]}\n',
        {},
    ),
    "json map": ('{\n"1": ["Ska"],\n"2": "hip hop",\n"1": ["café, thé"],\n"3": []\n}', {}),
}


@pytest.mark.parametrize("case", ATTRIBUTE_FILES)
def test_attribute_files(on, file, case):
    content, options = ATTRIBUTE_FILES[case]
    assert read(EDGE_TABLE, file(content), on, **options)[1] == ROWS


@pytest.mark.parametrize(
    "content",
    [
        "id,age,member,since,zip\n1,30.0,True,2020-01-02,007\n2,NA,FALSE,,\n",
        "id,attribute,value\n1,age,30.0\n1,member,TRUE\n1,since,2020-01-02\n1,zip,007\n"
        "2,age,NA\n2,member,false\n",
        '{"1": {"age": 30, "member": true, "since": "2020-01-02", "zip": "007"},'
        '"2": {"age": "NA", "member": false}}',
        '{"id": 1, "age": "30", "member": true, "since": "2020-01-02", "zip": "007"}\n'
        '{"id": 2, "age": "NA", "member": false}',
    ],
)
def test_text_is_spelled_as_typed_columns_are(on, file, content):
    first = ["age=30", "member=true", "since=2020-01-02", "zip=007"]
    expected = [(1, value) for value in first] + [(2, "member=false")]
    assert read(EDGE_TABLE, file(content), on)[1] == expected


def test_text_ids_keep_their_spelling(on, file):
    edges, rows = file("src,dst\n007,7\n#tag,NA\n", "e.csv"), file("id,value\n7,a\n", "a.csv")
    assert read(edges, rows, on, as_is="ids") == ([("#tag", "NA"), ("007", "7")], [("7", "a")])
    assert read(file("ann,bo\n"), rows, on, no_header=True)[0] == [("ann", "bo")]


def test_a_stray_row_among_integer_ids_is_pointed_out(file):
    (decision,) = understood(EDGE_TABLE, file("id,value\n1,a\nTotal,1\n"))[2]
    assert "words among its numbers, so all ids are text" in decision


@pytest.mark.parametrize(
    "content",
    [
        '[{"src": 1, "dst": 2}, {"src": 1, "dst": 3},\n {"src": 2, "dst": 3}]',
        " src | dst \n-----+-----\n   1 |   2\n   1 |   3\n   2 |   3\n(3 rows)\n\n",
        "src,dst\n---,---\n1,2\n1,3\n2,3\n\n(3 rows affected)\n",
    ],
)
def test_what_a_client_has_printed(on, file, content):
    assert read(file(content), ROW_TABLE, on)[0] == EDGES


def test_a_folder_of_parts(on, file, tmp_path):
    file("src,dst\n1,2\n", "e/a.csv")
    file(gzip.compress(b"dst,src\n3,1\n3,2\n"), "e/b c%.csv.gz")
    file("", "e/c.csv")
    assert read(tmp_path / "e", ROW_TABLE, on)[0] == EDGES


def test_spark_reads_a_large_file_in_splits(spark, file, monkeypatch):
    monkeypatch.setattr(text_tables, "WHOLE_TEXT_BYTES", 0)
    monkeypatch.setattr("cspm_spark.inputs.parsing.source.SMALL_BYTES", 0)
    lines = "".join(f"{n};é{n % 7}\r\n" for n in range(3000))
    options = ({"engine": "spark", "spark": spark},)
    spark.conf.set("spark.sql.files.maxPartitionBytes", "10000")
    try:
        path = file(f"Title\r\n\r\nid;value\r\n{lines}".encode("cp1252"))
        assert read(EDGE_TABLE, path, *options, encoding="cp1252")[1] == [
            (n, f"é{n % 7}") for n in range(3000)
        ]
        with pytest.raises(InputError, match=r"after byte [1-9]\d+: the row '1;2;3'"):
            read(EDGE_TABLE, file(f"id;value\n{lines}1;2;3\n", "bad.csv"), *options)
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")


BAD_EDGES = {
    "long row": ("Title\nsrc,dst\n1,2\n\n1,2,3\n", "line 5: the row '1,2,3' has 3 fields, not 2"),
    "short row": ("# c\n1 2\n2 3\n3 4\n4 5\n7\n", "line 6: the row '7' has 1 fields"),
    "open quote": ('src,dst\n1,2\n3,"4\n5,6\n', "line 3: a quote .* is never closed"),
    "ambiguous": ("1 2 3\n2 3 4\n", "--edges-format edgelist or --edges-format adjacency"),
    "unknown header": ("ann,bo\nbo,cy\n", "its columns are 'ann', 'bo'.*--no-header"),
    "code page": ("src,dst\n1,2\né,3\n".encode("cp1252"), "line 3: .*--encoding"),
    "bad json": ('{"src": 1, "dst": 2}\n{"src": 1,\n', "line 2: .* not a JSON object"),
    "mixed json": ('{"src": 1, "dst": 2}\n{"src": "a", "dst": 2}\n', "line 2: .*one type"),
    "cut gzip": (gzip.compress(b"src,dst\n" + b"1,2\n" * 50)[:-6], "truncated"),
    "cut zstd": (pa.compress(b"src,dst\n" + b"1,2\n" * 50, "zstd", asbytes=True)[:-3], "truncated"),
    "two in a zip": (zipped({"a.csv": "1,2", "b.csv": "1,2"}), "holds 'a.csv', 'b.csv'; unpack"),
    "matrix": ("0,1,1\n1,0,0\n1,0,0\n", "adjacency matrix"),
    "labelled matrix": (",a,b,c\na,0,.5,2\nb,.5,0,0\nc,2,0,0\n", "adjacency matrix"),
    "three columns of ids": ("c,a,b\n1,1,2\n2,1,3\n3,2,3\n", "--src-column"),
    "rows are missing": ("src,dst\n1,2\n(2 rows)\n", r"ends with '\(2 rows\)', but has 1"),
    "binary": (bytes(range(256)), "neither Parquet nor text"),
    "empty": ("", "is empty"),
    "blank": ("\n \n", "is empty"),
    "floats and text": ("src,dst\n9.0,2\nSum,3\n", "the ids '9.0' and 'Sum': numbers or text"),
    "rounded id": ("src,dst\n1.2E+17,2\n", "has lost its last digits"),
}


@pytest.mark.parametrize("case", BAD_EDGES)
def test_bad_files_are_refused_with_their_place(on, file, case):
    content, message = BAD_EDGES[case]
    with pytest.raises(InputError, match=message):
        read(file(content), ROW_TABLE, on)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,height\n1,1.8\n2,NA\n", "continuous attribute 'height'"),
        ("id;height\n1;1,8\n", "continuous attribute 'height'.*--list-separator ','"),
        ("1,city,Oslo\n", "'column1', 'column2', 'column3'.*--id-column"),
    ],
)
def test_ambiguous_attributes_are_refused(file, content, message):
    with pytest.raises(InputError, match=message):
        read(EDGE_TABLE, file(content), {})


def test_stray_quotes_in_a_tsv_swallow_no_row(on, file):
    rows = read(EDGE_TABLE, file('1\t"tall\t\n2\tsix 5"\t\n'), on, id_column="column1")[1]
    assert rows == [(1, 'column2="tall'), (2, 'column2=six 5"')]


def test_neo4js_lists(on, file):
    rows = read(EDGE_TABLE, file("p:ID(P),id,has:string[],soil\n1,7,moss;fern,a;b\n"), on)[1]
    assert [value for _, value in rows] == ["has=fern", "has=moss", "id=7", "soil=a;b"]
