"""Mine attribute-stars from attributed graphs by minimum description length.

The names in `__all__` are the public interface. The modules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cspm_spark.errors import CspmError, InputError, VerificationError
from cspm_spark.inputs.options import InputOptions
from cspm_spark.version import __version__

if TYPE_CHECKING:
    from cspm_spark.alarms.job import find_alarm_rules
    from cspm_spark.changes.job import diff
    from cspm_spark.completion.evaluation import evaluate
    from cspm_spark.completion.job import complete
    from cspm_spark.membership.job import members
    from cspm_spark.mining.job import mine
    from cspm_spark.mining.verification import Verification, verify
    from cspm_spark.model.model import Model
    from cspm_spark.reporting.job import report
    from cspm_spark.results.result import Result
    from cspm_spark.scoring.job import score

__all__ = [
    "CspmError",
    "InputError",
    "InputOptions",
    "Model",
    "Result",
    "Verification",
    "VerificationError",
    "__version__",
    "complete",
    "diff",
    "evaluate",
    "find_alarm_rules",
    "members",
    "mine",
    "report",
    "score",
    "verify",
]

# Imported on first use, so that `cspm --help` does not wait for Numba and Arrow.
_HOMES = {
    "complete": "completion.job",
    "diff": "changes.job",
    "members": "membership.job",
    "evaluate": "completion.evaluation",
    "find_alarm_rules": "alarms.job",
    "report": "reporting.job",
    "mine": "mining.job",
    "Model": "model.model",
    "Result": "results.result",
    "score": "scoring.job",
    "verify": "mining.verification",
    "Verification": "mining.verification",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
