import numpy as np
import pyarrow as pa
import pytest

from relearn.boost import sampling
from relearn.boost.factors.columns import Split
from relearn.boost.measurements.exploration import Explorer, Language
from relearn.boost.sampling import Scale, case_control, growing_samples, objective_of
from relearn.engine.counter import Counter
from relearn.engine.engine import Engine
from relearn.engine.summaries import MOST_VALUES, frequent_values, is_identity, spreads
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
    table = Explorer(task, task, objective_of(task, Scale()), Language()).explore(rng)
    columns = table.columns()
    functions = {feature.aggregate.function for feature in table.features}
    assert functions >= {"count", "share", "sum", "mean", "min", "max"}
    own = [c for c, feature in enumerate(table.features) if feature.scope.is_root]
    splits = [
        Split((column,), above, int(rng.integers(1, columns.bins[column])))
        for column in [*own, *rng.choice(len(table), 40).tolist()]
        for above in (False, True)
    ]
    for group in np.unique(columns.groups[columns.groups >= 0])[:3]:
        splits.append(Split(tuple(np.flatnonzero(columns.groups == group)[:2].tolist()), True, 1))
    conjunctions = [(split,) for split in splits]
    conjunctions += [
        (splits[i], splits[j]) for i, j in rng.integers(2 * len(own) + 4, size=(20, 2))
    ]
    counted = Counter(task).counts(map(table.clause, conjunctions))
    for conjunction, counts in zip(conjunctions, counted, strict=True):
        assert counts.rows.tolist() == np.flatnonzero(columns.covers(conjunction)).tolist()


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


def test_samples_are_stratified_weighted_and_stop_when_the_rare_class_is_used_up(bank, monkeypatch):
    task = bank[0].task("account.defaulted")
    positives = int(task.labels.sum())
    monkeypatch.setattr(sampling, "SAMPLE_SIZES", (20, 120, 130))
    first, second = growing_samples(task, np.random.default_rng(0))
    assert (len(first), first.labels.sum()) == (20, 10)
    assert (len(second), second.labels.sum()) == (120, positives)
    for sample in (first, second):
        assert (sample.weights.sum(), sample.weights @ sample.labels) == pytest.approx(
            (200, positives)
        )
        assert case_control(objective_of(sample, Scale())).weights == pytest.approx(1)
    assert np.all(task.weights == 1)


@pytest.mark.parametrize(("effect", "is_clear"), [(0.0, False), (9.0, True)])
def test_a_sample_is_enough_only_when_its_signal_dwarfs_chance(effect, is_clear):
    rng = np.random.default_rng(0)
    size = rng.normal(size=1500)
    columns = {"item_id": range(1500), "size": size, "sold": known_truth.drawn(rng, effect * size)}
    task = known_truth.connect({"item": columns})[0].task("item.sold")
    objective = objective_of(task, Scale())
    table = Explorer(task, task, objective, Language()).explore(rng)
    assert sampling.tells_candidates_apart(table.columns(), objective, rng) == is_clear
