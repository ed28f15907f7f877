"""The tables, keys and task that `describe` found."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any

from rich.console import Group
from rich.text import Text

from relearn.cli.views.parts import View, code, counted, heading, lines, number, table, text

Facts = Mapping[str, Any]

# rich takes half a millisecond to lay out a row, so longer lists are padded by hand.
_MOST_DRAWN_COLUMNS = 200
_KEY_LISTS = {
    "foreign_keys": ("Joins", ""),
    "shared_keys": ("Shared keys", "columns of one kind of thing that has no table"),
    "candidate_keys": ("Possible joins", "not used unless a task file declares them"),
}


def description(found: Facts, source: str = "SOURCE") -> View:
    if "format" in found:
        yield from _facts(found)
    else:
        yield from map(_table, found["tables"])
    for key, (title, remark) in _KEY_LISTS.items():
        if found[key]:
            rows = (_join(join, key == "foreign_keys") for join in found[key])
            yield Group(heading(title, remark), table(["", "", ""], rows))
    if found.get("modes"):
        modes = [text(mode) for mode in found["modes"]]
        legend = "what a rule may use: + is given, - is new, # is a constant"
        yield Group(heading("Modes", legend), table(["", ""], _side_by_side(modes)))
    yield from map(_target, found.get("targets", ()))
    if found.get("reading"):
        yield lines(*map(text, found["reading"]))
    if found["questions"]:
        yield heading("Questions to ask")
    for question in found["questions"]:
        command = " ".join(map(_for_a_shell, ["relearn", "learn", source, *question["arguments"]]))
        yield Text("\n", no_wrap=True).join([text(question["description"]), code(f"  {command}")])


def _for_a_shell(word: str) -> str:
    quoted = shlex.quote(word)
    return f'"{word}"' if quoted != word and not re.search(r'["$`\\!]', word) else quoted


def _side_by_side(cells: list[Text]) -> Iterable[tuple[Text, Text]]:
    half = (len(cells) + 1) // 2
    return zip_longest((text("  ") + cell for cell in cells[:half]), cells[half:], fillvalue=Text())


def _facts(found: Facts) -> View:
    yield lines(
        heading(f"{found['format']} data", counted(found["worlds"], "world")),
        *(
            text(f"{label}: {', '.join(found[key])}")
            for label, key in (("Targets", "declared_targets"), ("Folds", "folds"))
            if found[key]
        ),
    )
    rows = (
        [each["name"], number(each["rows"]), ", ".join(c["name"] for c in each["columns"])]
        for each in found["tables"]
    )
    yield table(["table", "rows", "columns"], rows, right=[1])


def _table(each: Facts) -> Group:
    remarks = [counted(each["rows"], "row")]
    if each["primary_key"]:
        remarks.append(f"key {', '.join(each['primary_key'])} ({_origin(each['key_declared'])})")
    if each["dated_by"]:
        remarks.append(f"dated by {each['dated_by']}")
    title = heading(each["name"], "; ".join(remarks))
    if len(each["columns"]) > _MOST_DRAWN_COLUMNS:
        return Group(title, _plain_columns(each["columns"]))
    rows = (
        [
            f"  {column['name']}",
            text(column["kind"], "dim" if column["kind"] in ("text", "unusable") else "cyan"),
            text(_spread(column) + _wait(each, column["name"]), "dim"),
        ]
        for column in each["columns"]
    )
    return Group(title, table(["", "", ""], rows))


def _plain_columns(columns: list[Facts]) -> Text:
    width = max(len(column["name"]) for column in columns)
    return lines(*(text(f"  {c['name']:{width}}  {c['kind']:10}  {_spread(c)}") for c in columns))


def _spread(column: Facts) -> str:
    values = [] if column["distinct"] is None else [counted(column["distinct"], "value")]
    return ", ".join(values + ([f"{column['nulls']:,} missing"] if column["nulls"] else []))


def _wait(table: Facts, column: str) -> str:
    """What keeps a column from the rules of a task with time."""
    if column in table.get("overwritten", ()):
        return "; not used, as later events overwrite it"
    until = table.get("hidden_until", {}).get(column)
    return f"; hidden until {'it' if until == column else until} has passed" if until else ""


def _origin(declared: bool) -> str:
    return "declared" if declared else "guessed"


def _join(key: Facts, with_origin: bool) -> list[str | Text]:
    return [
        f"  {key['table']}.{', '.join(key['columns'])}",
        f"-> {key['ref_table']}.{', '.join(key['ref_columns'])}",
        text(_origin(key["declared"]) if with_origin else "", "dim"),
    ]


def _target(target: Facts) -> Text:
    facts = [counted(target["examples"], "example")]
    if target["positives"] is not None:
        values = ", ".join(map(str, target["positive_values"]))
        facts.append(f"{target['positives']:,} positive" + (f" ({values})" if values else ""))
    if target["classes"]:
        facts.append(f"classes {', '.join(map(str, target['classes']))}")
    if target["unlabelled"]:
        facts.append(f"{target['unlabelled']:,} more to predict")
    return heading(f"Target {target['target']}", "; ".join(facts))
