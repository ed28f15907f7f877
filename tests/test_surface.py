"""Pins the released surface. A line of `surface.txt` may be added, but never changed or removed.

After adding to the surface, write the file again with `python -m tests.test_surface`.
"""

import inspect
import re
from pathlib import Path

import duckdb

import relearn
from relearn.cli.app import application
from relearn.learning.registry import LEARNERS, learner_class
from relearn.resources import resource

SNAPSHOT = Path(__file__).with_name("surface.txt")


def command_lines():
    for name, command in application().commands.items():
        yield f"command {name}"
        for parameter in command.params:
            is_option = parameter.param_type_name == "option"
            for flag in parameter.opts if is_option else [parameter.metavar]:
                yield f"command {name} {flag}"


def parameter_lines(name, function):
    yield f"python {name}"
    if inspect.isfunction(function):
        parameters = [
            p for p in inspect.signature(function).parameters.values() if p.name != "self"
        ]
        for position, parameter in enumerate(parameters):
            by_position = parameter.kind < parameter.VAR_POSITIONAL
            yield f"python {name}({parameter.name})" + f" at {position}" * by_position


def python_lines():
    for name in relearn.__all__:
        yield from parameter_lines(name, getattr(relearn, name))
    for owner in (relearn.Database, relearn.Model, relearn.Learner, relearn.Metrics):
        for name in {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}:
            if not name.startswith("_"):
                yield from parameter_lines(f"{owner.__name__}.{name}", getattr(owner, name, None))


def learner_lines():
    for name in LEARNERS:
        yield f"learner {name}"
        for setting in learner_class(name).settings().values():
            yield f"learner {name} {setting.name}"
            yield from (f"learner {name} {setting.name}={choice}" for choice in setting.choices)


def store_lines():
    with duckdb.connect() as connection:
        for path in [
            *sorted(resource("sql", "migrations").iterdir()),
            resource("sql", "views.sql"),
        ]:
            connection.execute(path.read_text())
        listed = (
            "SELECT table_name, column_name FROM duckdb_columns() WHERE schema_name = 'relearn'"
        )
        for table, column in connection.execute(listed).fetchall():
            yield f"store {table}.{column}"


def surface():
    return {*command_lines(), *python_lines(), *learner_lines(), *store_lines()}


def test_the_surface_is_the_released_one():
    released, present = set(SNAPSHOT.read_text().splitlines()), surface()
    assert not released - present, "These were released, and must stay."
    assert not present - released, "These are new: add them to the snapshot if they are to stay."


def promises(interface):
    """The lines of the surface that the written interface asks for."""
    usage = re.search(r"## Commands\s+```\n(.*?)```", interface, re.DOTALL)[1]
    for name, rest in re.findall(r"^relearn (\w+)(.*(?:\n {8,}.*)*)", usage, re.MULTILINE):
        yield f"command {name}"
        options = rest.split("; with")[0]
        yield from (f"command {name} {flag}" for flag in re.findall(r"--[\w-]+", options))
    shared = re.search(r"Wherever they apply:(.*?)Results go", interface, re.DOTALL)[1]
    for flag in re.findall(r"--[\w-]+", shared):
        yield from (f"command {name} {flag}" for name in ("learn", "cv"))
    learners = re.search(r"^Learners:(.*?)Weight learners", interface, re.DOTALL | re.MULTILINE)[1]
    for name, setting, choices in re.findall(r"`([\w-]+)`(?:\s\(`(\w+)=(.*?)`\))?", learners):
        yield f"learner {name}"
        yield from (
            f"learner {name} {setting}={choice}" for choice in choices.split("|") if setting
        )
    code = re.search(r"```python\n(.*?)```", interface, re.DOTALL)[1]
    owners = {"relearn": "", "db": "Database.", "model": "Model."}
    for owner, name in re.findall(r"\b(relearn|db|model)\.(\w+)\(", code):
        yield f"python {owners[owner]}{name}"
    for table, columns in re.findall(
        r"^\| `(\w+)` \|.*\| (`model`.*) \|$", interface, re.MULTILINE
    ):
        yield from (f"store {table}.{column}" for column in re.findall(r"`(\w+)`", columns))


def test_the_surface_keeps_every_promise_of_the_interface(shared):
    promised = set(promises((shared / "INTERFACE.md").read_text(encoding="utf-8")))
    assert len(promised) > 120
    assert not promised - surface()


if __name__ == "__main__":
    SNAPSHOT.write_text("".join(f"{line}\n" for line in sorted(surface())))
