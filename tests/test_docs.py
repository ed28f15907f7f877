"""The manual's examples run, print what the pages show, and its links lead somewhere."""

import ast
import json
import re

import pytest

from relearn.cli.app import application
from tests.manual import BLOCK, ROOT, refresh, run_page

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every_page
@pytest.mark.slow
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    for output in run_page(page, tmp_path):
        assert output.is_true, (
            f"{page.name} shows\n{output.shown}\nbut this is printed\n{output.printed}\n"
            f"If that is right, run: python -m tests.manual {page.relative_to(ROOT)}"
        )


def test_stale_output_is_noticed_and_refreshed(tmp_path):
    page = tmp_path / "page.md"
    example = "```python\nprint('plan is annual  0.97\\n\\nthe rest')\n```\n\n"
    shown = "<!-- output: 1 paragraph -->\n```text\n{}\n```\n"
    for text, is_true in (("plan is annual 0.96", True), ("age is over 40", False)):
        page.write_text(example + shown.format(text))
        (output,) = run_page(page, tmp_path / text)
        assert output.is_true == is_true
    refresh(page)
    assert page.read_text() == example + shown.format("plan is annual  0.97")


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = json.loads((ROOT / "docs" / "notebook.ipynb").read_text(encoding="utf-8"))
    namespace = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            *steps, last = ast.parse("".join(cell["source"])).body
            if isinstance(last, ast.Expr):  # A notebook displays it, as HTML if it can.
                exec(compile(ast.Module(steps, []), "cell", "exec"), namespace)
                value = eval(compile(ast.Expression(last.value), "cell", "eval"), namespace)
                assert getattr(value, "_repr_html_", lambda value=value: repr(value))()
            else:
                exec("".join(cell["source"]), namespace)
    assert namespace["training"].test.auc_roc > 0.7


def anchors(page):
    headings = re.findall(
        r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE
    )
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for file, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / file if file else page
        assert linked.exists(), file
        assert not anchor or anchor in anchors(linked), f"{file}#{anchor}"


def test_every_command_and_option_is_on_the_commands_page():
    page = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    for name, command in application().commands.items():
        assert f"\n## {name}\n" in page
        options = [flag for param in command.params for flag in param.opts if flag[0] == "-"]
        assert [flag for flag in options if not re.search(rf"{flag}(?![\w-])", page)] == []


def test_the_job_on_its_page_is_the_one_that_runs():
    job = (ROOT / "fixtures" / "nightly.toml").read_text()
    assert job in (ROOT / "docs" / "jobs.md").read_text(encoding="utf-8")
