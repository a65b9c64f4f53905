"""Step four of reading: each link, vertex and alarm has one version.

A column's name says what it may mark, and a sample of whole ids or links says whether it does.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import compress, pairwise

import pyarrow as pa

from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs import names
from cspm_spark.inputs.casts import FALSE, MISSING, TRUE, read_number
from cspm_spark.inputs.decisions import FEW, ambiguity, as_is, decide, is_notable
from cspm_spark.inputs.names import Shape, is_called
from cspm_spark.inputs.samples import InputTable, RowChoice, sample_rows

# Of names, without case or punctuation.
_WHEN = "(at|on|date|flag|ind|ts|time|timestamp)?"
_DELETED = f".*(deleted|tombstone){_WHEN}|(is)?del(ete)?(flag|ind)?"
_ENDED = (
    f".*(valid|effective|eff)(to|until|end){_WHEN}|(row|fivetran)?end(date|edat)?|(date)?until|todate"
    f"|(is)?(removed|expir(ed|y)|cancell?ed|revoked|blocked|unfollowed|unfriended|archived){_WHEN}"
)
_CURRENT = f"(is|fivetran|row)?(current|latest|active|live|valid|accepted|confirmed|enabled){_WHEN}"
_VALIDITY = f".*(valid|effective|eff)(from|start){_WHEN}|startdate|fivetranstart|dbt.*|scd.*"
_STATE = ".*(status|state|type|kind)|action|event|relation(ship)?|sign|sentiment|polarity|severity"
_OPERATION = ".*op(type|code)?|.*operation|.*changetype|.*action"
# Of cells.
_NO, _YES = (f"(?i:{'|'.join(words)})(\\.0+)?" for words in (FALSE, TRUE))
_OPEN = rf"{MISSING}|{_NO}|1970-01-01|(2[1-9]|[3-9]\d)\d\d-\d\d-.*"
_ZERO = rf"{_NO}|-?0*[.,]?0+"
_TAKEN_BACK = r"(?i:-?d|-u|del(eted?)?|removed?|un(follow|friend|link)(ed)?|update_preimage)"
_NO_LINK = (
    r"(?i:pending|requested|rejected|declined|cancell?ed|inactive|expired|ended|block(ed|s)?"
    r"|deleted?|removed?|un(follow|friend)(ed)?|-|neg(ative)?|enemy|foe|dislikes?|distrust)"
)
_NO_ALARM = r"(?i:resolved?|clear(ed)?|ok|closed|recover(ed|y)|ended|ceased?|ack(nowledged)?)"


class RowSelector:
    """Chooses the rows of one table. `beside` are the columns of the other role's tables."""

    def __init__(self, table: InputTable, beside: Collection[str] = ()) -> None:
        self.table, self.beside, self._rows = table, beside, dict[str, list[str]]()
        self.source, self.role, self.options = table.source, table.role, table.options

    def _look(self, keys: Sequence[str], columns: Iterable[str]) -> list[str]:
        """Those of the columns that are sampled."""
        plain = {*self.source.plain_columns()} - {*self.table.left_out}
        columns = [name for name in dict.fromkeys(columns) if name in plain and name not in keys]
        if self.role in self.options["as_is"] or not (columns and {*keys} <= plain):
            return []
        self._rows = sample_rows(
            self.source.peek([*keys, *columns], self.table.spark), keys, columns
        )
        return columns

    def _chosen(self, choice: RowChoice) -> list[bool]:
        return [*choice.of(pa.array(self._rows[choice.column], pa.string())).to_pylist()]

    def _keys(self, columns: Iterable[str]) -> list[tuple[str, ...]]:
        return [*zip(*(self._rows[name] for name in columns), strict=True)]

    def _take(self, choice: RowChoice, reading: str) -> None:
        self.table.choose(choice)
        kept = self._chosen(choice)
        self._rows = {name: [*compress(cells, kept)] for name, cells in self._rows.items()}
        decide(f"in {self.source.label}, {reading}", f"{as_is(self.role)} takes every row")

    def _doubt(self, cause: str, *readings: str) -> InputError:
        every = f"If every row counts, pass {as_is(self.role)}"
        return ambiguity(f"in {self.source.label}, {cause}", *readings, every)

    def _where(self, column: str, cells: Collection[str]) -> str:
        """The flag that chooses these cells, for both tables if both have the column."""
        quoted = ", ".join("'" + cell.replace("'", "''") + "'" for cell in sorted(cells) if cell)
        test = "is null" if not quoted else f"in ({quoted})" if len(cells) > 1 else f"= {quoted}"
        roles = ("edges", "attributes") if names.named([*self.beside], column) else (self.role,)
        return " ".join(where(role, column, test) for role in roles)

    def _latest(self, column: str) -> str:
        last = max(self._rows[column], key=lambda cell: (cell.isdigit() and int(cell), cell))
        return self._where(column, [last])

    def _marks_a_copy(self, name: str) -> bool:
        return name in self.source.incidental or is_called(name, names.TIMES)

    def _drop_deleted(self, keys: Sequence[str], columns: list[str]) -> None:
        for name in (name for name in columns if is_called(name, _DELETED)):
            live = RowChoice(name, _OPEN, True)
            if not all(
                re.fullmatch(rf"{_OPEN}|{_YES}|.*\d{{4}}.*", c) for c in {*self._rows[name]}
            ):
                continue
            rows, kept = self._keys(keys), self._chosen(live)
            gone = {key for key, is_kept in zip(rows, kept, strict=True) if not is_kept}
            if 2 * len(gone.intersection(compress(rows, kept))) > len(gone) > 1:
                raise self._change_log(name, kept)
            if any(kept):
                self.table.leave_out([name])
                self._take(live, f"the rows that {name!r} marks as deleted are left out")

    def _change_log(self, name: str, kept: list[bool]) -> InputError:
        return self._doubt(
            f"{name!r} marks rows as deletions of other rows, as in a change log",
            "Export the table as it stands at the end of the log",
            f"To take all that was ever added, pass {self._standing(name, kept)}",
        )

    def _standing(self, name: str, kept: list[bool]) -> str:
        return self._where(name, {*compress(self._rows[name], kept)})

    def _refuse_copies(self, name: str, keys: Sequence[object], rows: Sequence[object]) -> None:
        """Many keys of one part recur in the next. If all the rows do, that changes nothing."""
        parts = defaultdict(set)
        for part, key in zip(self._rows[name], keys, strict=True):
            parts[part].add(key)
        steps = [*pairwise(parts[part] for part in sorted(parts))]
        again, earlier = sum(len(a & b) for a, b in steps), sum(len(a) for a, _ in steps)
        are_alike = len({*zip(self._rows[name], rows, strict=True)}) == len(parts) * len({*rows})
        if again >= max(earlier / 3, FEW) and not are_alike:
            raise self._doubt(
                f"many rows recur for each {name!r}, as in copies of one table",
                f"Choose one copy, as with {self._latest(name)}",
            )

    def of_edges(self, ends: Sequence[str], used: Collection[str | None]) -> None:
        """The `used` columns are those of types and weights."""
        free = (c for c in self.source.schema if c.name not in (*used, *self.source.constant))
        texts = {c.name for c in self.source.schema if c.type == pa.string()} - self.source.untyped
        marks = (c.name for c in free if c.name not in texts or _may_mark(c.name))
        columns = self._look(ends, marks)
        self._drop_deleted(ends, columns)
        for name in columns:
            for called, pattern, keep in (
                (_OPERATION, _TAKEN_BACK, False),
                (_ENDED, _OPEN, True),
                (_CURRENT, _NO, False),
                (_STATE, _NO_LINK, False),
            ):
                kept = (
                    self._chosen(RowChoice(name, pattern, keep)) if is_called(name, called) else []
                )
                if 10 * sum(kept) > len(kept) and is_notable(len(kept) - sum(kept), len(kept)):
                    if called == _OPERATION:
                        raise self._change_log(name, kept)
                    raise self._doubt(
                        f"{name!r} marks some rows as links that have ended or never held",
                        f"To leave those out, pass {self._standing(name, kept)}",
                        f"To tell them apart, pass {flag('edge_type_column', name)}",
                    )
        if not self.options["weight_column"]:
            self._of_amounts(columns)
        for name in filter(self._marks_a_copy, columns):
            self._refuse_copies(name, links := self._keys(ends), links)

    def _of_amounts(self, columns: list[str]) -> None:
        zeros = []
        for name in columns:
            signs = Counter[int]()
            for cell, n in (cells := Counter(self._rows[name])).items():
                number = float((read_number(cell, ".") or read_number(cell, ",") or ["nan"])[0])
                is_zero, is_one = (re.fullmatch(pattern, cell) for pattern in (_ZERO, _YES))
                signs[0 if is_zero else 1 if is_one or number > 0 else -1 if number < 0 else 2] += n
            is_graded = names.GRADES.search(name) or {*cells} <= {"-1", "0", "1", "+1", ""}
            is_amount, is_typed = names.AMOUNTS.search(name), self.options["edge_type_column"]
            if (
                (is_amount or is_graded)
                and not is_typed
                and is_notable(min(signs[1], signs[-1]), signs.total())
            ):
                raise self._doubt(
                    f"{name!r} has both signs, and the negative rows would be links like any other",
                    f"To leave them out, pass {where('edges', name, '> 0')}",
                    f"To tell the signs apart, give a column of them as {flag('edge_type_column')}",
                )
            is_mostly_zero = names.GRADES.search(name) and 2 * signs[0] > signs.total()
            if (is_amount or is_mostly_zero) and signs[1]:
                zeros.append((name, signs[0], signs.total()))
        for name, n, rows in zeros:
            if zeros[1:] and is_notable(n, rows):
                raise self._doubt(
                    f"{listed(name for name, *_ in zeros)} are amounts, and {name!r} is often zero",
                    f"If only its other rows are links, pass {where('edges', name, '> 0')}",
                )
            if n and not zeros[1:]:
                self._take(
                    RowChoice(name, _ZERO, False), f"a row whose {name!r} is zero is no link"
                )

    def of_attributes(self, shape: Shape, groups: Sequence[str]) -> None:
        keys, books = [shape.id, *groups], f"{_DELETED}|{_ENDED}|{_CURRENT}"
        marks = [
            name
            for name in self.source.schema.names
            if self._marks_a_copy(name) or is_called(name, books) or name in self.beside
            if name not in (*keys, shape.attribute, *self.source.constant)
            if shape.kind == "wide" or name not in shape.values
        ]
        if not (marks or shape.values[1:]):
            return
        if not (columns := self._look(keys, [*shape.columns, *marks])):
            return
        self._drop_deleted(keys, columns)
        own = [*keys, *(name for name in shape.columns[1:] if name in columns)]
        cell = own if shape.kind == "long" else own[: len(keys) + (shape.kind == "triples")]
        for name in (name for name in columns if name in marks):
            self._choose_current(name, cell)
        if shape.kind == "wide":
            return self._of_wide(keys, columns, shape)
        for name in (name for name in columns if name in marks and self._marks_a_copy(name)):
            cells = [(*key[:-1], key[-1].partition("=")[0]) for key in self._keys(cell)]
            self._refuse_copies(name, cells, self._keys(own))

    def _choose_current(self, name: str, keys: Sequence[str]) -> None:
        """Some ids have several rows, and one of those is marked."""
        choice = RowChoice(name, _OPEN if is_called(name, _ENDED) else _YES, True)
        if not is_called(name, f"{_ENDED}|{_CURRENT}"):
            return
        rows = self._keys(keys)
        current = [*compress(rows, self._chosen(choice))]
        ids = len({*rows})
        if len(rows) > ids >= len(current) == len({*current}) > ids / 2:
            if re.search(r"\d{4}", self.options["edges_where"] or ""):
                raise self._doubt(
                    f"ids have several rows, of which {name!r} marks the current one, but the "
                    "edges are those of a chosen time",
                    f"Choose the rows of that time with {flag('attributes_where')}",
                )
            books = [other for other in self.source.schema.names if is_called(other, _VALIDITY)]
            self.table.leave_out([name, *books])
            self._take(choice, f"only the row that {name!r} marks as current counts for each id")

    def _of_wide(self, keys: Sequence[str], columns: list[str], shape: Shape) -> None:
        ids = self._keys(keys)
        if len({*ids}) == len(ids):
            return
        more = {name: len({*self._keys([*keys, name])}) - len({*ids}) for name in columns}
        differ = [name for name in columns if is_notable(more[name], len({*ids}))]
        copies = [name for name in differ if self._marks_a_copy(name)]
        groups = [name for name in differ if name in self.beside and name not in copies]
        values = [name for name in differ if name not in copies and name in shape.values]
        # Tags and their genres are one list, since the one follows from the other.
        lists = len({*self._keys(values)})
        is_one_list = any(lists == len({*self._rows[name]}) < len(ids) / 2 for name in values)
        rows = len({*self._keys([*keys, *columns])})
        are_repeated = 10 * (len(ids) - rows) > len({*ids})  # as the unchanged rows of copies are
        if values and (copies or groups or are_repeated or (values[1:] and not is_one_list)):
            apart = [name for name in differ if len({*ids}) + more[name] == rows and differ[1:]]
            tellers = sorted(copies or groups or apart, key=lambda name: len({*self._rows[name]}))
            raise self._doubt(
                f"ids have several rows, which differ in {listed(differ, 5)}",
                "If they are versions, give only one"
                + "".join(f", as with {self._latest(name)}" for name in tellers[:1]),
                f"If the ids restart in each group, pass {flag('ids_within', *tellers[:1])}",
            )
        if copies and {*shape.values} - {*copies}:
            self.table.leave_out(copies)
            reading = f"the rows of an id differ only in {listed(copies)}, which is left out"
            decide(f"in {self.source.label}, {reading}", f"{as_is(self.role)} keeps it")
        elif several := [name for name in shape.values if more.get(name)]:
            reading = f"an id with several rows holds all its values of {listed(several, 5)}"
            decide(f"in {self.source.label}, {reading}", f"{flag('attributes_where')} chooses rows")

    def of_events(self, keys: Sequence[str], has_ends: bool) -> None:
        """A row that clears an alarm follows one that raised it. A status that each alarm has in
        the end, in its only row, does not."""
        named = (name for name in self.source.schema.names if is_called(name, _STATE))
        for name in self._look(keys, named):
            choice, rows = RowChoice(name, _NO_ALARM, False), self._keys(keys)
            raised = Counter(compress(rows, kept := self._chosen(choice)))
            cells = (
                cell for cell, is_kept in zip(self._rows[name], kept, strict=True) if not is_kept
            )
            word, cleared = next(iter(Counter(sorted(cells)).most_common(1)), ("", 0))
            paired = raised & Counter(compress(rows, (cell == word for cell in self._rows[name])))
            if paired.total() >= max(0.9 * cleared, 0.8 * raised.total(), 1):
                self._take(choice, f"a row whose {name!r} is {word!r} or the like raises no alarm")
            elif (
                not has_ends and cleared < 1.25 * raised.total() and is_notable(cleared, len(rows))
            ):
                raise self._doubt(
                    f"some rows have the {name!r} {word!r}",
                    f"If those only end an earlier alarm, pass {self._standing(name, kept)}",
                )


def _may_mark(name: str) -> bool:
    named = f"{_DELETED}|{_ENDED}|{_CURRENT}|{_STATE}|{_OPERATION}|{names.TIMES}"
    return is_called(name, named) or names.describes_a_link(name)


def where(role: str, column: str, test: str) -> str:
    name = column if re.fullmatch(r"\w+", column) else f"`{column}`"
    return flag(f"{role}_where", f"{name} {test}")
