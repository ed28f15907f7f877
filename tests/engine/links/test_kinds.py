"""The manual and the model file's schema list the registry's kinds. To bring them up to date:

python -m tests.engine.links.test_kinds
"""

import json
import re
from pathlib import Path

from relearn.engine.links.measures import KINDS

ROOT = Path(__file__).parents[3]
PAGE, SCHEMA = ROOT / "docs/recommendations.md", next((ROOT / "schemas").glob("model*.json"))


def page():
    rows = [
        f"| `{name}` | {kind.__doc__.splitlines()[0].rstrip('.')} |\n"
        for name, kind in KINDS.items()
    ]
    table = "| name in a model file | measurement |\n|---|---|\n" + "".join(rows)
    return re.sub(r"\| name in a model file .*?\n(?=\n)", table, PAGE.read_text(), flags=re.DOTALL)


def schema():
    document = json.loads(SCHEMA.read_text())
    document["$defs"]["pair_measure"]["properties"]["kind"]["enum"] = list(KINDS)
    return document


def test_the_manual_and_the_schema_list_every_kind():
    assert PAGE.read_text() == page() and "| `popularity` |" in page()
    assert json.loads(SCHEMA.read_text()) == schema()


if __name__ == "__main__":
    PAGE.write_text(page())
    SCHEMA.write_text(json.dumps(schema(), indent=2, ensure_ascii=False) + "\n")
