"""A lake's folders hold more files than the table has."""

import json
import shutil
import struct
import sys
import zlib
from datetime import date, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent
from pyiceberg.manifest import ManifestWriterV2 as Writer
from pyiceberg.transforms import DayTransform
from pyiceberg.types import LongType
from pyroaring import BitMap64

from cspm_spark import InputError, diff, mine, verify
from cspm_spark.inputs.sources import open_graph
from tests.graphs import PAPER, read

# A file that marks the kind of table, and the folder of a data file.
LAYOUTS = {
    "Delta": ("_delta_log/00000000000000000000.json", "date=1"),
    "Hudi": (".hoodie/hoodie.properties", "2026/03"),
    "Iceberg": ("metadata/00001-a.metadata.json", "data/date=1"),
    "Hive ACID": ("_orc_acid_version", "date=1/delta_0000002_0000002_0000"),
}
FIRST, SECOND = date(2026, 3, 1), date(2026, 3, 2)
DELETED = pa.table({"src": [8], "dst": [9], "day": [FIRST]})
LIVE = pa.table({"src": [1, 1, 3], "dst": [2, 3, 4], "day": [FIRST, FIRST, SECOND]})
ALL, OF_FIRST = [(1, 2), (1, 3), (3, 4)], [(1, 2), (1, 3)]


def write(path, table=PAPER[0], **details):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **details)


def edges(path, on=None, **options):
    return read(path, PAPER[1], on or {}, **options)[0]


def delta(root, **details):
    write_deltalake(root, DELETED, partition_by="day", **details)
    write_deltalake(root, LIVE, mode="overwrite")
    return root


def iceberg(folder, schema=LIVE.schema):
    catalog = SqlCatalog("c", uri=f"sqlite:///{folder}/c.db", warehouse=f"file://{folder}")
    catalog.create_namespace("n")
    return catalog.create_table("n.t", schema, location=f"file://{folder}/t")


def hinted(table):
    """Its folder, with a hint at the file that the catalog holds for current."""
    file = Path(table.metadata_location.removeprefix("file://"))
    file.with_name("version-hint.text").write_text(file.name.removesuffix(".metadata.json"))
    return file.parent.parent


@pytest.mark.parametrize("kind", LAYOUTS)
def test_what_cannot_be_read_by_its_log_is_refused_wherever_the_path_points(
    tmp_path, kind, monkeypatch
):
    for module in ("deltalake", "pyiceberg"):
        monkeypatch.setitem(sys.modules, module, None)
    root, (mark, data) = tmp_path / "lake" / "edges", LAYOUTS[kind]
    write(root / data / "part-0.parquet")
    (root / mark).parent.mkdir(exist_ok=True)
    (root / mark).write_text("{}")
    for below in ("", data, f"{data}/part-0.parquet", "**/*.parquet"):
        with pytest.raises(
            InputError, match=f"{kind} table.*(extra '{kind.lower()}'|deleted rows)"
        ):
            edges(root / below)
    with pytest.raises(InputError, match=f"the {kind} table .*lake/edges.*deleted rows"):
        edges(root.parent)


