"""The demo's story: what was planted, what was found, and how to go on."""

from __future__ import annotations

import shlex
from pathlib import Path

from rich.console import Group

from relearn.cli.views import results
from relearn.cli.views.parts import View, code, counted, heading, table, text
from relearn.demo import shop
from relearn.evaluation.training import Training


def demo(training: Training, database: str, purchases: int, store: str) -> View:
    yield heading(
        database, f"a made-up shop with {counted(purchases, 'purchase')}. Who will churn?"
    )
    yield from results.training(training)
    rows = []
    for planted in shop.PLANTED:
        number = planted.found_in(training.model)
        verdict = text(f"found as rule {number}", "green") if number else text("not found", "red")
        rows.append(
            [f"  {planted.words}", "raises it" if planted.raises_odds else "lowers it", verdict]
        )
    yield Group(heading("Planted in the data"), table(["", "", ""], rows))
    yield heading("Ask why one customer got a score")
    elsewhere = "" if store == database else f" --store {shlex.quote(store)}"
    yield code(f"  relearn explain {shlex.quote(database)} 42 --model demo{elsewhere}")
    yield heading(f"The rules are tables in {store}. Query them with any DuckDB client")
    # DuckDB asks for the catalog too when the file has the schema's name.
    schema = "relearn.relearn" if Path(store).stem.casefold() == "relearn" else "relearn"
    yield code(
        "  SELECT description, weight, positives, negatives\n"
        f"  FROM {schema}.rules WHERE model = 'demo' ORDER BY rule_id;"
    )
