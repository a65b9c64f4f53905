"""How a delimited file is laid out, from its first lines."""

import csv
import operator
import re
from collections import Counter
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial

from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs import names
from cspm_spark.inputs.casts import NUMBER, PLACEHOLDERS
from cspm_spark.inputs.decisions import decide
from cspm_spark.options import ReadingOptions, declared_format

SPACES = " "
_DELIMITERS = ("\t", ",", ";", "|")
_HEADER, _COUNTS = "a header", "a line of counts"
HEAD_LINES, _TITLE_LINES = 1000, 30
_SCIENTIFIC = re.compile(r"-?\d\.\d{15,}e[-+]\d\d")  # all the digits, as numpy.savetxt writes
_INTEGER = re.compile(rf"-?\d+(\.0+)?:?|{_SCIENTIFIC.pattern}")
_BIT = re.compile(r"[01](\.0*(e\+00)?)?")
_UCINET = r"(?i)\s*dl[\s,]+(n|nr|nc|nm|format)\s*[=\s]\s*\w"
DATA = r"""[ \t,;|]\{(['"].*)?\} *$"""  # the dictionary that NetworkX writes after an edge
# What a SQL client prints below the header, and below the rows.
RULE, ROW_COUNT = r"[-+|,; \t]*--[-+|,; \t]*", r"\(?(\d+) rows?(?: affected| selected)?[.)] *"
# `#tag` may be an id, so in a file of text ids a comment needs its space.
_ANY_COMMENT, _SPACED_COMMENT = r"[ \t]*[#%]", r"[ \t]*#+([ \t]|$)"


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # SPACES stands for any run of white space
    columns: tuple[str, ...]
    preamble: tuple[str, ...] = ()  # the lines of the title and the header
    comment: str | None = None
    adjacency: bool = False  # each row is an id and a list
    with_data: bool = False  # each row ends with `DATA`
    scientific: bool = False
    spans_lines: bool = False  # some cell has a line break
    by_row: bool = False  # the rows are counted, so none may be dropped
    bipartite: bool = False  # as KONECT's first line says
    first_row: str | None = None  # what it is taken for, if it looks like data but is left out
    sample: tuple[tuple[str, ...], ...] = ()  # the first rows of links, if their ends are a guess

    @property
    def format(self) -> str:
        if self.adjacency:
            return "adjacency"
        return "edgelist" if self.delimiter == SPACES else "csv"


def split_line(line: str, delimiter: str, quotes: bool = False) -> list[str]:
    """`quotes` keeps those around the cells of a line that white space divides."""
    if delimiter == SPACES:
        cells = re.findall(r'"(?:[^"]|"")*"(?!\S)|\S+', line) if '"' in line else line.split()
        return cells if quotes else [re.sub('^"(.*)"$', r"\1", cell) for cell in cells]
    if delimiter == "\t" and line.count('"') % 2:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


