"""The options that decide what is mined."""

from dataclasses import dataclass

from cspm_spark.arguments import Coresets, Search, check_choice, check_count
from cspm_spark.errors import InputError


@dataclass
class Settings:
    """Engine and partitions are not among them: they change nothing in the result."""

    search: str = "batched"
    coresets: str = "single"
    max_merges: int | None = None
    time_limit: float | None = None
    min_frequency: int = 1
    positions: bool = False
    findings: bool = True
    code_table: bool = True

    def __post_init__(self) -> None:
        check_choice("--search", self.search, Search)
        check_choice("--coresets", self.coresets, Coresets)
        self.max_merges = check_count("--max-merges", self.max_merges, 0)
        self.min_frequency = check_count("--min-frequency", self.min_frequency, 1) or 1
        if not self.code_table and (self.positions or not self.findings):
            why = "--positions needs" if self.positions else "--no-findings would leave only"
            raise InputError(f"{why} the code table; drop it, or drop --no-code-table")
        if self.time_limit is not None and not 0 <= self.time_limit < float("inf"):
            raise InputError(f"--time-limit is {self.time_limit!r}; give seconds, 0 or more")
