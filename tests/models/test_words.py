import duckdb
import pytest

import relearn
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Literal
from relearn.logic.printing import clause_text
from relearn.logic.terms import MOMENT, Expr, Var
from relearn.models.words import describe, readable

C, OTHER, R, S, X, Y = map(Var, "CORSXY")


def lit(name, *args):
    return Literal(name.lstrip("!"), args, name.startswith("!"))


@pytest.fixture(scope="module")
def task():
    connection = duckdb.connect()
    connection.execute("""
        CREATE TABLE regions (id INT PRIMARY KEY, climate TEXT);
        CREATE TABLE customers (id INT PRIMARY KEY, region_id INT REFERENCES regions(id),
            age INT, renews DATE, churned BOOLEAN);
        CREATE TABLE payments (id INT PRIMARY KEY, customer_id INT REFERENCES customers(id),
            amount DOUBLE, method TEXT, paid DATE);
        INSERT INTO regions VALUES (1, 'dry'), (2, 'wet'), (3, 'wet');
        INSERT INTO customers SELECT i, i % 3 + 1, 20 + i, DATE '2024-06-01' + i::INT, i % 4 = 0
            FROM range(40) t(i);
        INSERT INTO payments SELECT i, i % 40, i * 1.5, ['card', 'cash'][i % 2 + 1],
            DATE '2024-01-01' + i::INT FROM range(90) t(i);
    """)
    with relearn.connect(connection) as db:
        yield db.task("customers.churned", time="customers.renews")


PAYMENT = lit("payments_customer", S, C)
AMOUNT = lit("payments_amount", S, X)
CARD = lit("payments_method", S, "card")
RECENT = (lit("payments_paid", S, Y), lit("=<", Expr("days", (Y, MOMENT)), 90))
NEIGHBOUR = (lit("customers_region", C, R), lit("customers_region", OTHER, R), lit("\\=", OTHER, C))

PEERS = (lit("customers_age", C, X), lit("customers_age", OTHER, X))
DAYS_LATE = Expr("days", (X, Y))
DATES = (PAYMENT, lit("customers_renews", C, X), lit("payments_paid", S, Y))


def holds(function, body, comparison, bound, value=None, part=()):
    return (AggregateTest(Aggregate(function, body, value, part), comparison, bound),)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ((), "always"),
        ((lit("customers_age", C, X), lit("<", X, 30)), "the customer's age is below 30"),
        ((lit("!customers_age", C, X),), "the customer's age is missing"),
        ((lit("!payments_customer", S, C),), "the customer has no payment"),
        (
            (lit("customers_renews", C, X), lit("<", Expr("weekday", (X,)), 6)),
            "the customer's renews is a Monday to Friday",
        ),
        (
            (lit("customers_region", C, R), lit("regions_climate", R, "dry")),
            "the customer's region's climate is dry",
        ),
        (
            (PAYMENT, CARD, AMOUNT, lit(">=", X, 20000)),
            "the customer has a payment with method card and amount at least 20,000",
        ),
        (
            holds("count", (PAYMENT, AMOUNT, lit("<", X, 0), *RECENT), ">=", 2),
            "the customer has 2 or more payments with amount below 0 "
            "in the 90 days before the customer's renews",
        ),
        (holds("count", (PAYMENT,), "<", 1), "the customer has no payments"),
        (holds("count", NEIGHBOUR, ">", 2), "the customer's region has 3 or more other customers"),
        (
            holds("mean", (PAYMENT, CARD, AMOUNT), ">", 12.5, X),
            "the mean amount of the customer's payments with method card is above 12.5",
        ),
        (
            holds("share", (PAYMENT,), ">=", 0.4, part=(CARD,)),
            "at least 40% of the customer's payments have method card",
        ),
        (
            holds("distinct", (PAYMENT, lit("payments_method", S, X)), ">=", 2, X),
            "the customer's payments have 2 or more different method values",
        ),
        (
            holds("count", (lit("customers_age", C, X), lit("<", X, 30)), "<", 1),
            "it is not true that the customer's age is below 30",
        ),
        (
            (lit("customers_age", C, X), lit("<", X, 60), lit(">=", X, 30)),
            "the customer's age is at least 30 and below 60",
        ),
        (
            holds("count", (*PEERS, lit("\\=", OTHER, C)), ">=", 2),
            "the customer has 2 or more other customers (of the same age)",
        ),
        (
            holds("max", DATES, ">=", 5, DAYS_LATE),
            "the latest paid of the customer's payments is at least 5 days after "
            "the customer's renews",
        ),
        (
            holds("min", DATES, "<", -1, DAYS_LATE),
            "the earliest paid of the customer's payments is more than 1 day before "
            "the customer's renews",
        ),
        (
            holds("share", DATES, ">=", 0.5, part=(lit(">=", DAYS_LATE, 0),)),
            "at least 50% of the customer's payments have paid on or after the customer's renews",
        ),
        (
            holds("count", (*DATES, lit("<", Expr("days", (Y, X)), 7)), ">=", 2),
            "the customer has 2 or more payments with paid less than 7 days before "
            "the customer's renews",
        ),
    ],
)
def test_a_clause_reads_as_a_sentence(task, body, words):
    assert describe(Clause(Literal("churned", (C,)), body), task) == words


def test_variables_are_named_after_what_they_stand_for(task):
    clause = Clause(Literal("churned", (C,)), (*NEIGHBOUR, PAYMENT, AMOUNT, lit(">", X, 1)))
    assert clause_text(readable(clause, task)) == (
        "churned(Customer) :- customers_region(Customer,Region), "
        "customers_region(Customer2,Region), Customer2 \\= Customer, "
        "payments_customer(Payment,Customer), payments_amount(Payment,Amount), Amount > 1."
    )


@pytest.mark.parametrize(
    ("key", "counted"),
    [
        ("id INT PRIMARY KEY", "loans with a book with genre crime"),
        ("PRIMARY KEY (reader_id, book_id)", "books (through loan) with genre crime"),
    ],
)
def test_rows_are_counted_as_what_they_lead_to_only_if_each_leads_to_another(key, counted):
    connection = duckdb.connect()
    connection.execute(f"""
        CREATE TABLE readers AS SELECT i AS reader_id, i % 2 = 0 AS quit FROM range(20) t(i);
        CREATE TABLE books AS SELECT i AS book_id, ['crime', 'verse'][i % 2 + 1] AS genre
            FROM range(20) t(i);
        CREATE TABLE loans (reader_id INT, book_id INT, weeks INT, {key});
        INSERT INTO loans SELECT i % 20, i % 19, i % 3 {", i" * key.startswith("id")}
            FROM range(60) t(i);
    """)
    loans = (lit("loans_reader", S, C), lit("loans_book", S, R))
    tests = holds("count", (*loans, lit("books_genre", R, "crime")), ">=", 2)
    with relearn.connect(connection) as db:
        task = db.task("readers.quit")
        assert (
            describe(Clause(lit("quit", C), tests), task) == f"the reader has 2 or more {counted}"
        )
        if key.startswith("id"):
            varied = Clause(lit("quit", C), holds("distinct", loans, ">=", 3, R))
            assert describe(varied, task) == "the reader's loans have 3 or more different books"