@dataclass(frozen=True)
class Sniffer:
    file: str
    role: str  # one of `names.ROLES`
    format: str | None
    options: ReadingOptions

    def dialect(self, lines: list[str]) -> Dialect:
        lines = [line for line in lines if not re.fullmatch(ROW_COUNT, line)]
        data = [line for line in lines if line.strip() and not re.match(_ANY_COMMENT, line)]
        if re.match(_UCINET, "\n".join(data[:2])):
            raise InputError(
                f"{self.file} is in UCINET's DL format, which cannot be read; export it from "
                "UCINET as a Pajek file, or open it in Gephi and export GraphML"
            )
        with_data = self.role in names.LINKS and all(re.search(DATA, line) for line in data)
        if with_data:
            lines = [re.sub(DATA, "", line) for line in lines]
        dialect = self._layout(lines)
        body = [line for line in lines[len(dialect.preamble) :] if line.strip()]
        body = [line for line in body if not (dialect.comment and re.match(dialect.comment, line))]
        rows = [tuple(split_line(line, dialect.delimiter)) for line in body]
        if _has_row_names(dialect, body, rows):
            dialect = replace(dialect, columns=_named(["", *dialect.columns]))
        bipartite = self.role == "edges" and bool(re.match(r"% *bip\b", lines[0]))
        guessed = self.role in names.LINKS and not (self._is_settled(dialect) or bipartite)
        if guessed and dialect.preamble:
            self._refuse_matrix(rows)
        headed = dialect.preamble and names.rule_columns(dialect.columns, self.options)
        if self.role == "rules" and not headed and (_is_matrix(rows) or _is_matrix(rows[1:])):
            raise InputError(
                f"{self.file} looks like a matrix; list the rules instead, one in each row, "
                "under the header cause,effect"
            )
        plain_tabs = dialect.delimiter == "\t" and len({line.count("\t") for line in body}) == 1
        return replace(
            dialect,
            with_data=with_data,
            by_row=self._by_row,
            bipartite=bipartite,
            scientific=bool(rows) and all(_SCIENTIFIC.fullmatch(c) for row in rows for c in row),
            spans_lines=not plain_tabs and any(line.count('"') % 2 for line in lines),
            sample=tuple(rows) if guessed and not dialect.preamble else (),
        )

    @property
    def _by_row(self) -> bool:
        return self.role == "attributes" and self.options["row_ids"] is not None

    def _is_settled(self, dialect: Dialect) -> bool:
        """Whether the user or a header has said which cells are the ends of an edge."""
        if dialect.preamble:
            return bool(names.endpoints(dialect.columns, self.options))
        options = self.options
        return bool(
            self.format or options["src_column"] or options["dst_column"] or options["bipartite"]
        )

    def _refuse_matrix(self, rows: Sequence[Sequence[str]]) -> None:
        """With or without a column of labels."""
        if len(rows) < 3 and all(
            len(row) > 4 and _INTEGER.fullmatch(row[-2]) for row in rows or [()]
        ):
            raise InputError(
                f"{self.file} is two rows of numbers, as an edge_index is; transpose it, so that "
                "each row is an edge. If the attribute table has no ids, pass "
                f"{flag('row_ids', 0)} too"
            )
        if _is_matrix(rows):
            raise InputError(
                f"{self.file} looks like an adjacency matrix: it begins {listed(rows[0], 8)}. "
                "Save it as an edge list, or with scipy.io.mmwrite as Matrix Market"
            )

    def _layout(self, lines: list[str]) -> Dialect:
        delimiters = [*_DELIMITERS, SPACES]
        if self.options["delimiter"] and any(self.options["delimiter"] in line for line in lines):
            delimiters = [self.options["delimiter"]]
        if self.format == "edgelist":
            delimiters = [SPACES]
        if self.format != "adjacency" and not self._by_row:
            for delimiter in delimiters:
                if dialect := self._known_header(lines, delimiter):
                    return dialect
        return self._without_known_header(lines, delimiters)

    def _known_header(self, lines: list[str], delimiter: str) -> Dialect | None:
        find, _ = names.ROLES[self.role]
        widest_title = 0
        for number, line in enumerate(lines[:_TITLE_LINES]):
            cells = split_line(line, delimiter)
            remark = re.match(_SPACED_COMMENT, line)
            if not cells or (remark and delimiter in (SPACES, "\t")):
                continue
            wide_enough = len(cells) > 1 or (self.role == "vertices" and delimiter == SPACES)
            if (
                wide_enough
                and not _INTEGER.fullmatch(cells[0])
                and find(_named(cells), self.options)
            ):
                below = next((row for row in lines[number + 1 :] if row.strip()), line)
                # Rows above are a title only if they cannot be data, and prose is no header.
                extra = len(split_line(below, delimiter)) - len(cells)
                fits = extra == 0 or (extra == 1 and line.startswith('"'))  # a row name of R's
                if widest_title < len(cells) and (fits or delimiter != SPACES):
                    return Dialect(delimiter, _named(cells), tuple(lines[: number + 1]))
            if not remark and (_INTEGER.fullmatch(cells[0]) or number > 3):
                widest_title = max(widest_title, sum(map(bool, cells)))
        return None

    def _without_known_header(self, lines: list[str], delimiters: list[str]) -> Dialect:
        data = [line for line in lines if line.strip() and not re.match(_ANY_COMMENT, line)]
        if not data:
            raise InputError(f"{self.file} is empty, but for comments; check the export")
        common = (d for d in delimiters if sum(d in line for line in data) > len(data) / 2)
        delimiter = next(common, SPACES)
        leading = [re.split(r"[\s,;|]", line.strip())[0].strip('"') for line in data]
        integers = [bool(_INTEGER.fullmatch(cell)) for cell in leading]
        numeric = all(integers[1:] or integers)
        if numeric and delimiter == "\t" and self.role in names.LINKS:
            delimiter = SPACES
        rows = [split_line(line, delimiter) for line in data]
        remarks = any(re.match(_SPACED_COMMENT, line) for line in lines[: lines.index(data[0])])
        bare_list = not numeric and (delimiter == SPACES or (remarks and delimiter == "\t"))
        declared = self.options["no_header"] or self.format in ("edgelist", "adjacency")
        if self._by_row:  # no ids tell a header from data
            bare_list, integers[0] = False, all(map(_is_number, rows[0]))
        if not (integers[0] or bare_list or declared):
            # A header of unknown names, or data. The message about columns asks which.
            first = next((i for i, row in enumerate(rows) if len(row) > 1), 0)
            preamble = tuple(lines[: lines.index(data[first]) + 1])
            return Dialect(delimiter, _named(rows[first]), preamble)
        _, ends = names.ROLES[self.role]
        dialect = Dialect(delimiter, ends, comment=_ANY_COMMENT if numeric else _SPACED_COMMENT)
        width, usual = Counter(map(len, rows)).most_common(1)[0]
        is_count = partial(operator.eq if len(lines) < HEAD_LINES else operator.lt, len(rows) - 1)
        if why := first_row_is(rows, self.role, self.options, is_count):
            dialect = replace(
                dialect, preamble=tuple(lines[: lines.index(data[0]) + 1]), first_row=why
            )
            width, usual = len((rows := rows[1:])[0]), len(rows)
        if self._by_row:
            columns = ("value",) if width == 1 else (f"column{i + 1}" for i in range(width))
            return replace(dialect, columns=tuple(columns))
        if self.role in names.LINKS and not self._is_settled(dialect):
            self._refuse_matrix(rows)
        if self._is_adjacency(rows, width, usual, delimiter):
            return replace(dialect, adjacency=True)
        numbered = tuple(f"column{i + 1}" for i in range(width))
        if self._flags_name(numbered) or (width != 2 and self.role == "attributes"):
            return replace(dialect, columns=numbered)
        return replace(dialect, columns=ends[: max(width, 2)] + numbered[len(ends) :])

    def _flags_name(self, columns: tuple[str, ...]) -> bool:
        options = self.options
        first = {"attributes": options["id_column"], "events": options["alarm_column"]}
        return first.get(self.role, options["src_column"]) in columns

    def _is_adjacency(self, rows: list[list[str]], width: int, usual: int, delimiter: str) -> bool:
        if self.format is not None or (self.role in names.LINKS and self.options["src_column"]):
            return self.format == "adjacency"
        once_each = len({row[0] for row in rows}) == len(rows)
        if not once_each or (width == 2 and usual == len(rows)):
            return False
        ragged = usual <= 0.75 * len(rows) and len(rows) - usual > 1
        if self.role in names.LINKS and ragged:
            return True
        if self.role in names.LINKS and width > 2:
            plain = "edgelist" if delimiter == SPACES else "csv"
            raise InputError(
                f"{self.file} has {width} fields a line: an edge with extra columns, or a vertex "
                f"and its neighbours? Pass {flag('edges_format', word=plain)} or "
                f"{flag('edges_format', word='adjacency')}"
            )
        return False


