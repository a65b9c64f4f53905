"""What looks amiss among a graph's values. They stay as they are unless a flag is given."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from cspm_spark.advice import shell_word
from cspm_spark.errors import listed
from cspm_spark.inputs.spelling import PLACEHOLDERS, folded
from cspm_spark.progress import log

_NOTHING = {*map(folded, PLACEHOLDERS), "\\n", "<na>"}
_LEAST_BITS = 3


def on_twins(names: Iterable[str], key: Callable[[str], object]) -> str | None:
    alike = defaultdict(list)
    for name in names:
        alike[key(name)].append(name)
    twins = [group for group in alike.values() if len(group) > 1]
    examples = "; ".join(listed(group, 3) for group in twins[:3])
    remark = f"some values differ only in case, spaces or width ({examples})"
    return f"{remark}; --fold-values joins them" if twins else None


def _parts(value: str) -> tuple[str, str]:
    attribute, equals, text = value.partition("=")
    return (attribute, text) if equals else ("", value)


def remark_on(values: list[str]) -> None:
    by_attribute, nothing, keys = defaultdict(set), {}, {}
    for value in values:
        attribute, text = _parts(value)
        keys[value] = attribute, (key := folded(text))
        by_attribute[attribute].add(key)
        if key in _NOTHING:
            nothing[text] = value
    remarks = [twins] if (twins := on_twins(values, keys.get)) else []
    if nothing:
        remarks.append(
            f"{listed(nothing.values(), 3)} may stand for no value; "
            f"to drop such, pass --drop-values {' '.join(map(shell_word, nothing))}"
        )
    if remarks:
        log.warning("%s", ". Also, ".join(remarks))
    bits = [
        name
        for name, texts in by_attribute.items()
        if name and texts <= {"0", "1", "true", "false"}
    ]
    if len(bits) >= max(_LEAST_BITS, len(by_attribute) / 2):
        log.warning(
            "%s are 0/1 columns, and each 0 is a value too; --only-ones keeps just the ones",
            listed(bits, 3),
        )
