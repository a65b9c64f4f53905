"""Messages are written once, and name flags. A Python caller reads them with keywords instead.

A value that follows a flag is a number, a placeholder in capitals, one of our own few words, or
a `shell_word`. That is how it is told from the rest of the sentence.
"""

import re
import shlex

_SWITCHES = {
    *("overwrite", "resume", "directed", "positions", "suppress", "bipartite"),
    *("both_directions", "only_ones", "fold_values", "no_header"),
}
_OTHERWISE = {"no_findings": "findings=False", "no_code_table": "code_table=False"}
_OF_SPARK_SUBMIT = {"archives", "driver_memory", "jars"}

_QUOTED = r"""(?:'[^']*'|"[^"]*")+"""
_WORDS = r"local|executors|epoch|spreadsheet|csv|edgelist|adjacency|json|sif|column\d+"
_VALUE = rf"(?:{_QUOTED}|(?:\d+|[A-Z]+|{_WORDS})\b)"
_USERS_TEXT = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""
_FLAG = rf"(?<![^\s(])--(?P<flag>[a-z-]+)(?=[.,;:)]?(?:\s|$))(?P<values>(?: {_VALUE})*)"
_PARTS = re.compile(rf"{_USERS_TEXT}|{_FLAG}(?P<next> (?=--))?")


def shell_word(text: str) -> str:
    """A user's text as one word for the shell."""
    if "'" not in text:
        return f"'{text}'"
    return shlex.quote(text) if re.search(r'[`"$\\]|!(?!=)', text) else f'"{text}"'


def with_keywords(message: str) -> str:
    return _PARTS.sub(_as_keyword, message)


def _as_keyword(found: re.Match[str]) -> str:
    name = (found["flag"] or "").replace("-", "_")
    if not name or name in _OF_SPARK_SUBMIT:
        return found[0]
    values = [_as_python(value) for value in re.findall(_VALUE, found["values"])]
    if name in _SWITCHES or name in _OTHERWISE:
        keyword = _OTHERWISE.get(name, f"{name}=True") + found["values"]
    elif values:
        keyword = f"{name}={values[0]}" if len(values) == 1 else f"{name}=[{', '.join(values)}]"
    else:
        keyword = f"`{name}`"
    return keyword + (", " if found["next"] else "")


def _as_python(value: str) -> str:
    if re.fullmatch(r"\d+|[A-Z]+", value):
        return value
    return repr("".join(piece[1:-1] for piece in re.findall(r"'[^']*'|\"[^\"]*\"", value)) or value)