def _is_matrix(rows: Sequence[Sequence[str]]) -> bool:
    if len(rows) < 3 or len({len(row) for row in rows}) > 1 or len(rows[0]) < 3:
        return False
    labels = len(rows[0]) - len(rows)
    diagonal = (row[labels + i] for i, row in enumerate(rows))
    hollow = labels in (0, 1) and all(_BIT.fullmatch(c) and c[0] == "0" for c in diagonal)
    return hollow or all(_BIT.fullmatch(cell) for row in rows for cell in row[1:])


def first_row_is(
    rows: Sequence[Sequence[str]],
    role: str,
    options: ReadingOptions,
    is_count: Callable[[int], bool],
    known: Set[str] = frozenset(),
) -> str | None:
    """What a first row without usual names is, if the other rows show that it is not one of them.

    `is_count` tells whether a number may be that of the other rows. The question is asked when a
    file is opened, and for edges again once some of their ends are `known` to be ids.
    """
    first, *rest = rows
    if options["no_header"] or not rest:
        return None
    is_list = declared_format(options, role) == "adjacency"
    if known:
        met = {*known, *(cell for row in rest for cell in row[:2])}
        strange = [cell for cell in first[:2] if cell not in met]
        in_words = all(cell in strange and cell and not cell.isdigit() for cell in first[:2])
        are_edges = all(not known.isdisjoint(row[:2]) for row in rest)
        if strange and are_edges and (in_words or _is_numbering(first[:2])):
            return _HEADER
        return _COUNTS if any(is_count(int(cell)) for cell in strange if cell.isdecimal()) else None
    if is_list and _heads_lists(first, rest, role):
        return _HEADER
    if len(rest) < 2 or len({*map(len, rest)}) > 1 or not all(map(str.isdecimal, first)):
        return None
    if len(first) != len(rest[0]):
        counts = len(first) == 1 or is_count(max(map(int, first)))
        return _COUNTS if counts and not is_list else None
    in_words = any(not any(map(_is_number, column)) for column in zip(*rest, strict=True))
    wide = len(first) > 2 and role == "attributes"
    return _HEADER if _is_numbering(first) and (in_words or wide) else None


