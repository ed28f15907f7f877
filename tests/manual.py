"""Runs the examples on a page of the manual, and keeps the output shown on it true.

A `text` block under the comment `<!-- output -->` shows what the code block before it prints.
`<!-- output: 2 paragraphs -->` shows only the start. To write today's output into the pages:

    python -m tests.manual README.md docs/tutorial.md
"""

import contextlib
import difflib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.cli.running import relearn

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
OUTPUT_MARK = re.compile(r"<!-- output(?:: (\d+) paragraphs?)? -->\n+\Z")
# These install the project or start this very suite; .ci/run does both on a fresh clone.
SETUP = re.compile(
    r"(make|git clone|(python3? -m )?pip install|python3? -m (venv|benchmarks)|\. \.venv)\b"
)
# A figure may differ in its last digit between machines, and a weak factor may come or go.
# Below this share of words in common, a reader would no longer recognise the output.
LEAST_LIKENESS = 0.8


class Output(NamedTuple):
    """What a page shows, what its example really printed, and where the shown text lies."""

    shown: str
    printed: str
    span: tuple[int, int]

    @property
    def is_true(self):
        """Whether the two have nearly the same words. Numbers and layout may differ."""
        shown, printed = (re.findall(r"[^\W\d]+", text) for text in (self.shown, self.printed))
        likeness = difflib.SequenceMatcher(None, shown, printed, autojunk=False).ratio()
        return bool(printed) and likeness >= LEAST_LIKENESS


def run_page(page, folder):
    """Run every `sh` and `python` block in `folder`, and return the page's shown outputs."""
    shutil.copytree(ROOT / "fixtures", folder / "fixtures")
    text, namespace, printed, outputs = page.read_text(encoding="utf-8"), {}, "", []
    with contextlib.chdir(folder):
        for block in BLOCK.finditer(text):
            language, code = block.groups()
            assert language not in ("", "bash", "shell", "py"), "Mark it sh, python or text."
            if language == "python":
                # Padding makes a traceback give the line of the page.
                padding = "\n" * text.count("\n", 0, block.start(2))
                with contextlib.redirect_stdout(io.StringIO()) as out:
                    exec(compile(padding + code, str(page), "exec"), namespace)
                printed = out.getvalue()
            elif language == "sh":
                printed = "".join(map(_run_command, _commands(code)))
            elif mark := OUTPUT_MARK.search(text, 0, block.start()):
                outputs.append(Output(code, _as_shown(printed, mark[1]), block.span(2)))
    return outputs


def _as_shown(printed, paragraphs):
    """Times are left out, since they tell only of the machine that refreshed the page."""
    trimmed = "\n".join(line.rstrip() for line in printed.splitlines()).strip("\n")
    kept = trimmed.split("\n\n")[: int(paragraphs) if paragraphs else None]
    return re.sub(r"\b\d+\.\d s\b", "… s", "\n\n".join(kept)) + "\n"


def _commands(block):
    """A block's commands, one at a time unless it needs a shell's memory or a here-document."""
    if re.search(r"<<|^\s*(cd|export|for|if) |^\w+=", block, re.MULTILINE):
        return [block]
    lines = (line.strip() for line in block.replace("\\\n", " ").splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _is_plain_call(command):
    unquoted = re.sub(r"'[^']*'|\"[^\"$`]*\"|\s#.*", "", command)
    return command.startswith("relearn ") and not re.search(r"[|&;<>$`*()\n]", unquoted)


def _run_command(command):
    """What a terminal would show: the notes and warnings, and then the result."""
    if _is_plain_call(command):
        ran = relearn(*shlex.split(command, comments=True)[1:])
        assert ran.status == 0, f"{command}\n{ran.err}"
        return ran.err + ran.out
    if SETUP.match(command):
        return ""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    shell = ["bash", "-e", "-o", "pipefail", "-c", command]
    ran = subprocess.run(shell, capture_output=True, text=True, env=os.environ | {"PATH": path})
    assert ran.returncode == 0, f"{command}\n{ran.stderr}"
    return ran.stderr + ran.stdout


def refresh(page):
    """Replace each output that a page shows by what its example prints today."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs = run_page(page, Path(folder))
    for _, printed, (start, end) in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name))
