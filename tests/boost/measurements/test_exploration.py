import numpy as np
import pyarrow as pa
import pytest

from relearn.boost.factors.terms import Check, Conjunction
from relearn.boost.measurements.conditions import check_conditions, clause_of, unknown_conditions
from relearn.boost.measurements.exploration import Explorer, Language
from relearn.boost.measurements.summaries import MOST_VALUES, frequent_values, is_identity, spreads
from relearn.boost.measurements.table import column_of, measured
from relearn.boost.sampling import case_control, drawn, outcome_of, sample_of
from relearn.engine.counter import Counter
from relearn.engine.engine import Engine
from tests.learning import known_truth


@pytest.fixture(scope="module")
def bank():
    tables, overdrawn, _, _ = known_truth.bank(accounts=200)
    tables["account"]["defaulted"] = overdrawn
    with known_truth.connect(tables)[0] as db:
        yield db, tables


@pytest.mark.parametrize("time", [None, "account.reviewed_on"])
def test_clauses_cover_what_their_tests_cover_in_the_table(bank, time):
    task, rng = bank[0].task("account.defaulted", time=time), np.random.default_rng(0)
    table = Explorer(task, Language()).explore(task, outcome_of(task, rng))
    features, head = table.features, task.target.head
    functions = {feature.aggregate.function for feature in features}
    assert functions >= {"count", "share", "mean", "min", "max"}
    columns = list(map(column_of, features, measured(Counter(task), features)))
    own = [number for number, feature in enumerate(features) if feature.scope.is_root]
    numbers = [*own, *rng.choice(len(table), 30).tolist()]
    checks = [
        Check(n, side, float(rng.choice(columns[n].cuts)), (1,) * bool(features[n].categories))
        for n in numbers
        for side in (False, True)
    ]
    pairs = rng.integers(2 * len(own) + 4, size=(20, 2))
    terms = [Conjunction((check,)) for check in checks]
    terms += [Conjunction((checks[i], checks[j])) for i, j in pairs]
    tests = [[check_conditions(features[c.column], c) for c in term.checks] for term in terms]
    expected = [term.holds(columns) for term in terms]
    for number in (n for n in numbers if columns[n].kind != "flag"):
        tests.append([unknown_conditions(features[number])])
        expected.append(np.isnan(columns[number].values))
    counted = Counter(task).counts(clause_of(head, each) for each in tests)
    for holds, counts in zip(expected, counted, strict=True):
        assert counts.rows.tolist() == np.flatnonzero(holds).tolist()


def test_summaries_match_the_rows(bank):
    db, tables = bank
    catalog, payment = db.catalog, tables["payment"]
    place = catalog.vocabulary["payment_account", 2], 1
    degrees = np.bincount(payment["account_id"])
    expected = 2000, np.count_nonzero(degrees), degrees @ degrees / 2000
    assert spreads(catalog, [place])[place] == pytest.approx(expected)
    place, channels = (catalog.vocabulary["payment_channel", 2], 1), payment["channel"].to_pylist()
    assert dict(frequent_values(catalog, [place])[place]) == {
        c: channels.count(c) for c in ("card", "cash")
    }


def test_a_relation_is_an_identity_only_if_no_fact_links_two_things(bank):
    engine = Engine(bank[0].catalog)
    for others, expected in (([1, 2], True), ([1, 3], False)):
        defined = engine.define("same", pa.table({"one": [1, 2], "other": others}))
        assert is_identity(engine.catalog, defined.vocabulary["same", 2]) == expected


def test_values_tied_at_the_limit_are_all_left_out():
    kinds = ["often"] * 9 + [f"kind {number}" for number in range(MOST_VALUES + 5)] * 3
    db, _ = known_truth.connect({"item": {"item_id": range(len(kinds)), "kind": kinds}})
    place = db.catalog.vocabulary["item_kind", 2], 1
    assert frequent_values(db.catalog, [place])[place] == (("often", 9),)


@pytest.mark.parametrize("size", [20, 120])
def test_a_sample_is_stratified_and_stands_for_all_the_examples(bank, size):
    task = bank[0].task("account.defaulted")
    positives = int(task.labels.sum())
    sample = sample_of(task, *drawn(task, size, np.random.default_rng(0)))
    assert (len(sample), sample.labels.sum()) == (size, min(size // 2, positives))
    assert (sample.weights.sum(), sample.weights @ sample.labels) == pytest.approx((200, positives))
    assert case_control(sample) == pytest.approx(1)
    assert np.all(task.weights == 1)
