import os
import subprocess
import sys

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


def test_without_a_folder_of_their_own_processes_share_a_private_one(tmp_path):
    (tmp_path / "twice.py").write_text(KERNEL)
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # unlike a mode, a file in the way stops root too
    homeless = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    assert [run(tmp_path / "twice.py", **homeless) for _ in range(2)] == ["42 0\n", "42 1\n"]
    (shared,) = (path for path in tmp_path.iterdir() if path.is_dir())
    assert shared.stat().st_mode & 0o777 == 0o700
    shared.chmod(0o777)  # anyone could now have put code there
    assert run(tmp_path / "twice.py", **homeless) == "42 0\n"


def test_a_run_says_so_if_it_has_to_compile_and_only_then(tmp_path):
    (tmp_path / "draw.py").write_text(
        "import logging, sys, numpy\n"
        "from cspm_spark.arrays.hashing import draws\n"
        "logging.basicConfig(stream=sys.stdout, level=logging.INFO)\n"
        "draws(numpy.arange(3), 0)"
    )
    printed = [run(tmp_path / "draw.py", NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert [text.count("compiling for this machine") for text in printed] == [1, 0]


def test_a_cached_kernel_still_loads_if_numbas_internals_change(tmp_path):
    renamed = """
from numba.core.caching import Cache
def load_overload(cache, signature, context, inner=Cache._load_overload):
    context.refresh()
    return inner(cache, signature, context)
Cache.load_overload = load_overload
del Cache._load_overload
"""
    (tmp_path / "twice.py").write_text(renamed + KERNEL)
    assert [run(tmp_path / "twice.py") for _ in range(2)] == ["42 0\n", "42 1\n"]
