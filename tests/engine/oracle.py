"""Random small databases, and the slow, obvious way to count on them."""

import datetime
import itertools
import operator

import numpy as np
import pyarrow as pa

from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.catalog.schema import Catalog
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Literal
from relearn.logic.modes import Bias
from relearn.logic.terms import MOMENT, Expr, Var
from relearn.task.spec import Target, TaskSpec
from relearn.task.task import Examples, Task

A, B = Var("A"), Var("B")
DAYS = [datetime.date(2020, 1, day) for day in (1, 5, 9, 20)]
VALUES = {
    "id": [0, 1, 2, 3],
    "tag": ["x", "y", "O'Brien'); --"],
    "amount": [-1.5, 0.0, 0.1, 2.0, 7.25],
    "day": DAYS,
    "event": [],
}
DATA_TYPES = {"id": "integer", "tag": "text", "amount": "real", "day": "date"}
ARROW = {"id": pa.int64(), "tag": pa.string(), "amount": pa.float64(), "day": pa.date32()}
POOLS = {
    "id": [A, B, Var("C"), Var("D")],
    "tag": [Var("T"), Var("U")],
    "amount": [Var("N"), Var("M")],
    "day": [Var("W"), Var("X")],
    "event": [Var("E"), Var("F")],
}
TESTS = {
    "=": operator.eq,
    "\\=": operator.ne,
    "<": operator.lt,
    "=<": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def argument(column, type_name):
    return Argument((column,), (DATA_TYPES[type_name],), type_name)


class World:
    """A random database, as tables in a backend and as Python facts, with a task on it.

    With `worlds` it is a source of relations in worlds and a link target. Without, it has a
    keyed table `Order`, a keyless `é"vent` table and a column target, cut off in time if `timed`.
    """

    def __init__(self, rng, backend, worlds=False, timed=False):
        self.rng, self.backend, self.timed = rng, backend, timed
        self.worlds = ["w1", "w2"] if worlds else [None]
        self.facts = {}
        self.predicates = []
        relations = {"edge": "id id", "likes": "id tag", "paid": "id id amount", "vip": "id"}
        for name, types in relations.items():
            self._relation(name, types.split(), worlds and name != "likes")
        if worlds:
            self._link_task()
        else:
            self._column_task()

    def _value(self, type_name):
        return None if self.rng.random() < 0.12 else self.rng.choice(VALUES[type_name])

    def _table(self, types, rows):
        arrays = {
            name: pa.array([row[name] for row in rows], ARROW[type_name])
            for name, type_name in types.items()
        }
        return self.backend.work_table(pa.table(arrays))

    def _relation(self, name, types, has_world):
        columns = {f"c {i}": type_name for i, type_name in enumerate(types)}
        rows = [
            {column: self._value(t) for column, t in columns.items()}
            | {"world": self.rng.choice(self.worlds) if has_world else None}
            for _ in range(self.rng.choice([0, 5, 12, 12, 20]))
        ]
        table = self._table(columns | {"world": "tag"}, rows)
        arguments = tuple(argument(column, t) for column, t in columns.items())
        world = "world" if has_world else None
        self.predicates.append(Predicate(name, table, arguments, world=world, has_repeats=True))
        facts = {(row["world"], None, tuple(row[c] for c in columns)) for row in rows}
        self.facts[name] = list(facts)

    def _entity(self, name, key, types, rows):
        table = self._table(types, rows)
        row_argument = argument(key, "id") if key else Argument((), (), "event")
        dated = "day" if self.timed else None
        ids = [row[key] if key else f"row{i}" for i, row in enumerate(rows)]
        stamps = [(row["day"],) if dated else None for row in rows]
        self.predicates.append(Predicate(name, table, (row_argument,), "row", dated_by=dated))
        self.facts[name] = [(None, s, (i,)) for i, s in zip(ids, stamps, strict=True)]
        for column, type_name in types.items():
            if column != key:
                arguments = (row_argument, argument(column, type_name))
                predicate = Predicate(f"{name}_{column}", table, arguments, "column", None, dated)
                self.predicates.append(predicate)
                self.facts[predicate.name] = [
                    (None, stamp, (i, row[column]))
                    for i, stamp, row in zip(ids, stamps, rows, strict=True)
                    if row[column] is not None
                ]

    def _column_task(self):
        types = {"Select": "id", "parent": "id", "tag": "tag", "amount": "amount", "day": "day"}
        orders = [{c: self._value(t) for c, t in types.items()} | {"Select": i} for i in range(3)]
        self._entity("order", "Select", types, orders)
        del types["Select"]
        events = [{c: self._value(t) for c, t in types.items()} for _ in range(7)]
        self._entity("event", None, types, events + events[:2])
        moment = next(p for p in self.predicates if p.name == "order_day") if self.timed else None
        self.head = Literal("target", (A,))
        universe = (Literal("order", (A,)),)
        target = Target("t", self.head, (argument("Select", "id"),), universe, moment=moment)
        self.examples = [(None, row["day"], (row["Select"],)) for row in orders]
        moments = pa.array([row["day"] for row in orders], pa.date32()) if self.timed else None
        self._task(target, Examples(pa.table({"Select": [0, 1, 2]}), moments))

    def _link_task(self):
        pairs = itertools.product(self.worlds, VALUES["id"], VALUES["id"])
        keys = [key for key in pairs if self.rng.random() < 0.7]
        table = pa.table(dict(zip(("world", "a", "b"), zip(*keys, strict=True), strict=True)))
        arguments = (argument("a", "id"), argument("b", "id"))
        listed = Predicate("listed", self.backend.work_table(table), arguments, world="world")
        self.head = Literal("target", (A, B))
        target = Target("t", self.head, arguments, (Literal("listed", (A, B)),), world="world")
        self.examples = [(world, None, (a, b)) for world, a, b in keys]
        self._task(target, Examples(table), [listed])

    def _task(self, target, examples, others=()):
        vocabulary = Vocabulary([*self.predicates, *others])
        self.catalog = Catalog(self.backend, (), vocabulary)
        size = len(examples)
        arrays = np.arange(size), np.zeros(size), np.ones(size)
        self.task = Task(
            self.catalog, TaskSpec(), target, vocabulary, (), Bias(), examples, *arrays
        )

    def _term(self, type_name, pool):
        if VALUES[type_name] and (not pool or self.rng.random() < 0.2):
            return self.rng.choice(VALUES[type_name])
        return self.rng.choice(pool)

    def random_body(self, length):
        """Literals, and the bound variables by type."""
        rng, body = self.rng, []
        bound = {type_name: [] for type_name in POOLS} | {"id": list(self.head.args)}
        for _ in range(length):
            predicate = rng.choice(self.predicates)
            types = [a.type for a in predicate.arguments]
            body.append(Literal(predicate.name, tuple(self._term(t, POOLS[t]) for t in types)))
            for term, type_name in zip(body[-1].args, types, strict=True):
                if isinstance(term, Var):
                    bound[type_name].append(term)
        for number in range(rng.choice([0, 0, 1, 1, 2])):
            body.append(self._random_filter(bound, Var(f"Lone{number}")))
        return tuple(body), bound

    def _random_filter(self, bound, lone):
        rng = self.rng
        type_name = rng.choice([t for t in DATA_TYPES if bound[t]])
        subject = rng.choice(bound[type_name])
        choice = rng.random()
        if choice < 0.35:
            predicate = rng.choice(self.predicates)
            types = [a.type for a in predicate.arguments]
            args = [self._term(t, [*bound[t], Var(f"{lone}{t}")]) for t in types]
            return Literal(predicate.name, tuple(args), negated=True)
        if choice < 0.45:
            options = Expr("list", tuple(rng.sample(VALUES[type_name], 2)))
            return Literal("member", (subject, options), rng.random() < 0.2)
        if type_name == "day" and self.timed and choice < 0.7:
            return Literal("=<", (Expr("days", (subject, MOMENT)), rng.choice([0, 4, 10])))
        if type_name == "amount" and choice < 0.55:
            total = Expr(rng.choice("+-*"), (subject, rng.choice(bound["amount"])))
            return Literal(">", (total, 1))
        test = rng.choice(["=", "\\="] if type_name == "tag" else list(TESTS))
        other = self._term(type_name, bound[type_name] if rng.random() < 0.4 else [])
        return Literal(test, (subject, other), rng.random() < 0.1)

    def random_aggregate(self):
        body, bound = self.random_body(self.rng.randint(1, 3))
        function = self.rng.choice(["count", "share", "distinct", "sum", "mean", "min", "max"])
        if function == "share":
            return Aggregate(function, body, None, (self._random_filter(bound, Var("Part")),))
        if function == "count":
            return Aggregate(function, body)
        return Aggregate(function, body, self.rng.choice(bound["amount"] or bound["id"]))

    def random_clause(self):
        body, _ = self.random_body(self.rng.randint(0, 4))
        if self.rng.random() < 0.25:
            bound = self.rng.choice([0, 0.5, 1, 2])
            body += (AggregateTest(self.random_aggregate(), self.rng.choice(list(TESTS)), bound),)
        return Clause(self.head, body)

    def with_other_constants(self, literals):
        """The same template with other constants, so that batches have families."""

        def changed(term):
            options = next((v for v in VALUES.values() if type(term) in map(type, v)), None)
            return self.rng.choice(options) if options and self.rng.random() < 0.7 else term

        return tuple(
            lit._replace(args=tuple(map(changed, lit.args))) if isinstance(lit, Literal) else lit
            for lit in literals
        )

    def _matches(self, literal, binding, example):
        world, moment, _ = example
        for fact_world, stamp, values in self.facts[literal.predicate]:
            is_own_row = literal.predicate.startswith("order") and literal.args[0] is A
            if fact_world not in (None, world):
                continue
            if stamp and not is_own_row and not (stamp[0] and moment and stamp[0] < moment):
                continue
            extended = dict(binding)
            for term, value in zip(literal.args, values, strict=True):
                if isinstance(term, Var) and term not in extended:
                    extended[term] = value
                elif value is None or value != extended.get(term, term):
                    break
            else:
                yield extended

    def _evaluate(self, term, binding, example):
        if term == MOMENT:
            return example[1]
        if not isinstance(term, Expr):
            return binding[term] if isinstance(term, Var) else term
        args = [self._evaluate(arg, binding, example) for arg in term.args]
        if term.op == "list" or None in args:
            return args if term.op == "list" else None
        if term.op == "days":
            return (args[1] - args[0]).days
        return {"+": operator.add, "-": operator.sub, "*": operator.mul}[term.op](*args)

    def _holds(self, literal, binding, example):
        if not literal.is_builtin:
            return next(self._matches(literal, binding, example), None) is not None
        left, right = (self._evaluate(arg, binding, example) for arg in literal.args)
        if left is None or right is None:
            return False
        return left in right if literal.predicate == "member" else TESTS[literal[0]](left, right)

    def groundings(self, body, example):
        bindings = [dict(zip(self.head.args, example[2], strict=False))]
        for literal in dict.fromkeys(body):
            if literal.is_builtin or literal.negated:
                continue
            bindings = [b for old in bindings for b in self._matches(literal, old, example)]
        filters = [literal for literal in body if literal.is_builtin or literal.negated]
        return [
            binding
            for binding in bindings
            if all(self._holds(f, binding, example) != f.negated for f in filters)
        ]

    def aggregate(self, aggregate, example):
        found = self.groundings(aggregate.body, example)
        if aggregate.function == "count":
            return len(found)
        if aggregate.function == "share":
            part = self.groundings(aggregate.body + aggregate.part, example)
            return len(part) / len(found) if found else np.nan
        values = [b[aggregate.value] for b in found if b[aggregate.value] is not None]
        if aggregate.function in ("distinct", "sum"):
            return len(set(values)) if aggregate.function == "distinct" else round(sum(values), 6)
        summary = {"mean": np.mean, "min": min, "max": max}[aggregate.function]
        return round(summary(values), 9) if values else np.nan

    def counts(self, clause):
        counts = []
        for example in self.examples:
            count = len(self.groundings(clause.literals, example))
            for test in clause.body:
                if isinstance(test, AggregateTest):
                    value = self.aggregate(test.aggregate, example)
                    count *= value == value and TESTS[test.comparison](value, test.bound)
            counts.append(count)
        return counts
