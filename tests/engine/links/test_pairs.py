import datetime
import math
from dataclasses import replace

import numpy as np
import pytest

import relearn
from relearn.boost.links.proposals import proposed_measures
from relearn.engine.links.graph import PathLimits
from relearn.engine.links.measurer import measuring
from relearn.engine.links.measures import KINDS
from relearn.models.links.labelled import by_moment
from tests.engine.links.shops import LIST, frames, pairs_of, shop

EVERYTHING = PathLimits(1000, 1000, 1000, is_exhaustive=True)


def measured(task, limits=EVERYTHING, **asked):
    measures = proposed_measures(task)
    with measuring(task, measures, limits) as measurer:
        (pairs,) = measurer.blocks(np.arange(len(measurer.entities)), **asked)
        ends = measurer.entities.take(pairs.entities)[0], measurer.items.take(pairs.items)[0]
    keys = zip(*(end.to_pylist() for end in ends), strict=True)
    return measures, dict(zip(keys, pairs.values.T, strict=True))


def defined(measure, links, tables, entity, item, population):
    """The measures that need no time, from their definitions."""
    own = {i for e, i in links if e == entity}
    holders = {j: {e for e, i in links if i == j} for j in {*own, item}}
    if measure.kind == "together":
        both = {j: len(holders[j] & holders[item]) for j in own - {item}}
        sizes = {j: math.sqrt(len(holders[j]) * len(holders[item])) for j in both}
        return sum(n / (sizes[j] + 5) for j, n in both.items() if n >= 2) / max(len(own), 1)
    if measure.kind == "similar" and own:
        others = {v: {i for e, i in links if e == v} for v in {e for e, _ in links} - {entity}}
        weights = {v: len(own & theirs) ** 2 / len(theirs) for v, theirs in others.items()}
        return sum(weights[v] for v in holders[item] - {entity}) / (sum(weights.values()) or 1)
    if measure.kind == "onward":
        between = [v for v in own & holders[item] if len({entity, v, item}) == 3]
        return sum(sum(e == v for e, _ in links) ** -0.5 for v in between)
    if not measure.through:
        return {
            "popularity": len(holders[item]) / population,
            "similar": len(holders[item]) / population,
            "activity": len(own),
            "returned": int(entity != item and (item, entity) in links),
        }[measure.kind]
    town = {row["product_id"]: row["town"] for row in tables["products"]}
    home = {row["customer_id"]: row["town"] for row in tables["customers"]}
    neighbours = {e for e in home if home[e] == home[entity]} - {entity}
    return {
        "taste": sum(town[i] == town[item] for i in own) / max(len(own), 1),
        "group": len(holders[item] & neighbours) / (len(neighbours) + 3),
        "shared": int(home[entity] == town[item]),
        "direct": int((entity, item) in pairs_of(tables["views"])),
        "item_number": tables["products"][item]["price"],
    }[measure.kind]


def of_a_link_table(connect):
    """A pair is measured as if its own link were absent."""
    tables = shop(1, customers=24, products=20, each=8)
    links = pairs_of(tables["purchases"])
    with connect(tables) as db:
        measures, found = measured(db.task("purchases"))
    assert len(found) == 24 * 20
    for pair in [*sorted(links)[::3], *sorted(found)[::7]]:
        for measure, value in zip(measures, found[pair], strict=True):
            yield measure, value, defined(measure, links - {pair}, tables, *pair, 24)


def of_one_table(connect):
    links = {(a, (a * step + 1) % 13) for a in range(13) for step in (1, 2, 5)}
    tables = {
        "person": [{"person_id": n} for n in range(13)],
        "knows": [{"person1_id": a, "person2_id": b} for a, b in links],
    }
    with connect(tables) as db:
        measures, found = measured(db.task("knows"))
    for pair, values in found.items():
        for measure, value in zip(measures, values, strict=True):
            if measure.kind in ("onward", "returned"):
                yield measure, value, defined(measure, links, tables, *pair, 13)


def of_a_list(connect):
    """It is measured on the rows before its moment."""
    tables = shop(2, customers=16, products=16, each=20)
    with connect(tables) as db:
        task = by_moment(db.task(**LIST))[-2]
        measures, found = measured(task)
    now = datetime.datetime.fromisoformat(str(task.moments[0]))
    ages = {}
    for row in (row for row in tables["purchases"] if row["bought_at"] < now):
        age = (now - row["bought_at"]) / datetime.timedelta(days=1)
        ages.setdefault((row["customer_id"], row["product_id"]), []).append(age)

    def expected(measure, entity, item):
        own, days = ages.get((entity, item), []), measure.days or math.inf
        theirs = [each for (_, i), each in ages.items() if i == item]
        recent = {pair for pair, each in ages.items() if min(each) <= days}
        lately, before = (sum(min(each) <= n * days for each in theirs) for n in (1, 4))
        gap = (max(own) - min(own)) / (len(own) - 1) if len(own) > 1 else math.nan
        timed = {
            "times": sum(0.5 ** (age / days) for age in own),
            "since_last": min(own, default=math.nan),
            "periods": len({math.ceil(age / days) for age in own if age <= 6 * days}),
            "overdue": min(own, default=0) / gap,
            "trend": (lately + 3) / (before / 4 + 3),
            "repeat_rate": sum(len(set(each)) > 1 for each in theirs) / (len(theirs) + 3),
            "item_since_last": min(map(min, theirs)),
            "item_since_first": max(map(max, theirs)),
        }
        if measure.kind in timed:
            return timed[measure.kind]
        return defined(measure, recent, tables, entity, item, 15)

    for pair in sorted(found)[::5]:
        for measure, value in zip(measures, found[pair], strict=True):
            yield measure, value, expected(measure, *pair)


def in_duckdb(tables):
    return relearn.connect(frames(tables))


def check_every_kind(connect):
    checked = set()
    for cases in (of_a_link_table, of_one_table, of_a_list):
        for measure, value, expected in cases(connect):
            assert value == pytest.approx(expected, abs=2e-6, nan_ok=True), measure
            if expected > 0:
                checked.add(measure.kind)
    assert checked == set(KINDS)


def test_every_kind_equals_its_definition():
    check_every_kind(in_duckdb)


def test_candidates_are_few_and_an_entity_without_links_gets_the_popular_items():
    tables = shop(3, products=200, each=8)
    links = pairs_of(tables["purchases"])
    with relearn.connect(frames(tables, "customers", "products", "purchases")) as db:
        task = db.task("purchases", exclude=["customers.town"])
        _, found = measured(task, PathLimits(5, 5, 5, 4))
        known = replace(task, known=task.subset(task.labels == 0))
        assert all(values[0] == 0 for values in measured(known)[1].values())
    assert links < found.keys() and len(found) < 60 * 30
    holders = np.bincount([item for _, item in links])
    assert {i for e, i in found if e == 59} == set(np.argsort(-holders, kind="stable")[:4])
