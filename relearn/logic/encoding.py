"""Logic as JSON values, for model files and manifests. Decoding checks every shape."""

from __future__ import annotations

import datetime
import math
from typing import Any

from relearn.errors import RelearnError
from relearn.logic.clauses import (
    AGGREGATE_TESTS,
    Aggregate,
    AggregateTest,
    AnnotatedClause,
    Clause,
    Literal,
    Versus,
    Window,
)
from relearn.logic.kinds import kind_of
from relearn.logic.kinds.contrasts import CONTRASTS
from relearn.logic.terms import Expr, Var

_TERMS = (Var, Expr, str, int, float, datetime.date)
_WINDOW_FIELDS: dict[str, Any] = {"time": Var, "last": int, "first": int, "until": Literal}
_WINDOW_FIELDS |= dict.fromkeys(("span", "gap", "half_life", "per"), (int, float))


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
        case AggregateTest(aggregate, comparison, bound):
            return {**_encode_aggregate(aggregate), "comparison": comparison, "bound": bound}
        case Aggregate():
            return _encode_aggregate(item)
        case Clause(head, body):
            return {"head": encode(head), "body": encode(body)}
        case AnnotatedClause(heads, probabilities, body, fixed):
            annotated = {"heads": encode(heads), "probabilities": list(probabilities)}
            shared = {"single_choice": True} if item.single_choice else {}
            return {**annotated, "body": encode(body), "fixed": fixed, **shared}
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
        case {"aggregate": _}:
            return _decode_test(data) if "comparison" in data else _decode_aggregate(data)
        case {"head": head, "body": body}:
            return Clause(_all([head], Literal)[0], _all(body, (Literal, AggregateTest)))
        case {"heads": list(heads), "probabilities": list(chances)} if len(heads) == len(chances):
            probabilities = tuple(map(float, _all(chances, (int, float))))
            body, fixed = _all(data.get("body"), Literal), bool(data.get("fixed"))
            atoms, is_single = _all(heads, Literal), bool(data.get("single_choice"))
            return AnnotatedClause(atoms, probabilities, body, fixed, single_choice=is_single)
        case {"date": str(text)} | {"timestamp": str(text)}:
            try:
                return (datetime.date if "date" in data else datetime.datetime).fromisoformat(text)
            except ValueError:
                pass
    raise _malformed(data)


def _encode_aggregate(aggregate: Aggregate) -> dict[str, Any]:
    function, body, value, part, window, versus, categories = aggregate
    data = {"aggregate": function, "body": encode(body), "value": encode(value)}
    data["part"] = encode(part)
    if categories:
        data["categories"] = encode(categories)
    if window:
        data["window"] = {name: encode(item) for name, item in window._asdict().items() if item}
    if versus:
        data["versus"] = _encode_versus(versus)
    return data


def _encode_versus(versus: Versus) -> dict[str, Any]:
    then = {"then": _encode_versus(versus.then)} if versus.then else {}
    return {"contrast": versus.contrast, **_encode_aggregate(versus.other), **then}


def _decode_versus(data: Any) -> Versus | None:
    if data is None:
        return None
    if not isinstance(data, dict) or str(data.get("contrast")) not in CONTRASTS:
        raise _malformed(data)
    return Versus(data["contrast"], _decode_aggregate(data), _decode_versus(data.get("then")))


def _decode_test(data: dict[str, Any]) -> AggregateTest:
    match data:
        case {"comparison": str(test), "bound": int() | float()} if test in AGGREGATE_TESTS:
            return AggregateTest(_decode_aggregate(data), test, data["bound"])
    raise _malformed(data)


def _decode_aggregate(data: dict[str, Any]) -> Aggregate:
    if not isinstance(data.get("aggregate"), str):
        raise _malformed(data)
    (value,) = _all([data.get("value")], (*_TERMS, type(None)))
    body, part = _all(data.get("body"), Literal), _all(data.get("part"), Literal)
    window = _decode_window(data["window"]) if "window" in data else None
    versus = _decode_versus(data.get("versus"))
    categories = _all(data.get("categories", []), (str, int, float, datetime.date))
    aggregate = Aggregate(data["aggregate"], body, value, part, window, versus, categories)
    kind_of(aggregate)  # Refuses a name that it does not know.
    return aggregate


def _decode_window(data: Any) -> Window:
    if not isinstance(data, dict) or "time" not in data:
        raise _malformed(data)
    fields = {name: decode(item) for name, item in data.items()}
    for name, item in fields.items():
        is_expected = isinstance(item, _WINDOW_FIELDS.get(name, ()))
        if not is_expected or (isinstance(item, int | float) and not 0 < item < math.inf):
            raise _malformed(data)
    return Window(**fields)


def _all(data: Any, types: type | tuple[type, ...]) -> tuple[Any, ...]:
    members = decode(data) if isinstance(data, list) else None
    if members is None or not all(isinstance(member, types) for member in members):
        raise _malformed(data)
    return tuple(members)


def _malformed(data: Any) -> RelearnError:
    return RelearnError(f"{str(data)[:80]} is not a well-formed part of a rule.")
