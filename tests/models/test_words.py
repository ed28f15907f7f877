import random
import re
from dataclasses import replace

import duckdb
import pytest

import relearn
from relearn.engine.known_labels import label_vocabulary
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Literal, Versus, Window
from relearn.logic.printing import clause_text
from relearn.logic.terms import MOMENT, Expr, Var
from relearn.models.words import describe, implication_words, measurement_name, question, readable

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
        ((lit("customers_age", C, X), lit("<", X, 30)), "age is below 30"),
        ((lit("!customers_age", C, X),), "age is missing"),
        ((lit("!payments_customer", S, C),), "has no payment"),
        (
            (lit("customers_renews", C, X), lit("<", Expr("weekday", (X,)), 6)),
            "renews is on a weekday",
        ),
        (
            (lit("customers_region", C, R), lit("regions_climate", R, "dry")),
            "region climate is dry",
        ),
        (
            (PAYMENT, CARD, AMOUNT, lit(">=", X, 20000)),
            "has a payment with method card and amount at least 20,000",
        ),
        (
            holds("count", (PAYMENT, AMOUNT, lit("<", X, 0), *RECENT), ">=", 2),
            "has 2 or more payments with amount below 0 in the last 90 days",
        ),
        (holds("count", (PAYMENT,), "<", 1), "has no payments"),
        (holds("count", NEIGHBOUR, ">", 2), "has 3 or more other customers with the same region"),
        (
            holds("mean", (PAYMENT, CARD, AMOUNT), ">", 12.5, X),
            "mean amount of payments with method card is above 12.5",
        ),
        (
            holds("share", (PAYMENT,), ">=", 0.4, part=(CARD,)),
            "at least 40% of payments have method card",
        ),
        (
            holds("distinct", (PAYMENT, lit("payments_method", S, X)), ">=", 2, X),
            "has 2 or more different methods in payments",
        ),
        (
            holds("count", (lit("customers_age", C, X), lit("<", X, 30)), "<", 1),
            "age is at least 30 or missing",
        ),
        (
            (lit("customers_age", C, X), lit("<", X, 60), lit(">=", X, 30)),
            "age is at least 30 and below 60",
        ),
        (
            holds("count", (*PEERS, lit("\\=", OTHER, C)), ">=", 2),
            "has 2 or more other customers with the same age",
        ),
        (
            holds("max", DATES, ">=", 5, DAYS_LATE),
            "most days from its own renews to paid of payments is at least 5",
        ),
        (
            holds("min", DATES, "<", -1, DAYS_LATE),
            "most days from paid to its own renews of payments is above 1",
        ),
        (
            holds("share", DATES, ">=", 0.5, part=(lit(">=", DAYS_LATE, 0),)),
            "at least 50% of payments have paid on or after its own renews",
        ),
        (
            holds("count", (*DATES, lit("<", Expr("days", (Y, X)), 7)), ">=", 2),
            "has 2 or more payments with paid less than 7 days before its own renews",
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
        ("id INT PRIMARY KEY", "loans with book genre crime"),
        ("PRIMARY KEY (reader_id, book_id)", "books with genre crime"),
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
        assert describe(Clause(lit("quit", C), tests), task) == f"has 2 or more {counted}"
        if key.startswith("id"):
            varied = Clause(lit("quit", C), holds("distinct", loans, ">=", 3, R))
            assert describe(varied, task) == "has 3 or more different books in loans"


DATED = (PAYMENT, lit("payments_paid", S, Y))


def over(function, window, value=None, *more, part=()):
    return Aggregate(function, (*DATED, *more), value, part, window)


SPENT = over("sum", Window(Y, 28), X, AMOUNT)


@pytest.mark.parametrize(
    ("aggregate", "name"),
    [
        (Aggregate("max", (lit("customers_age", C, X),), X), "Age"),
        (over("count", Window(Y, 0.125)), "Number of payments, last 3 hours"),
        (over("count", Window(Y, 60, gap=30)), "Number of payments, 30 to 60 days ago"),
        (SPENT, "Total amount of payments, last 28 days"),
        (over("mean", Window(Y, last=10), X, AMOUNT), "Mean amount, last 10 payments"),
        (over("mean", Window(Y, last=1), X, AMOUNT), "Amount of the latest payment"),
        (over("share", Window(Y, last=1), part=(CARD,)), "Latest payment has method card"),
        (
            over("share", Window(Y, 365), part=(CARD,)),
            "Share of payments with method card, last year",
        ),
        (
            over("count", Window(Y, 300, half_life=30)),
            "Number of payments, weighted to the latest (half-life 30 days)",
        ),
        (
            over("share", Window(Y), None, AMOUNT, lit(">", X, 5), part=(CARD,)),
            "Share of payments with amount above 5 that have method card",
        ),
        (over("since_last", Window(Y)), "Days since the last payment"),
        (over("active_days", Window(Y, 90)), "Days with a payment, last 90 days"),
        (
            SPENT._replace(versus=Versus("/", SPENT._replace(window=Window(Y)))),
            "Total amount of payments, last 28 days relative to all time",
        ),
        (
            Aggregate("max", (lit("customers_renews", C, X),), Expr("hour", (X, "Asia/Tokyo"))),
            "Hour of renews (Asia/Tokyo)",
        ),
    ],
)
def test_a_measurement_has_a_title(task, aggregate, name):
    assert measurement_name(aggregate, task, Literal("churned", (C,))) == name


def test_known_labels_are_called_what_the_target_is(task):
    labelled = replace(task, vocabulary=label_vocabulary(task, task))
    churned = lit("customers_churned", OTHER, True)
    share = Aggregate("share", NEIGHBOUR, part=(churned,))
    assert measurement_name(share, labelled, lit("churned", C)).endswith("are churned")


def test_names_come_from_a_task_file_and_then_from_comments(tmp_path):
    with duckdb.connect(tmp_path / "club.duckdb") as connection:
        connection.execute("""
            CREATE TABLE mbr AS SELECT i AS id, i * 1.5 AS a1, i % 7 AS a2, i % 2 = 0 AS quit
                FROM range(40) t(i);
            COMMENT ON COLUMN mbr.a1 IS 'The monthly fee. In euros, before tax.';
            COMMENT ON COLUMN mbr.a2 IS 'Overruled';
        """)
    (tmp_path / "task.toml").write_text(
        'source = "club.duckdb"\ntarget = "mbr.quit"\n[names]\nmbr = "member"\n"mbr.a2" = "guests"'
    )
    body = (lit("mbr_a1", C, X), lit(">", X, 5), lit("mbr_a2", C, Y), lit("<", Y, 2))
    with relearn.connect(tmp_path / "task.toml") as db:
        task = db.task()
        words = describe(Clause(lit("quit", C), body), task)
    assert words == "monthly fee is above 5 and guests is below 2"
    assert question(task) == "Which members are marked quit?"


@pytest.fixture(scope="module")
def facts(tmp_path_factory):
    path = tmp_path_factory.mktemp("facts") / "lab.pl"
    path.write_text("""
        output(mentors/2). modeh(*,mentors(+person,+person)).
        modeb(*,coauthor(+person,-person)). modeb(*,advisedby(+person,-person)).
        modeb(*,smokes(+person)). modeb(*,hasrank(+person,#rank)).
        modeb(*,ta(-course,+person,-term)). modeb(*,taughtby(-course,+person,-term)).
        begin(model(w)). mentors(a,b). coauthor(a,c). coauthor(b,c). advisedby(b,a). smokes(c).
        hasrank(a,senior). ta(k,b,t). taughtby(k,a,t). end(model(w)).
    """)
    with relearn.connect(path) as db:
        yield db.task()


SHARED = (lit("coauthor", X, C), lit("coauthor", Y, C), lit("\\=", C, X))


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (SHARED, "they share a coauthor"),
        ((*SHARED, lit("smokes", C)), "they share a coauthor that smokes"),
        (holds("count", SHARED, ">=", 2), "they share 2 or more coauthors"),
        (
            (lit("coauthor", X, C), lit("advisedby", C, OTHER), lit("coauthor", OTHER, Y)),
            "there is a path from the first to the second through people, then people "
            "(by coauthor and advised by)",
        ),
        ((lit("!advisedby", Y, X),), "the second is not advised by the first"),
        ((lit("!coauthor", X, C),), "the first has no coauthor"),
        ((lit("hasrank", X, R), lit("hasrank", Y, R)), "they have the same rank"),
        (
            (lit("ta", C, X, R), lit("taughtby", C, Y, S)),
            "they share a course (the first by ta, the second by taught-by)",
        ),
    ],
)
def test_facts_are_told_without_variables(facts, body, words):
    assert describe(Clause(lit("mentors", X, Y), body), facts) == words


