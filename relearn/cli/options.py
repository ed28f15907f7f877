"""The arguments and options that commands share. A command takes a group as one parameter."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from relearn.cli.parameters import Option, Positional
from relearn.errors import RelearnError, nearest

if TYPE_CHECKING:
    from relearn.database import Database
    from relearn.learning.base import Learner
    from relearn.models.base import Model


def text_option(flag: str, metavar: str, help: str) -> Any:
    return Option(flag, metavar=metavar, help=help)


_SOURCE_HELP = "A database, table files, fact files or a task file."

Source = Annotated[str, Positional(metavar="SOURCE", help=_SOURCE_HELP)]
OptionalSource = Annotated[str | None, Positional(metavar="[SOURCE]", help=_SOURCE_HELP)]
ModelName = Annotated[
    str, text_option("--model", "M", "A stored model's name, or a .json, .pl or .mln file.")
]
NoFormulaGuard = Annotated[
    bool,
    Option("--no-formula-guard", help="In CSV, put no apostrophe before text such as =1 or @ann."),
]
Reasons = Annotated[
    int, Option("--reasons", metavar="N", min=0, help="Add the N factors that raise a score most.")
]
Top = Annotated[
    int | None,
    Option("--top", metavar="K", min=1, help="For a link or a list, each entity's best K."),
]
New = Annotated[bool, Option("--new", help="Leave out the links that already exist.")]
Among = Annotated[
    str | None, text_option("--among", "TEST", "Suggest only the items that pass it.")
]
Interval = Annotated[
    float | None,
    Option("--interval", metavar="0.8", min=0, help="Add bounds that hold this share of outcomes."),
]
TestFolds = Annotated[str, text_option("--test", "F,..", "The source's folds to score.")]
TestFrom = Annotated[
    str | None, text_option("--test-from", "DATE", "Test on the moments from then on.")
]
FoldSource = Annotated[
    str | None, text_option("--folds", "COLUMN|FILE.csv", "Where a table's folds are given.")
]
AsOf = Annotated[str | None, text_option("--as-of", "DATE", "The moment to forecast from.")]
TimeLimit = Annotated[
    float | None,
    Option("--time-limit", metavar="SECONDS", min=0, help="Then take the best result so far."),
]


@dataclass(frozen=True)
class Output:
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False
    quiet: Annotated[bool, Option("--quiet", "-q", help="No progress and no warnings.")] = False

    def show(self, result: dict[str, Any], view: Callable[[], Any]) -> None:
        """Print the result as JSON, or else what `view` draws for people."""
        from relearn.cli import terminal

        if self.json:
            terminal.print_json(result)
        else:
            terminal.print_view(view())


@dataclass(frozen=True)
class TaskOptions:
    target: Annotated[
        str | None,
        text_option(
            "--target", "TARGET", "table.column[=A,B|>N], a predicate, or a measure: count(T) = 0."
        ),
    ] = None
    time: Annotated[str | None, text_option("--time", "TABLE.COLUMN", "Each example's moment.")] = (
        None
    )
    exclude: Annotated[
        list[str] | None,
        text_option("--exclude", "TABLE[.COLUMN]", "Keep it out of the rules. Repeatable."),
    ] = None
    entity: Annotated[
        str | None, text_option("--for", "TABLE|T.A,T.B", "Forecast the target for each of these.")
    ] = None
    horizon: Annotated[
        str | None,
        text_option("--horizon", "28d", "How far ahead a label looks: h, d, w, mo or y."),
    ] = None
    where: Annotated[
        str | None,
        text_option("--where", "TEST", "Who is an example, by its columns and its past."),
    ] = None
    assuming: Annotated[
        str | None, text_option("--assuming", "TEST", "Learn and test only where this holds.")
    ] = None
    every: Annotated[
        str | None, text_option("--every", "7d", "The step between a forecast's moments.")
    ] = None
    lead: Annotated[
        str | None, text_option("--lead", "14d", "The horizon begins so long after the moment.")
    ] = None
    steps: Annotated[
        str | None, text_option("--steps", "N", "Forecast N horizons in a row from each moment.")
    ] = None
    keep: Annotated[
        list[str] | None,
        text_option("--keep", "TABLE.COLUMN", "Use it, though it seems a leak. Repeatable."),
    ] = None

    def as_keywords(self) -> dict[str, Any]:
        return asdict(self) | {"exclude": self.exclude or (), "keep": self.keep or ()}


@dataclass(frozen=True)
class Session:
    """How the source is opened, and the settings of whatever runs on it."""

    pairs: Annotated[
        list[str] | None,
        text_option("--set", "KEY=VALUE", "A setting of the learner or the source. Repeatable."),
    ] = None
    seed: Annotated[
        int | None, Option("--seed", metavar="N", min=0, help="Seeds every random choice.")
    ] = None
    store: Annotated[
        str | None, text_option("--store", "DB", "Another database for models and predictions.")
    ] = None
    threads: Annotated[
        int | None, Option("--threads", metavar="N", min=1, help="Threads for the database.")
    ] = None
    memory: Annotated[
        str | None, text_option("--memory", "SIZE", "The database's memory, such as 4GB.")
    ] = None

    def _settings(self, *, of_source: bool) -> dict[str, str]:
        from relearn.catalog.options import SOURCE_SETTINGS

        found = {}
        for pair in self.pairs or ():
            key, equals, value = pair.partition("=")
            if not equals or not key.strip():
                raise RelearnError(f"--set takes KEY=VALUE, such as seed=1, not {pair!r}.")
            found[key.strip().replace("-", "_")] = value.strip() or value
        return {k: value for k, value in found.items() if (k in SOURCE_SETTINGS) == of_source}

    @property
    def source_settings(self) -> dict[str, Any]:
        return self._settings(of_source=True)

    @property
    def settings(self) -> dict[str, Any]:
        """The `--set` values that are for the learner or for inference, and not for the source."""
        seed = {} if self.seed is None else {"seed": self.seed}
        return self._settings(of_source=False) | seed

    def without(self, key: str) -> tuple["Session", str | None]:
        """The session less a setting that is the command's own, and that setting's value."""
        others = [pair for pair in self.pairs or () if pair.partition("=")[0].strip() != key]
        return replace(self, pairs=others), self._settings(of_source=False).get(key)

    def refuse_other_settings(self) -> None:
        from relearn.catalog.options import SOURCE_SETTINGS

        for key in self._settings(of_source=False):
            hint = nearest(key, SOURCE_SETTINGS)
            raise RelearnError(f"This command has no setting {key!r}. {hint}")

    @property
    def _opening(self) -> dict[str, Any]:
        limits = {"store": self.store, "threads": self.threads, "memory": self.memory}
        return limits | self.source_settings

    def connect(self, source: str, program: str | None = None) -> "Database":
        from relearn.database import connect

        return connect(source, program=program, **self._opening)

    def connect_model(
        self, source: str, model: str, task: TaskOptions
    ) -> "AbstractContextManager[tuple[Database, Model]]":
        from relearn.api import connected_model

        self.refuse_other_settings()
        return connected_model(source, model, task.as_keywords(), **self._opening)


@dataclass(frozen=True)
class LearnerOptions:
    learner: Annotated[
        str | None, text_option("--learner", "NAME", "One of `relearn learners`; else boost.")
    ] = None
    program: Annotated[
        str | None, text_option("--program", "FILE", "Clauses to weigh, or to start a search from.")
    ] = None

    def make(self, database: "Database", session: Session, **more: Any) -> "Learner":
        given = {k: v for k, v in (more | {"program": self.program}).items() if v is not None}
        return database.learner(self.learner, **(session.settings | given))