def note_first_row(label: str, what: str) -> None:
    decide(f"the first row of {label} is taken for {what}", f"{flag('no_header', True)} keeps it")


def _heads_lists(first: Sequence[str], rest: list[Sequence[str]], role: str) -> bool:
    """Words above numbers; or `id`, or numbered names, which no other row has."""
    own, others = {*first} - {""}, {cell for row in rest for cell in row} - {""}
    in_words = all(_INTEGER.fullmatch(row[0]) for row in rest) and not any(map(_is_number, own))
    numbered = len(names.numbered_alike(first[-1], first)) == len(first) - 1 > 1
    is_named = (numbered and role in names.LINKS) or names.usual(first[:1], names.IDS)
    return in_words or (own.isdisjoint(others) and bool(is_named))


def _is_numbering(row: Sequence[str]) -> bool:
    """As pandas names the columns that have no names."""
    return [*row] == [*map(str, range(len(row)))]


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(NUMBER, cell)) or cell in ("", *PLACEHOLDERS)


def _has_row_names(dialect: Dialect, body: list[str], rows: Sequence[Sequence[str]]) -> bool:
    """R gives them no place in the header, and quotes both."""
    quoted = all(line.startswith('"') for line in [*dialect.preamble[-1:], *body])
    return bool(dialect.preamble) and quoted and {*map(len, rows)} == {len(dialect.columns) + 1}


def _named(header: list[str]) -> tuple[str, ...]:
    """As pandas does: a second `id` is `id.1`."""
    taken: dict[str, None] = {}
    copies: Counter[str] = Counter()
    for place, name in enumerate(header):
        free = name = name or f"Unnamed: {place}"
        while free in taken:
            copies[name] += 1
            free = f"{name}.{copies[name]}"
        taken[free] = None
    return tuple(taken)
