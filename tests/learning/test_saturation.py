import datetime
import random

import pytest

import relearn
from relearn.learning import facts
from relearn.learning.bottom_refinement import BottomRefiner, Seeding
from relearn.learning.mode_refinement import ModeRefiner
from relearn.learning.refinement import ModeLanguage, RefinementLimits
from relearn.logic.clauses import Clause
from relearn.logic.printing import clause_text
from relearn.logic.subsumption import subsumes
from relearn.lpad.search.likelihood import Likelihood

FAMILY = """
output(father/2).
modeh(*,father(+person,+person)).
modeb(*,parent(+person,-person)).
modeb(*,sex(+person,#sex)).
modeb(1,age(+person,-years)).
modeb(1,(+years) >= (#years)).
determination(father/2,parent/2). determination(father/2,sex/2). determination(father/2,age/2).
lookahead(age(_,Y),[Y >= _]).
begin(model(one)).
father(john,mary). parent(john,mary). parent(john,steve). parent(mary,tim). parent(kathy,mary).
sex(john,male). sex(mary,female). age(john,50).
end(model(one)).
begin(model(two)).
parent(john,zoe). sex(steve,male).
end(model(two)).
"""


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    path = tmp_path_factory.mktemp("family") / "family.pl"
    path.write_text(FAMILY)
    with relearn.connect(path) as db:
        yield db.task()


def refiner(task, steps=1, limits=None, negation=False):
    language = ModeLanguage.of(task, negation=negation)
    return BottomRefiner(
        language, limits or RefinementLimits(), Seeding(1, 1, steps), random.Random(0)
    )


def texts(candidates):
    return {clause_text(candidate.clause).partition(" :- ")[2][:-1] for candidate in candidates}


def test_a_bottom_clause_holds_what_is_true_in_the_examples_own_world(family):
    (bottom,) = refiner(family).bottoms
    assert clause_text(Clause(bottom.head, tuple(entry.literal for entry in bottom.body))) == (
        "father(B0,B1) :- parent(B0,B1), parent(B0,_), parent(B1,_), sex(B0,male), "
        "sex(B1,female), age(B0,B4), B4 >= 50."
    )


def test_refinements_obey_inputs_lookahead_and_the_variable_limit(family):
    def children(search):
        return texts(search.refinements(search.roots(), None)[0])

    closed = {"parent(X0,X1)", "sex(X0,male)", "sex(X1,female)"}
    opened = {"parent(X0,_)", "parent(X1,_)", "age(X0,_)", "age(X0,X2), X2 >= 50"}
    assert children(refiner(family)) == closed | opened
    assert children(refiner(family, limits=RefinementLimits(variables=2))) == closed
    assert "\\+ age(X1,_)" in children(refiner(family, negation=True))


def test_every_refinement_of_a_bottom_clause_subsumes_it_and_covers_its_example(family):
    search = refiner(family, steps=2)
    (bottom,) = search.bottoms
    whole = Clause(bottom.head, tuple(entry.literal for entry in bottom.body))
    level = search.roots()
    for _ in range(3):
        level = [child for children in search.refinements(level, None) for child in children]
        level = list({search.key(child): child for child in level}.values())
    assert len(level) > 20
    assert all(subsumes(child.clause, whole) for child in level)
    assert all(len(cover.rows) for cover in Likelihood(family).covers([c.clause for c in level]))


def test_modes_give_every_well_typed_literal(family):
    search = ModeRefiner(ModeLanguage.of(family), RefinementLimits(variables=2), random.Random(0))
    sexes = {f"sex(X{i},{sex})" for i in (0, 1) for sex in ("male", "female")}
    found = texts(search.refinements(search.roots(), None)[0])
    assert found == {"parent(X0,X1)", "parent(X1,X0)"} | sexes


@pytest.mark.parametrize("small_table", [0, 1000])
def test_look_ups_obey_the_cutoff_with_composite_keys_and_keyless_rows(monkeypatch, small_table):
    import duckdb

    monkeypatch.setattr(facts, "_SMALL_TABLE", small_table)
    monkeypatch.setattr(facts, "ROWS_PER_KEY", 3)
    connection = duckdb.connect()
    connection.execute(
        """
        CREATE TABLE loan (branch TEXT, number INT, made DATE, bad BOOL,
                           PRIMARY KEY (branch, number));
        CREATE TABLE payment (branch TEXT, number INT, paid DATE, amount DOUBLE,
                              FOREIGN KEY (branch, number) REFERENCES loan (branch, number));
        INSERT INTO loan VALUES ('a', 1, '2024-01-03', true), ('b', 1, '2024-02-01', false);
        INSERT INTO payment SELECT branch, 1, DATE '2024-01-01' + day::INT, day + 0.5
            FROM (VALUES ('a'), ('b')) AS b(branch),
                 (VALUES (4), (3), (2), (1), (0), (0)) AS d(day);
        """
    )
    with relearn.connect(connection) as db:
        task = db.task("loan.bad", time="loan.made")
        known, source = task.vocabulary, facts.Facts(task)
        views = source.viewpoints([0, 1])
        own = [(view.arguments[0], view) for view in views]
        assert list(source.matching(known["loan_made", 2], 0, own[:1])) == [
            [(("a", 1), datetime.date(2024, 1, 3))]
        ]
        assert list(source.matching(known["loan_made", 2], 0, [(("b", 1), views[0])])) == [[]]
        early = views[0]._replace(moment=datetime.datetime(2024, 1, 2))
        asked = [(("a", 1), early), own[1]]
        amounts = [
            [
                fact[0][1]
                for fact in source.matching(
                    known["payment_amount", 2], 0, [(row, view) for row, _ in rows]
                )
            ]
            for (_, view), rows in zip(
                asked, source.matching(known["payment_loan", 2], 1, asked), strict=True
            )
        ]
    assert amounts == [[0.5], [0.5, 1.5]]