def test_folders_that_only_look_alike_are_read(tmp_path):
    write(tmp_path / "base_20260301" / "part-0.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "notes.json").touch()
    assert edges(tmp_path / "base_20260301") == edges(PAPER[0])


def test_a_delta_table_gives_its_live_rows(on, tmp_path):
    root = delta(tmp_path / "a b")
    DeltaTable(root).create_checkpoint()
    assert edges(root, on) == edges(root / "*" / "*.parquet", on) == ALL
    assert edges(root / "day=2026-03-01", on) == OF_FIRST
    assert edges(root, on, edges_where="day < '2026-03-02' and dst > 2") == [(1, 3)]
    with pytest.raises(InputError, match=r"no partition .* '2026-03-02', '2026-03-01'"):
        edges(root / "day=2026-03-03", on)
    recorded = mine(root, PAPER[1], findings=False).manifest["reading"]["edges"]
    assert (recorded["format"], recorded["snapshot"]) == ("delta", 1)


def test_a_table_is_read_at_the_version_that_was_opened(on, tmp_path):
    given = open_graph(delta(tmp_path), PAPER[1], {"directed": False, **on})
    write_deltalake(tmp_path, DELETED, mode="overwrite")
    assert sum(map(len, given.graph().edges.collect())) == len(LIVE)


def test_a_delta_table_that_only_hadoop_reaches(spark, lake):
    write_deltalake(
        lake / "people",
        pa.table({"id": [1, 2], "a": ["x", "y"], "k": ["%/ é", None]}),
        partition_by="k",
    )
    on = {"engine": "spark", "spark": spark}
    assert read(PAPER[0], "viewfs://lake/data/people", on)[1] == [
        (1, "a=x"),
        (1, "k=%/ é"),
        (2, "a=y"),
    ]


def test_delta_column_mapping_is_honoured(on, tmp_path):
    delta(tmp_path, configuration={"delta.columnMapping.mode": "name"})
    assert "src" not in pq.read_schema(next(tmp_path.rglob("*.parquet"))).names
    assert edges(tmp_path, on) == ALL
    assert edges(tmp_path / "day=2026-03-01", on) == OF_FIRST


def test_a_deletion_vector_hides_its_rows(on, tmp_path):
    rows = pa.table({"src": range(3000), "dst": range(1, 3001), "day": [FIRST, SECOND] * 1500})
    mapped = {"delta.enableDeletionVectors": "true"}
    write_deltalake(tmp_path, rows, partition_by="day", configuration=mapped)
    log = tmp_path / "_delta_log" / f"{0:020d}.json"
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    (added,) = (a["add"] for a in actions if str(FIRST) in a.get("add", {}).get("path", ""))
    stored = pq.read_table(tmp_path / added["path"], partitioning=None)
    pq.write_table(stored, tmp_path / added["path"], row_group_size=100)
    places = [0, 99, 100, 1234]
    # The layout is that of Delta's protocol, under "Deletion Vector Format".
    body = struct.pack("<I", 1681511377) + BitMap64(places).serialize()
    file = tmp_path / "deletion_vector_00000000-0000-0000-0000-000000000000.bin"
    file.write_bytes(b"\1" + struct.pack(f">I{len(body)}sI", len(body), body, zlib.crc32(body)))
    added["deletionVector"] = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    added["deletionVector"] |= {"sizeInBytes": len(body), "cardinality": len(places)}
    log.write_text("\n".join(map(json.dumps, actions)))
    gone = set(stored["src"].take(places).to_pylist())
    assert edges(tmp_path, on) == [(n, n + 1) for n in range(3000) if n not in gone]
    file.unlink()
    assert len(edges(tmp_path / f"day={SECOND}", on)) == 1500
    with pytest.raises(InputError, match="deletion vector that cannot be read"):
        edges(tmp_path, on)


def test_icebergs_position_deletes_hide_their_rows(on, tmp_path, monkeypatch, as_large_files):
    table = iceberg(tmp_path)
    table.append(LIVE)
    (task,) = table.scan().plan_files()
    path = tmp_path / "t" / "data" / "deletes.parquet"
    write(path, pa.table({"file_path": [task.file.file_path, "other"], "pos": [1, 0]}))
    # pyiceberg writes no delete files, so it is made to call its next manifest one of them.
    monkeypatch.setattr(Writer, "content", lambda _: ManifestContent.DELETES)
    with table.transaction() as change, change.update_snapshot().fast_append() as append:
        append.append_data_file(
            DataFile.from_args(
                content=DataFileContent.POSITION_DELETES,
                file_path=f"file://{path}",
                file_format=FileFormat.PARQUET,
                partition=task.file.partition,
                record_count=2,
                file_size_in_bytes=path.stat().st_size,
            )
        )
    assert table.scan().to_arrow()["dst"].to_pylist() == [2, 4]
    assert edges(hinted(table), on) == [(1, 2), (3, 4)]


def test_only_the_catalog_or_a_hint_knows_which_commit_has_failed(tmp_path):
    (table := iceberg(tmp_path)).append(LIVE)
    committed, root = table.metadata_location, tmp_path / "t"
    model = mine(committed, PAPER[1])
    hint = (hinted(table) / "metadata" / "version-hint.text").rename(tmp_path / "hint")
    table.overwrite(DELETED)  # as if the catalog had then refused it
    with pytest.raises(InputError, match=r"only its catalog knows.*that file.*table:NAME"):
        edges(root)
    assert verify(model, root, PAPER[1]).vertices == 5
    hint.rename(root / "metadata" / "version-hint.text")
    assert edges(root) == edges(committed) == ALL


def test_a_model_is_verified_with_the_columns_that_it_was_mined_with(tmp_path):
    (table := iceberg(tmp_path, PAPER[1].schema)).append(PAPER[1])
    models = []
    for old, new in (("value", "likes"), ("likes", "tastes")):
        table.update_schema().rename_column(old, new).commit()
        models.append(mine(PAPER[0], hinted(table)))
    table.append(PAPER[1].rename_columns(["id", "tastes"]))
    assert [verify(model, PAPER[0], hinted(table)).vertices for model in models] == [5, 5]


def test_iceberg_writes_a_space_in_a_folder_as_a_plus(tmp_path):
    rows = LIVE.append_column("k", [["New York", "a+b", "New York"]])
    table = iceberg(tmp_path, rows.schema)
    table.update_spec().add_identity("k").commit()
    table.append(rows)
    found = {folder.name: edges(folder) for folder in (hinted(table) / "data").iterdir()}
    assert found == {"k=New+York": [(1, 2), (3, 4)], "k=a%2Bb": [(1, 3)]}


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_a_model_is_verified_on_the_version_that_was_mined(tmp_path, kind):
    root, more = tmp_path / "t", pa.table({"src": [2], "dst": [5], "day": [SECOND]})
    if kind == "delta":
        model = mine(delta(root), PAPER[1])
        write_deltalake(root, more, mode="overwrite")
        DeltaTable(root).create_checkpoint()
    else:
        (table := iceberg(tmp_path)).append(LIVE)
        model = mine(hinted(table), PAPER[1])
        table.overwrite(more)
        hinted(table)
    assert edges(root) == [(2, 5)]
    assert verify(model, root, PAPER[1]).astars == model.manifest["astars"]
    assert len(diff(model, model, root, PAPER[1]).table()) == 0
    if kind == "delta":
        DeltaTable(root).vacuum(0, dry_run=False, enforce_retention_duration=False)
    else:
        mined = model.manifest["reading"]["edges"]["snapshot"]
        table.maintenance.expire_snapshots().by_id(mined).commit()
        hinted(table)
    with pytest.raises(InputError, match=r"mined from version \d+ .* vacuumed"):
        verify(model, root, PAPER[1])


def test_an_iceberg_table_gives_its_live_rows(on, tmp_path):
    table, root = iceberg(tmp_path), tmp_path / "t"
    table.append(DELETED)
    earlier = table.metadata_location
    table.overwrite(LIVE[:1])
    with table.update_spec() as spec:  # so a day's rows lie both in and outside its folder
        spec.add_identity("day")
    table.append(LIVE[1:])
    assert edges(hinted(table), on) == edges(root / "data", on) == ALL
    assert edges(root / "data" / "day=2026-03-01", on) == OF_FIRST
    assert edges(earlier, on) == [(8, 9)]
    with pytest.raises(InputError, match="partitioned in several ways"):
        edges(root / "data" / "*" / "*.parquet", on)
    copy = shutil.move(root, tmp_path / "moved")
    recorded = mine(copy, PAPER[1], findings=False).manifest["reading"]["edges"]
    assert recorded["snapshot"] == table.current_snapshot().snapshot_id


def test_iceberg_columns_go_by_their_ids(on, tmp_path):
    table = iceberg(tmp_path)
    table.append(LIVE)
    with table.update_schema() as schema:
        schema.rename_column("src", "was_src")
        schema.rename_column("dst", "target")
    table.update_schema().add_column("src", LongType()).commit()
    assert edges(hinted(table), on, src_column="was_src", dst_column="target") == ALL
    assert edges(tmp_path / "t", on, src_column="src", dst_column="target") == []


def test_a_condition_spares_icebergs_hidden_partitions(tmp_path):
    rows = pa.table({"src": [1, 3], "dst": [2, 4], "at": [datetime(2026, 3, n, 9) for n in (1, 2)]})
    table = iceberg(tmp_path, rows.schema)
    table.update_spec().add_field("at", DayTransform(), "at_day").commit()
    table.append(rows)
    assert edges(hinted(table) / "data" / "at_day=2026-03-02") == [(3, 4)]
    shutil.rmtree(tmp_path / "t" / "data" / "at_day=2026-03-01")
    assert edges(tmp_path / "t", edges_where="at >= '2026-03-02'") == [(3, 4)]


def test_a_real_iceberg_catalog(connectors, lake):
    sql, on = connectors.sql, {"engine": "spark", "spark": connectors}
    sql(
        "create table ice.n.e (src bigint, dst bigint, day date) partitioned by (day) "
        "tblproperties ('format-version' = '2', 'write.delete.mode' = 'merge-on-read')"
    )
    rows = ", ".join(
        f"({s}, {d}, date '{day}')" for s, d, day in zip(*LIVE.to_pydict().values(), strict=True)
    )
    sql(f"insert into ice.n.e values {rows}")
    assert edges("table:ice.n.e", on) == edges(lake / "ice/n/e") == ALL
    assert edges("table:ice.n.e", on, edges_where="day = '2026-03-01'") == OF_FIRST
    opened = open_graph("table:ice.n.e", PAPER[1], {"directed": False, **on})
    sql("delete from ice.n.e where dst = 3")
    assert sum(map(len, opened.graph().edges.collect())) == 3
    assert opened.sources["edges"][0].version
    assert edges("table:ice.n.e", on) == [(1, 2), (3, 4)]
    assert edges(lake / "ice/n/e") == edges(lake / "ice/n/e", on) == [(1, 2), (3, 4)]
    model = mine("table:ice.n.e", PAPER[1], **on)
    sql("insert into ice.n.e values (2, 5, date '2026-03-03')")
    verify(model, "table:ice.n.e", PAPER[1], **on)


def test_a_catalogs_table_has_its_current_columns(connectors):
    sql, on = connectors.sql, {"engine": "spark", "spark": connectors}
    sql("create table ice.n.p (id bigint, soil string, secret string)")
    sql("insert into ice.n.p values (1, 'loam', 'x'), (2, 'sand', 'y')")
    sql("alter table ice.n.p drop column secret")
    sql("alter table ice.n.p add column secret string")
    sql("alter table ice.n.p rename column soil to ground")
    model = mine(PAPER[0], "table:ice.n.p", **on)
    assert model.table("standard_table")["value"].to_pylist() == ["ground=loam", "ground=sand"]
    assert model.manifest["reading"]["attributes"]["schema"] == 3
    sql("alter table ice.n.p rename column ground to earth")
    assert verify(model, PAPER[0], "table:ice.n.p", **on).vertices == 2


def test_delta_columns_that_are_mapped_by_id(tmp_path):
    def column(name, number):
        mapping = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": name}
        return {"name": name, "type": "long", "nullable": True, "metadata": mapping}

    ids = [pa.field(n, pa.int64(), metadata={"PARQUET:field_id": i}) for n, i in ("a2", "b1")]
    write(tmp_path / "t" / "p.parquet", pa.table([[2], [1]], schema=pa.schema(ids)))
    schema = json.dumps({"type": "struct", "fields": [column("src", 1), column("dst", 2)]})
    about = {"id": "t", "format": {"provider": "parquet", "options": {}}, "partitionColumns": []}
    mode = {"delta.columnMapping.mode": "id", "delta.columnMapping.maxColumnId": "2"}
    part = {"path": "p.parquet", "size": (tmp_path / "t" / "p.parquet").stat().st_size}
    actions = [
        {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}},
        {"metaData": about | {"schemaString": schema, "configuration": mode}},
        {"add": part | {"partitionValues": {}, "modificationTime": 0, "dataChange": True}},
    ]
    (log := tmp_path / "t" / "_delta_log").mkdir()
    (log / f"{0:020}.json").write_text("\n".join(map(json.dumps, actions)))
    assert edges(tmp_path / "t") == [(1, 2)]


@pytest.mark.parametrize("hint", [None, ""])
def test_delta_needs_no_hint_at_its_last_checkpoint(tmp_path, hint):
    DeltaTable(root := delta(tmp_path / "t")).create_checkpoint()
    (root / "_delta_log" / f"{0:020}.json").unlink()
    file = root / "_delta_log" / "_last_checkpoint"
    file.unlink() if hint is None else file.write_text(hint)
    assert verify(mine(root, PAPER[1]), root, PAPER[1]).vertices == 5


def test_redshifts_manifest_lists_the_parts(tmp_path):
    write(tmp_path / "0000_part_00.parquet", LIVE)
    write(tmp_path / "0001_part_00.parquet", DELETED)
    entries = [{"url": "s3://bucket/t/0000_part_00.parquet"}]
    (tmp_path / "manifest").write_text(json.dumps({"entries": entries}))
    assert edges(tmp_path) == ALL
    (tmp_path / "0000_part_00.parquet").unlink()
    with pytest.raises(InputError, match="copy all parts"):
        edges(tmp_path)
