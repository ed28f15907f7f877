"""Recommendations from the command line, the store and jobs."""

import duckdb
import pytest

from tests.cli.running import relearn, rows
from tests.engine.links.shops import frames, pairs_of, shop

QUESTION = ("--for", "customers", "--horizon", "14d", "--target", "list(purchases.product_id)")
JOB = """
source = "shop.duckdb"
[[models]]
name = "nightly"
target = "purchases"
exclude = ["products.town", "products.price", "customers.town"]
validate = { folds = 2 }
gate = { metric = "precision_at_k" }
predict = { into = "suggested", top = 2, new = true }
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("shop") / "shop.duckdb"
    with duckdb.connect(path) as connection:
        for name, frame in frames(shop(), "customers", "products", "purchases").items():
            connection.from_arrow(frame).create(name)
    return path


@pytest.fixture(scope="module")
def learned(path):
    held_out = ("--test-from", "2024-03-20", "--top", 5)
    return relearn("learn", path, *QUESTION, *held_out, "--name", "next", "--json").json


@pytest.mark.slow
def test_a_list_is_learned_stored_and_measured_again(path, learned):
    again = relearn(
        "evaluate", path, "--model", "next", "--test-from", "2024-03-20", "--top", 5, "--json"
    )
    assert again.json["precision_at_k"] == learned["test"]["precision_at_k"] > 0.2
    assert learned["held_out"]["k"] == learned["test"]["k"] == 5
    ((text,),) = rows(path, "SELECT sql FROM relearn.rules WHERE model = 'next' AND rule_id = 1")
    assert rows(path, f"SELECT count(product_id) >= 0 FROM ({text})") == [(True,)]


@pytest.mark.slow
def test_a_list_is_predicted_explained_exported_and_reported(path, learned, tmp_path):
    asked = ("--model", "next", "--top", 2, "--new", "--as-of", "2024-04-01")
    predicted = relearn("predict", path, *asked, "--into", "best", "--json").json["predictions"]
    exported = rows(path, relearn("export", path, *asked).out)
    assert (
        len(predicted) == 120 and sorted(exported)[0][:3] == sorted(rows(path, "FROM best"))[0][:3]
    )
    why = relearn("explain", path, *predicted[0]["key"], "--model", "next", "--json").json
    assert why["probability"] == pytest.approx(predicted[0]["probability"])
    assert "never had before" in relearn("explain", path, *why["key"], "--model", "next").out
    report = relearn("report", path, "--model", "next", "--output", tmp_path / "next.html")
    assert report.status == 0 and "Which products" in (tmp_path / "next.html").read_text()


@pytest.mark.slow
def test_a_job_gates_on_a_ranking_figure_and_writes_new_links(path):
    (job := path.with_name("job.toml")).write_text(JOB)
    ran = relearn("run", job)
    assert ran.status == 0, ran
    suggested = set(rows(path, "SELECT customer_id, product_id FROM suggested"))
    assert len(suggested) == 120 and not suggested & pairs_of(shop()["purchases"])


def test_top_and_new_need_a_link_or_a_list(fixtures):
    asked = (fixtures / "gym", "--target", "member.cancelled")
    assert "link or list target" in relearn("learn", *asked, "--top", 3).refusal


@pytest.mark.slow
def test_a_task_file_says_which_items_may_be_suggested(path, learned):
    task = path.with_name("cheap.toml")
    task.write_text(f'source = "{path.name}"\namong = "price < 3"\n')
    cheap = {key for (key,) in rows(path, "SELECT product_id FROM products WHERE price < 3")}
    lines = relearn("predict", task, "--model", "next", "--top", 2).out.splitlines()[1:]
    assert len(lines) == 120 and {int(line.split(",")[2]) for line in lines} <= cheap
