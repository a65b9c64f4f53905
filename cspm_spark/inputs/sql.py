"""From the SQL that a user writes to conditions. Import it only if there is any."""

from decimal import Decimal
from itertools import pairwise
from typing import ClassVar

from sqlglot import Dialect, TokenType, exp, tokens
from sqlglot.errors import SqlglotError

from cspm_spark.errors import InputError
from cspm_spark.inputs.conditions import Condition, Literal

_SIGNS = {exp.EQ: "in", exp.NEQ: "not in", exp.LT: "<", exp.LTE: "<=", exp.GT: ">", exp.GTE: ">="}


class _Conditions(Dialect):
    IDENTIFIERS_CAN_START_WITH_DIGIT = True

    class Tokenizer(tokens.Tokenizer):
        IDENTIFIERS: ClassVar = ['"', "`"]
        COMMANDS: ClassVar = set()


def parse_conditions(text: str, flag: str) -> list[Condition]:
    dialect, conditions, rest = _Conditions(), [], text
    try:
        words = dialect.tokenize(text)
        ands = [n for n, word in enumerate(words) if word.token_type == TokenType.AND]
        for before, stop in pairwise([-1, *ands, len(words)]):
            column, *others = words[before + 1 : stop]
            rest, name = text[column.start :], text[column.start : column.end + 1]
            column.token_type = TokenType.IDENTIFIER  # be it called `from` or `end`
            (tree,) = dialect.parser().parse([column, *others], text)
            conditions.append(Condition(name.strip('`"'), *_test(tree), flag))
    except (SqlglotError, ValueError, ArithmeticError, RecursionError):
        raise InputError(
            f"{flag} is not understood at {rest.strip()[:60]!r}. Write tests such as "
            "day = '2026-03-01', weight >= 2, kind in ('a', 'b') or note is not null, "
            "joined by `and`"
        ) from None
    return conditions


def _test(tree: object) -> tuple[str, tuple[Literal, ...]]:
    negated = "not " if isinstance(tree, exp.Not) else ""
    match tree.this if isinstance(tree, exp.Not) else tree:
        case exp.Is(this=exp.Column(table=""), expression=exp.Null()) as test:
            return f"is {'not ' if negated or test.args.get('negate') else ''}null", ()
        case exp.In(this=exp.Column(table=""), expressions=items):
            if len({*map(type, literals := tuple(map(_literal, items)))}) == 1:
                return f"{negated}in", literals
        case exp.Binary(this=exp.Column(table="")) as test if type(test) in _SIGNS and not negated:
            return _SIGNS[type(test)], (_literal(test.expression),)
    raise ValueError


def _literal(node: object) -> Literal:
    match node:
        case exp.Cast(this=exp.Literal(is_string=True)) if node.is_type("date", "timestamp"):
            return node.this.name  # type: ignore[no-any-return]
        case exp.Neg(this=exp.Literal(is_string=False)):
            return Decimal(f"-{node.this.name}")
        case exp.Literal():
            return node.name if node.is_string else Decimal(node.name)
        case exp.Boolean():
            return bool(node.this)
    raise ValueError
