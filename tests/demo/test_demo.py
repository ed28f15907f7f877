from types import SimpleNamespace

import pytest

from relearn.cli.views import tour
from relearn.demo import shop
from relearn.logic.clauses import Clause, Literal
from relearn.logic.terms import Var
from relearn.models.rules import Rule
from relearn.sources.databases import Access
from tests.cli.running import relearn, rows


def test_the_demo_finds_its_planted_rules_and_ends_with_sql_that_runs(tmp_path):
    path = tmp_path / "shop.duckdb"
    ran = relearn("demo", path, "--rows", 20_000)
    assert ran.out.count("found as rule") == len(shop.PLANTED), ran
    opening, asked, reading, scorecard = ran.out.split("\n\n")[:4]
    assert reading.startswith("An example is one row of customer")
    assert opening.startswith("Who will churn?") and "Held out: AUC-ROC" in scorecard
    assert (
        asked.split() == f"relearn learn {path} --target {shop.TARGET} --time {shop.MOMENT}".split()
    )
    described = rows(path, "\n".join(ran.out.splitlines()[-2:]))
    titles = [description.lower().split(":")[0] for description, *_ in described]
    assert titles and all(title in ran.out.lower() for title in titles)
    assert shop.ensure_shop(path, None, Access()) == 20_000
    assert "Delete it" in relearn("demo", path, "--rows", 500).refusal


@pytest.mark.parametrize("purchases", [1, 300_000])
def test_the_shop_is_the_same_whatever_the_threads(tmp_path, purchases):
    digests = set()
    for threads in (1, 2):
        shop.make_shop(path := tmp_path / f"{threads}.duckdb", purchases, Access(threads))
        for table in ("purchase", "customer"):
            digests.update(rows(path, f"SELECT count(*), sum(hash({table})) FROM {table}"))
    assert len(digests) == 2 and purchases in {count for count, _ in digests}


def test_a_planted_rule_is_not_found_with_the_wrong_sign():
    clause = Clause(Literal("h", (Var("C"),)), (Literal("customer_plan", (Var("C"), "annual")),))
    for weight, expected in ((-1, [None, None, None, 1]), (1, [None] * 4)):
        model = SimpleNamespace(rules=[Rule("", "", weight, clause=clause)])
        assert [planted.found_in(model) for planted in shop.PLANTED] == expected


def test_a_rule_is_given_with_its_factor_where_their_numbers_differ():
    model = SimpleNamespace(factors=[SimpleNamespace(rules=(1, 2)), SimpleNamespace(rules=(3,))])
    verdicts = [tour.verdict(model, rule).plain for rule in (1, 3, None)]
    assert verdicts == ["found as rule 1", "found as rule 3, in factor 2", "not found"]