def test_a_whole_clause_names_its_subject(facts):
    words = implication_words([lit("smokes", X)], [lit("coauthor", X, C), lit("smokes", C)], facts)
    assert words == "the person smokes if the person has a coauthor that smokes"


@pytest.mark.parametrize("seed", range(4))
def test_any_conjunction_of_facts_is_told_and_every_predicate_is_in_it(facts, seed):
    rng = random.Random(seed)
    people = [X, Y, C, OTHER]
    makers = {
        "coauthor": lambda: rng.choices(people, k=2),
        "advisedby": lambda: rng.choices(people, k=2),
        "smokes": lambda: [rng.choice(people)],
        "hasrank": lambda: [rng.choice(people), rng.choice([R, "senior"])],
        "ta": lambda: [S, rng.choice(people), Var("T")],
    }
    stems = {"coauthor": "coauthor", "advisedby": "advised", "smokes": "smoke", "hasrank": "rank"}
    for _ in range(150):
        chosen = rng.choices(list(makers), k=rng.randint(1, 4))
        body = tuple(lit("!" * (rng.random() < 0.2) + name, *makers[name]()) for name in chosen)
        for told in (body, holds("count", body, ">=", 2)):
            words = describe(Clause(lit("mentors", X, Y), told), facts)
            assert not re.search("[A-Z]", words), words
            assert all(stems.get(name, name) in words for name in chosen), (told, words)
