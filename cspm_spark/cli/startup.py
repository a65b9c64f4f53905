"""Keeps imports that a command does not need out of its start-up."""

import os
import sys


class _NoPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def spare_pandas() -> None:
    """Arrow imports pandas just to ask whether a list is a Series: a fifth of a small run.

    It asks once, so let it find none. Spark Connect's client does hand it Series.
    """
    if "pandas" in sys.modules or "SPARK_REMOTE" in os.environ:
        return
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)
