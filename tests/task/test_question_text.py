"""Mistakes in a question are shown at their place, and no text gets past the parser as SQL."""

import os
import random
from contextlib import suppress

import pytest
from sqlglot import exp

import relearn
from relearn.errors import RelearnError
from relearn.task.question.text import parse_question, parse_recorded
from tests.task.random_shop import random_shop

ROUNDS = int(os.environ.get("RELEARN_FUZZ_ROUNDS", "1"))
USUAL = {"target": "count(orders) = 0", "entity": "customers", "horizon": "28d"}


@pytest.fixture(scope="module")
def db():
    with relearn.connect(random_shop(0, 8)) as db:
        yield db


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": "sum(orders.totl)"}, r"character 5 \('orders.totl'\).*Did you mean total"),
        ({"target": "count(ordres)"}, "character 7.*Did you mean orders"),
        ({"target": "any(orders where stats = 'x')"}, r"character 18 \('stats'\).*mean status"),
        ({"target": 'any(orders where status = "paid")'}, "single quotes"),
        ({"target": "cuont(orders)"}, "no function 'cuont'.*Did you mean count"),
        ({"target": "count(orders"}, "character 6.*never closed"),
        ({"target": "any(orders where status = 'x)"}, "character 27.*never closed"),
        ({"target": "count(orders) >"}, "not a whole SQL expression"),
        ({"target": "sum(orders)"}, r"needs a column, as in sum\(orders.total\)"),
        ({"target": "sum(orders.status)"}, "sum needs numbers"),
        ({"target": "any(orders where total > 'much')"}, "compared with a number"),
        ({"target": "any(orders where placed_at > 2024)"}, "Write a date as"),
        ({"target": "any(orders where status = null)"}, "is null"),
        ({"target": "any(orders where customers.region = 'x')"}, "only the columns of orders"),
        ({"target": "any(orders where total > (select 1))"}, "no subquery"),
        ({"target": "any(orders); drop table orders"}, "no subquery or other statement"),
        ({"target": "any(orders where read_text('x') = '')"}, "no function 'read_text'"),
        ({"target": "any(orders where total in orders)"}, "not a plain SQL"),
        ({"target": "any(orders where total > max(total))"}, "inside another"),
        ({"target": "count(products)"}, "products has no date"),
        ({"target": "max(orders.placed_at)"}, "a date cannot be predicted"),
        ({"target": "list(orders.status) > 1"}, "list stands alone"),
        ({"target": "customers.region"}, "leave out --for"),
        ({"where": "count(orders, 56) > 0"}, "a look-back needs a unit"),
        ({"where": "count(orders)"}, "--where.*a test must stand here"),
        ({"where": "regoin = 'x'"}, "Did you mean region"),
        ({"where": "region = 'mars'"}, "No customer has a label"),
        ({"horizon": "28"}, "needs a unit, as in 28d"),
        ({"horizon": "3m"}, "units are h, d, w, mo and y"),
        ({"horizon": "0d"}, "longer than 0"),
        ({"horizon": "2y"}, "Shorten --horizon"),
        ({"horizon": None}, "how far ahead"),
        ({"entity": "custmers"}, "Did you mean customers"),
        ({"entity": None, "horizon": None}, "asks about the future.*--for"),
        ({"target": "customers.region", "entity": None}, "--horizon goes with --for"),
    ],
    ids=str,
)
def test_a_mistake_is_named(db, changes, message):
    with pytest.raises(RelearnError, match=message):
        db.task(**USUAL | changes)


def test_a_condition_that_no_row_meets_is_named(db):
    task = db.task(**USUAL | {"target": "count(orders where status = 'payed')"})
    assert "No row of orders has \"status\" = 'payed'" in " ".join(task.warnings)


def test_text_that_looks_like_syntax_stays_text(db):
    odd = "count(orders where status <> 'a, b) where count(x) via ''; --' /* c */, 1y)"
    assert len(db.task(**USUAL, where=f"{odd} >= 0")) == len(db.task(**USUAL))


def test_a_model_file_cannot_smuggle_sql_in():
    for text in ("(SELECT 1)", "1; DROP TABLE t", "read_csv('x')", ":m1", "getenv('HOME') = ''"):
        with pytest.raises(RelearnError):
            parse_recorded(text, 1)


QUESTIONS = [
    "count(orders) = 0",
    "sum(orders.total where status in ('paid', 'open') and not total / 2 > 3, 8w) > 1.5",
    "any(\"orders\" via customer_id where lower(status) like 'p%') or region is null",
    "mean(order_lines.quantity where quantity between 1 and 3) - last(orders.total) < 2",
    "count(tickets where year(opened_on) = 2024 and opened_on > date '2024-02-01') > 0",
]
JUNK = [
    *"()[]{},.;:|!'\"`%#+-*/\\_=<>@^?$ \n\0é",
    *(" where ", " via ", " select ", " from ", " as ", " in ", " is ", " null ", " not ", "::"),
    *("count(", "list(", "cast(", "case when ", " interval ", "--", "/*", ":m0", "1e999", "9" * 30),
]


def mutated(draw):
    text = draw.choice(QUESTIONS)
    for _ in range(draw.randint(1, 3)):
        start = draw.randrange(len(text) + 1)
        piece = draw.choice([draw.choice(JUNK), "", draw.choice(QUESTIONS)[start : start + 9]])
        text = text[:start] + piece + text[start + draw.choice([0, 0, 1, 5]) :]
    return text


def test_any_text_parses_to_a_plain_expression_or_is_refused():
    draw, parsed = random.Random(0), 0
    deep = ["(" * 3000 + "1" + ")" * 3000, "1" + "+1" * 3000, "not " * 3000 + "x", ""]
    for text in [*deep, *(mutated(draw) for _ in range(1500 * ROUNDS))]:
        with suppress(RelearnError):
            written = parse_question(text, "--where")
            trees = [written.tree, *(c.condition.tree for c in written.calls if c.condition)]
            assert not any(tree.find(exp.Query, exp.Table, exp.Anonymous) for tree in trees), text
            parsed += 1
    assert parsed > 100


@pytest.mark.slow
def test_any_question_gives_examples_or_is_refused(db):
    draw, built = random.Random(1), 0
    for _ in range(300 * ROUNDS):
        with suppress(RelearnError):
            db.task(**USUAL | {draw.choice(["target", "where", "assuming"]): mutated(draw)})
            built += 1
    assert built > 5
