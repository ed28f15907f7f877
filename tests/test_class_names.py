"""A search for a class by its name finds one class."""

import re
from collections import defaultdict
from pathlib import Path

import relearn

PACKAGE = Path(relearn.__file__).parent

SHARED_NAMES = {
    # Two ideas: the labels that boosting fits, and scores beside labels. Renaming one ends this.
    "Outcome": ["boost/factors/losses.py", "metrics/figures.py"],
    # One idea, a program as it was read, in each format's own folder.
    "Program": ["formats/alchemy/program.py", "formats/lpad/program.py"],
}


def sources():
    for path in sorted(PACKAGE.rglob("*.py")):
        yield path.relative_to(PACKAGE).as_posix(), path.read_text(encoding="utf-8")


def test_no_two_public_classes_share_a_name():
    files_of = defaultdict(list)
    for file, text in sources():
        for name in re.findall(r"^class ([A-Z]\w*)", text, re.M):
            files_of[name].append(file)
    shared = {name: files for name, files in files_of.items() if len(files) > 1}
    assert shared == SHARED_NAMES
