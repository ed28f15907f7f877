"""What the demo prints: one question, its scorecard, what was planted, and how to go on."""

from __future__ import annotations

import shlex
from pathlib import Path

from rich.console import Group
from rich.text import Text

from relearn.cli.views import results
from relearn.cli.views.parts import View, code, counted, heading, table, text
from relearn.demo import shop
from relearn.evaluation.training import Training
from relearn.learning.registry import DEFAULT_LEARNER
from relearn.models.base import Model


def demo(training: Training, database: str, purchases: int, store: str) -> View:
    """`database` and `store` are the paths of the shop and of the database that holds the model."""
    yield heading(
        "Who will churn?", f"One line asks a made-up shop with {counted(purchases, 'purchase')}:"
    )
    yield code(f"  {_question(database, training.model.learner)}")
    yield from results.training(training)
    rows = []
    for planted in shop.PLANTED:
        found = verdict(training.model, planted.found_in(training.model))
        effect = "raises the odds" if planted.raises_odds else "lowers the odds"
        rows.append([f"  {planted.words}", effect, found])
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


def verdict(model: Model, rule: int | None) -> Text:
    """A scorecard numbers its factors and not its rules, so name the factor if the two differ."""
    if rule is None:
        return text("not found", "red")
    holders = (number for number, factor in enumerate(model.factors, 1) if rule in factor.rules)
    factor = next(holders, rule)
    return text(f"found as rule {rule}{'' if factor == rule else f', in factor {factor}'}", "green")


def _question(database: str, learner: str) -> str:
    """The command that asks the demo's question."""
    words = ["relearn", "learn", database, "--target", shop.TARGET, "--time", shop.MOMENT]
    return shlex.join(words if learner == DEFAULT_LEARNER else [*words, "--learner", learner])
