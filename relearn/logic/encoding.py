"""Logic as JSON values, for model files and manifests. Decoding checks every shape."""

from __future__ import annotations

import datetime
from typing import Any

from relearn.errors import RelearnError
from relearn.logic.clauses import (
    AGGREGATES,
    COMPARISONS,
    Aggregate,
    AggregateTest,
    AnnotatedClause,
    Clause,
    Literal,
)
from relearn.logic.terms import Expr, Var

_TERMS = (Var, Expr, str, int, float, datetime.date)


def encode(item: Any) -> Any:
    """A term, condition or clause, or a sequence of them, as JSON values."""
    match item:
        case Var():
            return {"var": item.name}
        case Expr(op, args):
            return {"op": op, "args": encode(args)}
        case Literal(predicate, args, negated):
            sign = {"negated": True} if negated else {}
            return {"predicate": predicate, "args": encode(args), **sign}
        case AggregateTest(Aggregate(function, body, value, part), comparison, bound):
            inside = {"body": encode(body), "value": encode(value), "part": encode(part)}
            return {"aggregate": function, **inside, "comparison": comparison, "bound": bound}
        case Clause(head, body):
            return {"head": encode(head), "body": encode(body)}
        case AnnotatedClause(heads, probabilities, body, fixed):
            annotated = {"heads": encode(heads), "probabilities": list(probabilities)}
            return {**annotated, "body": encode(body), "fixed": fixed}
        case datetime.datetime():
            return {"timestamp": item.isoformat()}
        case datetime.date():
            return {"date": item.isoformat()}
        case tuple() | list():
            return [encode(member) for member in item]
    return item


def decode(data: Any) -> Any:
    """The inverse of `encode`; sequences come back as tuples."""
    match data:
        case None | str() | int() | float():
            return data
        case list():
            return tuple(decode(member) for member in data)
        case {"var": str(name)} if name:
            return Var(name)
        case {"op": str(op), "args": list(args)}:
            return Expr(op, _all(args, _TERMS))
        case {"predicate": str(predicate), "args": list(args)}:
            return Literal(predicate, _all(args, _TERMS), bool(data.get("negated")))
        case {"aggregate": str(function), "comparison": str(comparison), "bound": int() | float()}:
            if function in AGGREGATES and comparison in COMPARISONS:
                (value,) = _all([data.get("value")], (*_TERMS, type(None)))
                body, part = _all(data.get("body"), Literal), _all(data.get("part"), Literal)
                aggregate = Aggregate(function, body, value, part)
                return AggregateTest(aggregate, comparison, data["bound"])
        case {"head": head, "body": body}:
            return Clause(_all([head], Literal)[0], _all(body, (Literal, AggregateTest)))
        case {"heads": list(heads), "probabilities": list(chances)} if len(heads) == len(chances):
            probabilities = tuple(map(float, _all(chances, (int, float))))
            body, fixed = _all(data.get("body"), Literal), bool(data.get("fixed"))
            return AnnotatedClause(_all(heads, Literal), probabilities, body, fixed)
        case {"date": str(text)} | {"timestamp": str(text)}:
            try:
                return (datetime.date if "date" in data else datetime.datetime).fromisoformat(text)
            except ValueError:
                pass
    raise _malformed(data)


def _all(data: Any, types: type | tuple[type, ...]) -> tuple[Any, ...]:
    members = decode(data) if isinstance(data, list) else None
    if members is None or not all(isinstance(member, types) for member in members):
        raise _malformed(data)
    return tuple(members)


def _malformed(data: Any) -> RelearnError:
    return RelearnError(f"{str(data)[:80]} is not a well-formed part of a rule.")
