"""The `cspm` command: results on standard output, progress on standard error.

Exit status: 0 done, 2 bad usage or input, 3 changed (`diff`), 128 + N after signal N, else 1.
"""

import codecs
import io
import locale
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

from cspm_spark.dataflow.session import explain_failure
from cspm_spark.errors import CspmError, InputError, on_command_line, redacted
from cspm_spark.progress import log

_NO_MEMORY = (
    "this process ran out of memory. Raise its limit (on a cluster, spark.driver.memoryOverhead), "
    "or mine with --search-on executors"
)


class _Terminated(KeyboardInterrupt):
    """SIGTERM unwinds as Ctrl-C does, so that scratch files are cleared and checkpoints kept."""


_terminated = threading.Event()


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    _terminated.set()
    raise _Terminated


def _raise_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """A signal that lands in a finaliser, of which py4j has many, would be printed and dropped."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        threading.Timer(0.05, os.kill, (os.getpid(), _signal_of(unraisable.exc_value))).start()
    else:
        sys.__unraisablehook__(unraisable)


def _signal_of(stop: KeyboardInterrupt) -> int:
    return signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT


class _Printable(logging.Formatter):
    """Text from a file or a model must not steer the terminal."""

    def format(self, record: logging.LogRecord) -> str:
        return re.sub(
            r"[\0-\x08\x0b-\x1f\x7f-\x9f]", lambda c: ascii(c[0])[1:-1], super().format(record)
        )


def main(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Printable("cspm: %(message)s"))
    level, status = log.level, 0
    resumes = "; --resume goes on from the last checkpoint" if "mine" in arguments[:1] else ""
    log.addHandler(handler)
    on_command_line.set()
    try:
        from cspm_spark.cli.flags import parse  # a signal may well land in these slow imports

        command, flags = parse(arguments)
        log.setLevel(logging.WARNING if flags.pop("quiet", False) else logging.INFO)
        try:
            status = command(**flags) or 0
        except OSError:
            raise
        except Exception as error:  # Spark can also fail outside a job
            raise (explain_failure(error) or error) from None
        finally:
            if _terminated.is_set():  # py4j may have turned the signal into a failed call
                raise _Terminated
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError as error:
        log.error("error: %s", error if isinstance(error, CspmError) else _NO_MEMORY)
        return 1
    except (CspmError, OSError) as error:
        log.error("error: %s", redacted(" ".join(str(error).splitlines())))
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        log.error("interrupted%s", resumes)
        return 128 + _signal_of(stop)
    finally:
        on_command_line.clear()
        log.removeHandler(handler)
        log.setLevel(level)
    return status


def _leave_ascii_locale() -> None:
    """Schedulers often run jobs in one. Python and Java would garble accents in paths and flags."""
    if codecs.lookup(locale.getencoding()).name == "ascii" and os.getenv("LC_ALL") != "C.UTF-8":
        settings = os.environ | {"LC_ALL": "C.UTF-8", "PYTHONUTF8": "1"}
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], settings)


def run(*command: str) -> None:
    """Be the program: `cspm`, or the job for one of its commands."""
    _leave_ascii_locale()
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _raise_again
    if isinstance(sys.stdout, io.TextIOWrapper):
        is_ascii = codecs.lookup(sys.stdout.encoding).name == "ascii"
        sys.stdout.reconfigure(encoding="utf-8" if is_ascii else None, errors="backslashreplace")
    # py4j would log a stack trace to the root logger when a call is interrupted.
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.filterwarnings("ignore", category=FutureWarning, module="pyspark")
    status = main([*command, *sys.argv[1:]])
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # nothing is left to unwind
    if status:  # Databricks counts any exit as a failure
        sys.exit(status)
