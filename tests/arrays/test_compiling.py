import os
import shutil
import subprocess
import sys

import pytest

from tests.graphs import ROOT

KERNEL = """
from cspm_spark.arrays.compiling import kernel

@kernel
def twice(n):
    return 2 * n

print(twice(21), sum(twice.stats.cache_hits.values()))
"""


def run(script, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.check_output([sys.executable, script], env=inherited | environment, text=True)


def test_a_kernel_is_compiled_once_on_a_machine(tmp_path):
    (tmp_path / "twice.py").write_text(KERNEL)
    assert [run(tmp_path / "twice.py") for _ in range(2)] == ["42 0\n", "42 1\n"]


def test_a_change_in_another_file_compiles_again(tmp_path):
    (tmp_path / "pack").mkdir()
    (tmp_path / "pack" / "between.py").write_text("from pack.far import FACTOR")
    scaled = "from pack.between import FACTOR" + KERNEL.replace("2 * n", "FACTOR * n")
    (tmp_path / "pack" / "scaled.py").write_text(scaled)
    (tmp_path / "main.py").write_text("import pack.scaled")
    for factor, printed in (("2", "42 0\n"), ("2", "42 1\n"), ("10", "210 0\n")):
        (tmp_path / "pack" / "far.py").write_text(f"FACTOR = {factor}")
        assert run(tmp_path / "main.py") == printed


def test_a_folder_that_cannot_be_written_only_costs_time(tmp_path, capfd):
    (tmp_path / "twice.py").write_text(KERNEL)
    (tmp_path / "__pycache__").touch()  # unlike a mode, a file in the way stops root too
    assert run(tmp_path / "twice.py") == "42 0\n"
    assert "set NUMBA_CACHE_DIR" in capfd.readouterr().err
    own = {"NUMBA_CACHE_DIR": str(tmp_path / "own")}
    assert [run(tmp_path / "twice.py", **own) for _ in range(2)] == ["42 0\n", "42 1\n"]


def test_a_run_says_so_if_it_has_to_compile_and_only_then(tmp_path):
    (tmp_path / "draw.py").write_text(
        "import logging, sys, numpy\n"
        "from cspm_spark.arrays.hashing import draws\n"
        "logging.basicConfig(stream=sys.stdout, level=logging.INFO)\n"
        "draws(numpy.arange(3), 0)"
    )
    shutil.copytree(ROOT / "cspm_spark", tmp_path / "cspm_spark", ignore=lambda *_: ["__pycache__"])
    printed = [run(tmp_path / "draw.py", NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert [text.count("compiling for this machine") for text in printed] == [1, 0]


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["empty", "zeroed"])
def test_a_damaged_cache_is_compiled_again(tmp_path, kind, damage):
    (tmp_path / "twice.py").write_text(KERNEL)
    run(tmp_path / "twice.py")
    (file,) = tmp_path.rglob(f"*.{kind}")
    file.write_bytes(bytes(0 if damage == "empty" else file.stat().st_size))
    assert [run(tmp_path / "twice.py") for _ in range(2)] == ["42 0\n", "42 1\n"]


def test_an_upgrade_clears_the_old_kernels_away(tmp_path):
    (other := tmp_path / "__pycache__" / "kernels-of-my-own").mkdir(parents=True)
    for factor in (2, 3):
        (tmp_path / "twice.py").write_text(KERNEL.replace("2 * n", f"{factor} * n"))
        assert run(tmp_path / "twice.py") == f"{21 * factor} 0\n"
    assert len({*other.parent.glob("kernels-*")} - {other}) == 1
    assert other.exists()


def test_kernels_that_came_with_a_package_serve_wherever_it_lies(tmp_path):
    (tmp_path / "built").mkdir()
    (tmp_path / "built" / "twice.py").write_text(KERNEL)
    run(tmp_path / "built" / "twice.py")
    script = (tmp_path / "built").rename(tmp_path / "moved") / "twice.py"
    assert run(script) == "42 1\n"


def test_kernels_from_a_zip_are_kept_wherever_it_lies(tmp_path):
    """Spark gives each application its own copy of what is on --py-files."""
    (tmp_path / "source" / "pack").mkdir(parents=True)
    (tmp_path / "source" / "pack" / "__init__.py").touch()
    (tmp_path / "source" / "pack" / "twice.py").write_text(KERNEL)
    (tmp_path / "main.py").write_text("import pack.twice")
    first = shutil.make_archive(tmp_path / "first" / "code", "zip", tmp_path / "source")
    second = shutil.copy(first, tmp_path)
    assert [run(tmp_path / "main.py", PYTHONPATH=first) for _ in range(2)] == ["42 0\n", "42 1\n"]
    own = {"NUMBA_CACHE_DIR": str(tmp_path / "own")}
    run(tmp_path / "main.py", PYTHONPATH=first, **own)
    assert run(tmp_path / "main.py", PYTHONPATH=second, **own) == "42 1\n"
