import html
import json
import os
import re
import shutil
import subprocess

import pyarrow as pa
import pytest

import relearn
from relearn.models.figures_text import percent_text
from relearn.report import write_report
from relearn.report.page import report_html
from relearn.report.scorecard import scorecard_pictures
from tests.backends.shop import TARGET, shop_tables
from tests.cli.running import relearn as command

HOSTILE = "<img src=x onerror=\"document.title='run'\">"

# Runs in a frame of the wanted width, since a headless window cannot be as narrow as a phone.
PROBE = """
const page = frames[0].document;
page.querySelectorAll("details").forEach((details) => (details.open = true));
const table = page.querySelectorAll("table.rules")[1];
const column = () => [...table.tBodies[0].rows].map((row) => Number(row.cells[3].dataset.value));
const button = table.querySelectorAll("button")[3];
button.click();
const descending = column();
button.click();
document.body.textContent = JSON.stringify({
  descending, ascending: column(), title: page.title, images: page.images.length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  curves: [...page.querySelectorAll("polyline")].filter((p) => p.getTotalLength() > 50).length,
});
"""


@pytest.fixture(scope="module")
def db():
    tables = shop_tables()
    status = [HOSTILE if value == "late" else value for value in tables["order"]['é"x'].to_pylist()]
    tables["order"] = tables["order"].set_column(2, "<b>status", pa.array(status))
    with relearn.connect(tables) as db:
        yield db


@pytest.fixture(scope="module")
def page(db, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    models = {
        "</title>one": db.learn(TARGET),
        "two": db.learn(TARGET, relearn.GSLP(max_candidates=50)),
    }
    write_report(path, db, models)
    return path


def test_the_page_holds_every_part_and_fetches_nothing(page):
    text = page.read_text()
    parts = ["Read this first", "AUC-ROC", "Calibration", "customer_id", "SELECT", "graph of pred"]
    assert [part for part in parts if part not in text] == []
    assert text.index("Read this first") < text.index("What it goes by")
    assert "order.customer_id → Customer" in text
    assert not re.search(r"https?:|<link|<img|<b>status|</title>one", text)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1200, 360])
def test_in_a_browser_it_sorts_fits_and_runs_no_data(page, width, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        assert not os.environ.get("RELEARN_REQUIRE_SERVERS"), "Chromium is not installed"
        pytest.skip("Chromium is not installed")
    frame = f'<iframe width="{width}" srcdoc="{html.escape(page.read_text())}"></iframe>'
    probe = tmp_path / "probe.html"
    probe.write_text(f"<meta charset=utf-8>{frame}<script>onload = () => {{{PROBE}}}</script>")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    arguments = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    dumped = subprocess.run(arguments, capture_output=True, text=True, timeout=120).stdout
    found = json.loads(html.unescape(re.search(r"<body>(\{.*\})", dumped)[1]))
    assert len(set(found["descending"])) > 1
    assert found["descending"] == sorted(found["descending"], reverse=True)
    assert found["ascending"] == sorted(found["descending"])
    assert (found["title"], found["images"]) == ("Rules for Customer.churned", 0)
    assert found["overflow"] == 0
    assert found["curves"] == 6


@pytest.mark.parametrize(
    ("target", "learner", "shown"),
    [
        ("order.net amount", relearn.Boost(), "Predicted and actual"),
        ("Customer.Select", relearn.LiftCover(iterations=1), "Accuracy"),
    ],
)
def test_numbers_and_classes_have_their_own_figures(db, target, learner, shown, tmp_path):
    write_report(tmp_path / "r.html", db, {"m": db.learn(target, learner)})
    assert shown in (tmp_path / "r.html").read_text()


def test_a_scorecard_leads_with_its_held_out_figure_and_its_waterfall_ends_at_the_score(fixtures):
    with relearn.connect(fixtures / "gym") as db:
        task = db.task("member.cancelled", time="member.renews_on")
        model = db.learn(task)
        text, steps = report_html(db, {"m": model}), scorecard_pictures(model, task).waterfall
        explained = model.explain(task, int(steps.key.split()[-1]))
    order = [
        f"<b>{model.held_out.auc_roc:.2f}</b>",
        "What it goes by",
        "Lift by decile",
        "How well",
    ]
    order[2:2] = [html.escape(factor.description, quote=False) for factor in model.factors]
    places = [text.index(part) for part in order]
    assert places == sorted(places)
    assert steps.last == percent_text(explained.probability)
    assert len(steps.falls) == len(model.factors) > 1


def test_the_command_compares_model_files_on_held_out_folds(fixtures, tmp_path):
    source, saved = fixtures / "facts" / "schools.pl", tmp_path / "m.json"
    with relearn.connect(source) as db:
        fold = next(iter(db.task().folds))
        db.learn(learner="liftcover").save(saved)
    twin = shutil.copy(saved, tmp_path / "twin.json")
    output = tmp_path / "r.html"
    command("report", source, "--model", saved, "--model", twin, "--test", fold, "--output", output)
    assert f"Measured on the folds {fold}" in output.read_text()
    assert output.read_text().count('<table class="rules">') == 2


def test_the_command_says_where_it_wrote(fixtures, tmp_path):
    model, page = fixtures / "markov/weighted.mln", tmp_path / "page.html"
    ran = command("report", fixtures / "markov/town", "--model", model, "--output", page)
    assert ran.out.split()[0] == "Wrote"
