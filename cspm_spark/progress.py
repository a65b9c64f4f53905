"""How a run shows that it is moving, and where its time went."""

import logging
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cspm_spark.errors import counted

log = logging.getLogger("cspm_spark")


@contextmanager
def notebook_progress() -> Iterator[None]:
    """In a notebook, one line shows the latest step, unless the user has set the logger's level."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if log.level or log.isEnabledFor(logging.INFO) or not hasattr(shell, "kernel"):
        yield
        return
    display, name = sys.modules["IPython.display"].display, f"cspm-{uuid.uuid4().hex}"
    began, usual_level, shown = time.monotonic(), log.getEffectiveLevel(), False

    def show(record: logging.LogRecord) -> bool:
        nonlocal shown
        if record.levelno == logging.INFO:
            line = f"[{time.monotonic() - began:.0f} s] {record.getMessage()}"
            display({"text/plain": line}, raw=True, display_id=name, update=shown)
            shown = True
        return record.levelno >= usual_level

    log.addFilter(show)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.setLevel(logging.NOTSET)
        log.removeFilter(show)
        if shown:
            display({"text/plain": ""}, raw=True, display_id=name, update=True)


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._began = time.perf_counter()

    def lap(self, phase: str) -> None:
        """End a phase, and begin the next. A phase that comes twice is added up."""
        now = time.perf_counter()
        self.seconds[phase] = round(self.seconds.get(phase, 0) + now - self._began, 3)
        self._began = now


@contextmanager
def round_reporter(
    initial_bits: float, limit: int | None
) -> Iterator[Callable[[int, int, int, float], None]]:
    """A bar on a terminal, and a log line a round elsewhere.

    Call it with the round's number and merges, and with the merges and bits saved so far.
    """
    whole = initial_bits or 1  # one value alone costs no bits

    def write(number: int, merges: int, total: int, saved: float) -> None:
        state = f"{initial_bits - saved:,.0f} bits ({saved / whole:.1%} saved)"
        log.info("round %d: %s, %d in all, %s", number, counted(merges, "merge"), total, state)

    if not (sys.stderr.isatty() and log.isEnabledFor(logging.INFO)):
        yield write
        return
    from tqdm import tqdm

    # The end of a search is not known ahead, so the bar shows the share of the bits saved.
    shape = "round {desc} |{bar}| {percentage:2.0f}% saved{postfix} [{elapsed}]"
    with tqdm(total=whole, bar_format=shape, leave=False, miniters=0) as bar:

        def draw(number: int, merges: int, total: int, saved: float) -> None:
            bar.set_description_str(str(number), refresh=False)
            merged = f"{total:,}/{limit:,} merges" if limit else counted(total, "merge")
            bar.set_postfix_str(merged, refresh=False)
            bar.update(saved - bar.n)

        yield draw
