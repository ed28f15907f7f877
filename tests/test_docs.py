"""Runs every `sh` and `python` block of the manual, page by page, and checks its links."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.running import relearn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# These install the project or start this very suite; .ci/run does both on a fresh clone.
SETUP = re.compile(r"(make|git clone|(python3? -m )?pip install|python3? -m (venv|benchmarks))\b")

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def commands(block):
    """A block's commands, one at a time unless it needs a shell's memory or a here-document."""
    if re.search(r"<<|^\s*(cd|export|for|if) |^\w+=", block, re.MULTILINE):
        return [block]
    lines = (line.strip() for line in block.replace("\\\n", " ").splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def is_plain_call(command):
    unquoted = re.sub(r"'[^']*'|\"[^\"$`]*\"|\s#.*", "", command)
    return command.startswith("relearn ") and not re.search(r"[|&;<>$`*()\n]", unquoted)


def run_command(command):
    if is_plain_call(command):
        ran = relearn(*shlex.split(command, comments=True)[1:])
        assert ran.status == 0, f"{command}\n{ran.err}"
    elif not SETUP.match(command):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        shell = ["bash", "-e", "-o", "pipefail", "-c", command]
        ran = subprocess.run(shell, capture_output=True, text=True, env=os.environ | {"PATH": path})
        assert ran.returncode == 0, f"{command}\n{ran.stderr}"


@every_page
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "fixtures", tmp_path / "fixtures")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        assert language not in ("", "bash", "shell", "py"), "Mark it sh, python or text."
        if language == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))
            exec(compile(padding + code, str(page), "exec"), namespace)
        elif language == "sh":
            for command in commands(code):
                run_command(command)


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


def test_the_job_on_its_page_is_the_one_that_runs():
    job = (ROOT / "fixtures" / "nightly.toml").read_text()
    assert job in (ROOT / "docs" / "jobs.md").read_text(encoding="utf-8")
