"""Knowledge graphs, against a scorer that tries every entity for every variable."""

import itertools
import math
import random
from collections import Counter
from pathlib import Path

import duckdb
import numpy as np
import pytest

import relearn
from relearn.engine.links.patterns import (
    PATTERNS,
    ClosedPath,
    Constant,
    Degree,
    DirectLink,
    RuleSum,
    Same,
    TripleMeasure,
    WeightedRule,
    X,
    Y,
)
from relearn.engine.links.triples import ANY, Queries, TripleGraph, TripleStep
from relearn.logic.terms import Var
from relearn.models.links.graph_model import GraphModel
from relearn.models.links.graph_rules import FittedRule, LearnedRelation
from relearn.task.facts.graph import Triples
from tests.engine.links.shops import frames

KIN = Path(__file__).parents[3] / "fixtures" / "kin"
P, Q, R = TripleStep("p"), TripleStep("q"), TripleStep("r")
PATTERNS_OF_R = [
    Same(),
    *map(DirectLink, (P, Q.reversed, R.reversed, ANY)),
    *(Degree(side, step) for side in (False, True) for step in (R, R.reversed, P, ANY)),
    *(Constant(side, step, "e1", "e2") for side in (False, True) for step in (R, R.reversed, P)),
    *map(
        ClosedPath, [(P, Q), (R, R.reversed, R), (ANY, ANY), (ANY, R, ANY), (P, R, Q.reversed, P)]
    ),
]


def random_triples(seed, entities=9, count=70):
    rng, names = random.Random(seed), [f"e{n}" for n in range(entities)]
    rows = {(rng.choice(names), rng.choice("pqr"), rng.choice(names)) for _ in range(count)}
    return rng.sample(sorted(rows), len(rows))


def written(folder, **folds):
    for name, rows in folds.items():
        (folder / f"{name}.txt").write_text("".join("\t".join(row) + "\n" for row in rows))
    return folder


def rows_of(table):
    return list(zip(*table.to_pydict().values(), strict=True))


def with_every_pattern(task):
    """Every form of every kind, at weights that leave few ties."""
    assert {pattern.kind for pattern in PATTERNS_OF_R} == set(PATTERNS)
    rng, triples = random.Random(0), Triples.of(task.catalog)
    rules = [
        FittedRule(
            WeightedRule(measure, rng.uniform(-0.4, 0.5), 1 if form == "any" else 2), 1, 1, 2, True
        )
        for pattern in PATTERNS_OF_R
        for form in pattern.forms
        for measure in [TripleMeasure(pattern, form, 0.1 if form == "weight" else 1.0)]
    ]
    relations = [LearnedRelation("r", 1, -1.0, rules)]
    return GraphModel.of(task, TripleGraph(triples, triples.rows), relations)


def edges_of(known):
    found = {}
    for x, relation, y in known:
        for step, pair in ((TripleStep(relation), (x, y)), (TripleStep(relation, True), (y, x))):
            for each in (step, ANY) if x != y else ():
                found.setdefault(each, set()).add(pair)
    return found


def amounts(pattern, edges, entities, x, y):
    """The count and the weight of a body's groundings in which a path's entities differ."""
    if isinstance(pattern, Same):
        return int(x == y), 0
    if isinstance(pattern, Constant) and pattern.other != (x if pattern.of_object else y):
        return 0, 0
    if isinstance(pattern, ClosedPath) and x == y:
        return 0, 0
    if isinstance(pattern, Degree):
        return sum(a == (y if pattern.of_object else x) for a, _ in edges.get(pattern.step, ())), 0
    atoms = pattern.atoms()
    inner = [v for *_, v in atoms if isinstance(v, Var) and v not in (X, Y)]
    count = weight = 0
    for chosen in itertools.permutations(entities - {x, y}, len(inner)):
        names = {X: x, Y: y, **dict(zip(inner, chosen, strict=True))}
        if all((names.get(a, a), names.get(b, b)) in edges.get(step, ()) for a, step, b in atoms):
            busy = math.prod(
                sum(b == names[v] for _, b in edges[into])
                * sum(a == names[v] for a, _ in edges[out])
                for (_, into, v), (_, out, _) in itertools.pairwise(atoms)
            )
            count, weight = count + 1, weight + busy**-0.5
    return count, weight


