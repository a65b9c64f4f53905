"""Mine attribute-stars from attributed graphs by minimum description length.

The names in `__all__` are the public interface. The modules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cspm_spark.errors import CspmError, InputError, VerificationError
from cspm_spark.version import __version__

if TYPE_CHECKING:
    from cspm_spark.alarms.job import find_alarm_rules as find_alarm_rules
    from cspm_spark.changes.job import diff as diff
    from cspm_spark.completion.evaluation import evaluate as evaluate
    from cspm_spark.completion.job import complete as complete
    from cspm_spark.membership import members as members
    from cspm_spark.mining.job import mine as mine
    from cspm_spark.mining.verification import Verification as Verification
    from cspm_spark.mining.verification import verify as verify
    from cspm_spark.model.model import Model as Model
    from cspm_spark.outputs import Result as Result
    from cspm_spark.reporting.job import report as report
    from cspm_spark.scoring import score as score

# Imported on first use, so that `cspm --help` does not wait for Numba and Arrow.
_HOMES = {
    "complete": "completion.job",
    "diff": "changes.job",
    "members": "membership",
    "evaluate": "completion.evaluation",
    "find_alarm_rules": "alarms.job",
    "report": "reporting.job",
    "mine": "mining.job",
    "Model": "model.model",
    "Result": "outputs",
    "score": "scoring",
    "verify": "mining.verification",
    "Verification": "mining.verification",
}
__all__ = ["CspmError", "InputError", "VerificationError", "__version__"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
