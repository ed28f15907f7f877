"""The recommender beside the simple ones, on purchases, on ratings, and on a million links.

The simple recommenders are written out here in numpy, and share no code with relearn.
"""

from __future__ import annotations

import datetime
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Context, Table, isolated

K = 10
_TEST_DAY, _HORIZON, _HALF_LIFE = datetime.datetime(2017, 10, 1), 28, 90
Truth = Mapping[int, set[int]]


def _precision(lists: Mapping[int, Any], truth: Truth) -> float:
    """Over the entities of `truth`. One without a list has no hits."""
    return float(
        np.mean([len(true.intersection(lists.get(e, ()))) / K for e, true in truth.items()])
    )


def _grouped(entities: Any, items: Any) -> dict[int, set[int]]:
    found = defaultdict(set)
    for entity, item in zip(np.asarray(entities).tolist(), np.asarray(items).tolist(), strict=True):
        found[entity].add(item)
    return found


def _learned_lists(source: Any, question: dict[str, Any], **asked: Any) -> dict[int, set[int]]:
    import relearn

    with relearn.connect(source, threads=1) as db:
        as_of = asked.get("as_of")
        model = db.train(db.task(**question), test_from=as_of).model
        top = model.predict(db, top=K, **asked)
    return _grouped(top.columns[0], top.columns[-2])


def _purchases(folder: Path) -> Iterator[dict[str, Any]]:
    import duckdb

    connection = duckdb.connect()
    connection.execute(
        "CREATE TABLE bought AS SELECT household_id AS e, product_id AS i, "
        "epoch($day - transaction_timestamp::TIMESTAMP) / 86400 AS age FROM read_parquet($file)",
        {"day": _TEST_DAY, "file": str(folder / "transactions.parquet")},
    )

    def lists(query: str) -> dict[int, set[int]]:
        return _grouped(*connection.execute(query).fetchnumpy().values())

    def own_best(score: str) -> dict[int, set[int]]:
        return lists(
            "SELECT e, i FROM bought WHERE age > 0 GROUP BY e, i "
            f"QUALIFY row_number() OVER (PARTITION BY e ORDER BY {score} DESC, i) <= {K}"
        )

    truth = lists(
        f"SELECT DISTINCT e, i FROM bought WHERE age <= 0 AND age > -{_HORIZON} "
        "AND e IN (SELECT e FROM bought WHERE age > 0)"
    )
    popular = lists(
        f"SELECT 0, i FROM bought WHERE age > 0 GROUP BY i ORDER BY count(*) DESC LIMIT {K}"
    )[0]
    simple = {
        "popularity": dict.fromkeys(truth, popular),
        "own most frequent": own_best("count(*)"),
        f"own, {_HALF_LIFE}-day half-life": own_best(f"sum(0.5 ** (age / {_HALF_LIFE}))"),
    }
    for name, found in simple.items():
        yield {"recommender": name, "precision at 10": _precision(found, truth)}
    question = {"target": "list(transactions.product_id)", "entity": "transactions.household_id"}
    run = isolated(_learned_lists, folder, question | {"horizon": f"{_HORIZON}d"}, as_of=_TEST_DAY)
    yield _row(run, truth)


def _row(run: Any, truth: Truth) -> dict[str, Any]:
    precision = run.failure or _precision(run.value, truth)
    costs = {"CPU s": run.cpu_seconds, "peak MB": round(run.peak_mb)}
    return {"recommender": "relearn", "precision at 10": precision, **costs}


def _simple_lists(users: np.ndarray, items: np.ndarray) -> dict[str, dict[int, list[int]]]:
    """Each user's best new items by popularity, and by the sum of their cosines with its own."""
    from scipy import sparse

    (user_keys, rows), (item_keys, columns) = (
        np.unique(k, return_inverse=True) for k in (users, items)
    )
    has = sparse.csr_array((np.ones(len(rows), "f4"), (rows, columns))).toarray() > 0
    unit = has / np.sqrt(has.sum(axis=0, dtype="f4"))
    scores = {
        "popularity": has.sum(axis=0) * np.ones(has.shape),
        "item cosine": (has @ unit.T) @ unit,
    }
    best = {n: np.argsort(np.where(has, 1, -s), kind="stable")[:, :K] for n, s in scores.items()}
    keys = user_keys.tolist()
    return {n: dict(zip(keys, item_keys[top].tolist(), strict=True)) for n, top in best.items()}


def _held_out_links(links: np.ndarray, file: Path, simple: bool) -> Iterator[dict[str, Any]]:
    """A random fifth of the links is the test."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    is_test = np.random.default_rng(0).random(len(links)) < 0.2
    (users, items), truth = links[~is_test].T, _grouped(*links[is_test].T)
    for name, lists in _simple_lists(users, items).items() if simple else ():
        yield {"recommender": name, "precision at 10": _precision(lists, truth)}
    pq.write_table(pa.table({"user_id": users, "item_id": items}), file)
    yield _row(isolated(_learned_lists, file, {"target": file.stem}, new=True), truth)


def generated_links(count: int, *, has_tastes: bool) -> np.ndarray:
    """Users with 25 links each. With tastes, half lie among 100 items of their own kind."""
    rng, kinds = np.random.default_rng(0), max(count // 6000, 2)
    users = rng.integers(count // 25, size=count)
    items = rng.integers(100 * kinds, size=count)
    if has_tastes:
        own = users % kinds * 100 + (100 * rng.random(count) ** 2).astype(int)
        items = np.where(rng.random(count) < 0.5, own, items)
    return np.unique(np.column_stack([users, items]), axis=0)


def run(context: Context) -> Iterator[Table]:
    table = Table(
        "Recommendations",
        "Precision at 10, on one thread, from opening the data to every entity's list, with the "
        "training and test figures that `learn` prints. Purchases are those of the 28 days from "
        "2017-10-01, for households that buy then and bought before. Elsewhere a random fifth of "
        "the links is the test, and known links are left out of the lists. Generated users have "
        "25 links each; with tastes, half of them lie among 100 items of the user's own kind.",
    )
    file, runs = context.scratch / "links.parquet", {}
    if (journey := context.data / "journey").is_dir() and not context.quick:
        runs["Complete Journey"] = _purchases(journey)
    for name in ("ml-latest-small", "movielens100k"):
        if (ratings := context.data / name / "ratings.csv").is_file():
            links = np.loadtxt(ratings, np.int64, delimiter=",", skiprows=1, usecols=(0, 1))
            runs[name] = _held_out_links(links, file, simple=True)
    large = 125_000 if context.quick else 1_300_000
    for name, count, has_tastes in (("tastes", large, True), ("random", 50_000, False)):
        links = generated_links(count, has_tastes=has_tastes)
        label = f"{name}, {0.8 * len(links):,.0f} links to {links[:, 1].max() + 1:,} items"
        runs[label] = _held_out_links(links, file, simple=count < 100_000)
    for data, rows in runs.items():
        for row in rows:
            table.add({"data": data, **row})
    yield table