def log_odds(model, known, entities, triple):
    """A triple is taken out of the graph before it is scored."""
    edges = edges_of(set(known) - {triple})
    total = model.parts[triple[1]].intercept
    for measure, weight, most in model._weighted(triple[1]):
        count, weighed = amounts(measure.pattern, edges, entities, *triple[::2])
        amount = {"any": count > 0, "count": count, "weight": weighed / measure.unit}[measure.form]
        total += weight * min(math.log2(1 + amount), most)
    return total


def entities_of(rows):
    return {name for row in rows for name in row[::2]}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_every_pattern_scores_as_defined_in_python_and_in_sql(seed, tmp_path):
    rows = random_triples(seed)
    with relearn.connect(written(tmp_path, graph=rows) / "graph.txt") as db:
        model = with_every_pattern(db.task())
        every, own = rows_of(model.predict(db, top=9)), rows_of(model.predict(db.task("r")))
        relearn.load(tmp_path / "graph.txt", into=tmp_path / "graph.duckdb")
        with duckdb.connect(tmp_path / "graph.duckdb") as connection:
            for model.is_exhaustive, new in ((True, False), (False, True)):
                exported = sorted(connection.execute(model.to_sql(top=3, new=new)).fetchall())
                predicted = sorted(rows_of(model.predict(db, top=3, new=new)))
                assert [row[:3] for row in exported] == [row[:3] for row in predicted] != []
                assert [row[3] for row in exported] == pytest.approx([r[3] for r in predicted])
            for rule, (pattern, *_) in zip(model.rules, model.measures, strict=True):
                if (query := model._covering_query(rule)) and not isinstance(pattern, ClosedPath):
                    assert {
                        row[::2] for row in connection.execute(query.sql("duckdb")).fetchall()
                    } == {
                        (x, y)
                        for x, y in itertools.product(entities_of(rows), repeat=2)
                        if amounts(pattern, edges_of(set(rows) - {(x, "r", y)}), set(), x, y)[0]
                    }
    assert not {row[:3] for row in predicted} & set(rows) and len(every) == len(own) == 81
    for *triple, chance in [*every, *own[::4], *predicted[::3]]:
        expected = log_odds(model, rows, entities_of(rows), tuple(triple))
        assert math.log(chance / (1 - chance)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("backward", [False, True])
def test_a_hidden_triple_is_no_evidence_for_its_rivals_either(backward, tmp_path):
    rows = random_triples(3, count=110)
    with relearn.connect(written(tmp_path, graph=rows) / "graph.txt") as db:
        triples, model = Triples.of(db.catalog), with_every_pattern(db.task())
    # Only the weights of go-betweens, and the degrees of the start as its own rival, count it.
    rules = [rule for rule in model._weighted("r") if rule.measure.form != "weight"]
    step = TripleStep("r", backward)
    for hides_all, triple in itertools.product(
        (False, True), triples.rows[triples.of_relations("r")]
    ):
        start, end = triple[::2][::-1, None] if backward else triple[::2, None]
        is_gone = (triples.rows == triple).all(axis=1)
        if hides_all:
            is_gone |= (np.sort(triples.rows[:, ::2]) == np.sort(triple[::2])).all(axis=1)
        hiding = Queries(TripleGraph(triples, triples.rows), step, start, end, hides_all)
        without = Queries.of(TripleGraph(triples, triples.rows[~is_gone]), step, start)
        (_, found), (_, expected) = (next(RuleSum(rules, q).tables()) for q in (hiding, without))
        assert np.delete(found, start) == pytest.approx(np.delete(expected, start))


def slow_figures(score, tested, every):
    """Each triple from both ends, with each order of tied answers equally likely."""
    places = []
    for triple, end in itertools.product(tested, (0, 2)):
        rivals = [(*triple[:end], name, *triple[end + 1 :]) for name in entities_of(every)]
        apart = [round(score(rival) - score(triple), 9) for rival in rivals if rival not in every]
        above, level = sum(gap > 0 for gap in apart), apart.count(0)
        places.append(np.arange(above + 1, above + level + 2))
    hits = [np.mean([np.mean(own <= k) for own in places]) for k in (1, 3, 10)]
    return [np.mean([np.mean(1 / own) for own in places]), *hits]


def graph_figures(metrics):
    return [metrics.filtered_mrr, metrics.hits_at_1, metrics.hits_at_3, metrics.hits_at_10]


@pytest.mark.parametrize(("target", "learner"), [(None, "boost"), ("r", "boost"), ("r", "rrr")])
@pytest.mark.slow
def test_the_figures_are_those_of_a_slow_scorer(target, learner, tmp_path):
    rows = random_triples(5, entities=14, count=120)
    rows += [(y, "r", x) for x, relation, y in rows if relation == "p" and (y, "r", x) not in rows]
    random.Random(0).shuffle(rows)
    test, valid, train = rows[:25], rows[25:40], rows[40:]
    with relearn.connect(written(tmp_path, train=train, valid=valid, test=test)) as db:
        result = db.train(target, learner, train="train", test="test")
        again = result.model.evaluate(db.held_out(result.model, "test"))
        chances = {row[:-1]: row[-1] for row in rows_of(result.model.predict(db))}

    def score(triple):
        if learner == "boost":
            return log_odds(result.model, train, entities_of(rows), triple)
        return chances[triple[::2]]

    tested = [row for row in test if target in (None, row[1])]
    assert graph_figures(result.test) == pytest.approx(slow_figures(score, tested, set(rows)))
    assert graph_figures(again) == graph_figures(result.test) and again.positives == len(tested)


@pytest.fixture(scope="module")
def kin():
    with relearn.connect(KIN) as db:
        yield db, db.train(test="test")


def test_a_few_rules_complete_a_family_tree(kin):
    db, result = kin
    assert (
        result.test.filtered_mrr > 0.85 > 0.2 > result.as_dict()["baseline"]["test"]["filtered_mrr"]
    )
    told = [rule for rule in result.as_dict()["rules"] if rule["relation"] == "married_to"]
    train = {tuple(line.split("\t")) for line in (KIN / "train.txt").read_text().splitlines()}
    married = {row[::2] for row in train if row[1] == "married_to"}
    (back,) = (rule for rule in told if rule["rule"] == "married_to(X,Y) :- married_to(Y,X).")
    assert back["support"] == sum(pair[::-1] in married for pair in married)
    assert back["confidence"] == back["support"] / len(married)
    few = db.learn(db.task().in_folds(["train"]), relearn.Boost(max_rules=2))
    assert set(Counter(rule.clause.head.predicate for rule in few.rules).values()) == {2}
    assert "X\\=Y" in few.export("prolog").replace(" ", "")


def test_an_explanation_adds_up_and_shows_real_paths(kin):
    db, result = kin
    known = {line.replace("\t", " ") for f in KIN.iterdir() for line in f.read_text().splitlines()}
    scored = rows_of(result.model.predict(db))
    *triple, chance = max((row for row in scored if row[1] == "grandparent_of"), key=lambda r: r[3])
    why = result.model.explain(db, *triple)
    odds = math.exp(why.details["intercept"] + sum(reason.contribution for reason in why.rules))
    assert why.probability == pytest.approx(chance) == odds / (1 + odds)
    facts = [fact for reason in why.rules for line in reason.evidence for fact in line.split("; ")]
    named = {fact for fact in facts if len(fact.split()) == 3 and not fact.startswith("and ")}
    assert named and named <= known - {" ".join(triple)}
    with pytest.raises(relearn.RelearnError, match="No object 'nobody' is known"):
        result.model.explain(db, *triple[:2], "nobody")


def test_a_stored_model_scores_as_it_did(kin, tmp_path):
    db, result = kin
    with relearn.connect(KIN, store=tmp_path / "store.duckdb") as storing:
        storing.save_model("kin", result.model, test=result.test)
        loaded = storing.load_model("kin")
    asked = {"top": 2, "new": True, "reasons": 1}
    assert loaded.predict(db, **asked).equals(result.model.predict(db, **asked))
    assert str(loaded) == str(result.model)
    (tmp_path / "bad.json").write_text(loaded.to_json().replace('"kind": "path"', '"kind": "tree"'))
    with pytest.raises(relearn.RelearnError, match="its pattern 'tree' is unknown"):
        relearn.load_model(tmp_path / "bad.json")


@pytest.mark.slow
def test_a_random_graph_gives_chance(tmp_path):
    rows = random_triples(1, entities=60, count=1500)
    with relearn.connect(written(tmp_path, train=rows[400:], test=rows[:400])) as db:
        result = db.train(test="test")
        mean = np.mean(result.model.predict(db, top=60)["probability"])
    rivals = 60 - len(rows) / 180
    assert result.test.filtered_mrr == pytest.approx((math.log(rivals) + 0.58) / rivals, abs=0.015)
    assert mean == pytest.approx(len(rows) / 3 / 60**2, rel=0.35)


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.slow
def test_both_directions_are_hidden_only_if_the_users_split_does_so(together, tmp_path):
    rng = random.Random(0)
    pairs = [(a, b) for a in range(90) for b in range(a % 9, a, 9) if rng.random() < 0.6]
    folds = {"train": [], "valid": []}
    for a, b in pairs:
        first, second = rng.choices(list(folds), (4, 1), k=2)
        folds[first].append((f"p{a}", "knows", f"p{b}"))
        folds[first if together else second].append((f"p{b}", "knows", f"p{a}"))
    with relearn.connect(written(tmp_path, **folds)) as db:
        result = db.train(test="valid")
    rules = zip(result.model.measures, result.model.rules, strict=True)
    back = sum(rule.weight for measure, rule in rules if isinstance(measure.pattern, DirectLink))
    assert (back > 1) != together and result.test.filtered_mrr > 0.3
    assert any("Training hid as much" in text for text in result.warnings) == together


def test_another_learner_must_be_given_one_relation(kin):
    with pytest.raises(relearn.RelearnError, match="one relation of a graph at a time"):
        kin[0].learn(None, "liftcover")
    with pytest.raises(relearn.RelearnError, match="Choose a relation"):
        kin[0].features()
    with pytest.raises(relearn.RelearnError, match="Did you mean"):
        kin[0].task("parent")


@pytest.mark.slow
def test_rules_among_many_link_tables_say_more_than_what_is_ruled_out():
    """Each two people have one term, by how far apart their clans are."""
    rng, tables = random.Random(0), {"person": [{"person_id": n} for n in range(60)]}
    for a, b in itertools.permutations(range(60), 2):
        if rng.random() < 0.7:
            term = tables.setdefault(f"is_{chr(ord('a') + (b - a) % 20)}", [])
            term.append({"person1_id": a, "person2_id": b})
    with relearn.connect(frames(tables)) as db:
        model = db.learn("is_c", relearn.Boost(links="rules"))
        best = rows_of(model.predict(db, top=1, new=True))
    lacking = {a for a in range(60) if sum(r["person1_id"] == a for r in tables["is_c"]) < 3}
    assert sum((b - a) % 20 == 2 for a, b, _ in best if a in lacking) > 0.8 * len(lacking)
