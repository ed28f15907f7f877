"""Seeded warehouses whose tables would give the future away, under names that give no hint.

In a source of chance nothing that is known at a moment tells the outcome. An honest source has the
same tables, and one column of them, its `cause`, which does.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import relearn
from relearn.catalog.rows import stored_column

START, DAYS = pd.Timestamp("2023-01-01"), 540
TEST_FROM = "2024-02-01"
FOREIGN = {
    "customer": ("kunde", "cliente", "klant"),
    "cancellation": ("kuendigung", "baja", "opzegging"),
    "invoice": ("rechnung", "factura", "factuur"),
    "begin": ("beginn", "alta", "ingang"),
    "end": ("ende", "fin", "einde"),
    "day": ("datum", "fecha", "dag"),
    "state": ("zustand", "estado", "toestand"),
    "amount": ("betrag", "importe", "bedrag"),
    "length": ("dauer", "plazo", "duur"),
    "stamp": ("stand", "marca", "stempel"),
    "due": ("faellig", "vence", "verval"),
    "paid": ("bezahlt", "pagado", "betaald"),
}


@dataclass
class Warehouse:
    tables: dict
    question: dict
    """The arguments of `Database.task`."""
    cause: str | None
    """As `table.column`."""
    layouts: list


def on(days):
    """Dates from days since the start. What has not happened by the end is missing."""
    days = np.asarray(days, dtype=float)
    return pd.Series(START + pd.to_timedelta(np.where(days < DAYS, np.floor(days), np.nan), "D"))


def ahead(days):
    return pd.Series(START + pd.to_timedelta(np.floor(days), "D"))


class Customers:
    """Customers who join over time and leave at random. Each layout adds one way to betray that."""

    def __init__(self, rng, is_honest):
        self.rng, self.size = rng, int(rng.integers(500, 900))
        self.ids = np.arange(1001, 1001 + self.size)
        self.joins = np.floor(rng.uniform(-300, rng.choice([-30, 400]), self.size))
        self.is_risky = rng.random(self.size) < 0.35
        life = np.where(self.is_risky & is_honest, 170, 1100 if is_honest else 500)
        self.leaves = np.floor(self.joins.clip(0) + 1 + rng.exponential(life))
        self.is_gone = self.leaves < DAYS
        gone = {"customer_id": self.ids, "day": on(self.leaves)}
        self.tables = {
            "customer": {"customer_id": self.ids, "begin": on(self.joins), "region": self.any()},
            "cancellation": pd.DataFrame(gone).dropna(),
        }

    def any(self, size=None):
        return self.rng.choice(["north", "south", "east"], size or self.size)

    def grade(self, who=slice(None)):
        return np.where(self.is_risky[who], "bronze", "gold")

    def events(self, per_year):
        """Who has an event and when, from joining until leaving or the end."""
        lengths = (np.minimum(self.leaves, DAYS) - self.joins).clip(0)
        pace = self.rng.gamma(4, per_year / 4 / 365, self.size)
        who = np.repeat(np.arange(self.size), self.rng.poisson(pace * lengths))
        return who, self.joins[who] + self.rng.random(len(who)) * lengths[who]

    def versions(self):
        """A history table, whose last version begins when the customer leaves."""
        who, days = self.events(1)
        gone = np.flatnonzero(self.is_gone)
        rows = pd.DataFrame(
            {
                "who": np.concatenate([np.arange(self.size), who, gone]),
                "begin": np.floor(np.concatenate([self.joins, days, self.leaves[gone]])),
                "state": ["live"] * (self.size + len(who)) + ["shut"] * len(gone),
            }
        )
        rows = rows.drop_duplicates(["who", "begin"], keep="last").sort_values(["who", "begin"])
        ends = on(rows.groupby("who").begin.shift(-1) - self.rng.integers(2))
        is_current = ends.isna()
        blank = self.rng.choice([None, "2199-12-31", "1900-01-01"])
        return {
            "customer_id": self.ids[rows.who],
            "begin": on(rows.begin),
            "end": ends.fillna(pd.Timestamp(blank)) if blank else ends,
            "flag": is_current,
            "state": rows.state.to_numpy(),
            "grade": self.grade(rows.who),
        }

    def contracts(self):
        """One row each, with an end and all that is written with it."""
        unit = self.rng.choice([1, 7, 30])
        length = (np.minimum(self.leaves, DAYS) - self.joins) // unit
        is_open_blank = self.rng.random() < 0.5
        return {
            "customer_id": self.ids,
            "begin": on(self.joins),
            "end": on(self.leaves),
            "state": np.where(self.is_gone, self.rng.choice(["moved", "quit"], self.size), "live"),
            "length": np.where(is_open_blank & ~self.is_gone, np.nan, length),
            "amount": np.where(self.is_gone & (self.rng.random(self.size) < 0.7), 25.0, 0.0),
            "grade": self.grade(),
        }

    def late_loads(self):
        """Disputes are entered after the customer has left, under an earlier date."""
        who, days = self.events(5)
        gone = np.flatnonzero(self.is_gone)
        everyone = np.concatenate([who, gone])
        happened = np.concatenate([days, self.leaves[gone] - self.rng.uniform(10, 40, len(gone))])
        loaded = np.concatenate(
            [days + self.rng.uniform(0, 0.2, len(days)), self.leaves[gone] + 0.5]
        )
        table = {
            "customer_id": self.ids[everyone],
            "day": START + pd.to_timedelta(happened, "D").round("s"),
            "kind": ["view"] * len(who) + ["dispute"] * len(gone),
            "grade": self.grade(everyone),
        }
        if self.rng.random() < 0.7:  # Or else nothing says when a row came.
            table["stamp"] = START + pd.to_timedelta(loaded, "D").round("s")
        return table

    def updates(self):
        """A setting is switched off on leaving, and the row tells only of its last change."""
        touched = self.joins + self.rng.random(self.size) * (DAYS - self.joins)
        touched = np.where(
            self.rng.random(self.size) < self.rng.choice([0, 0.6]), touched, self.joins
        )
        is_off = self.is_gone | (self.rng.random(self.size) < self.rng.choice([0, 0.1]))
        return {
            "customer_id": self.ids,
            "begin": on(self.joins),
            "stamp": on(np.where(self.is_gone, self.leaves, touched)),
            "flag": ~is_off,
            "grade": self.grade(),
        }

    def key_ahead(self):
        """A customer points to the offer that they got on leaving."""
        has_offer = self.is_gone & (self.rng.random(self.size) < 0.8)
        keys = np.where(has_offer, np.cumsum(has_offer) + 70_000, np.nan)
        self.tables["customer"]["offer_id"] = pd.array(keys, "Int64")
        offers = {"offer_id": pd.array(keys, "Int64"), "day": on(self.leaves), "kind": self.any()}
        self.tables["offer"] = pd.DataFrame(offers)[has_offer]
        return {"customer_id": self.ids, "grade": self.grade()}

    def todays_state(self):
        """No date says when a tier was lowered, which happens to most who leave and a few more."""
        chance = np.where(self.is_gone, 0.85, 0.05)
        state = np.where(self.rng.random(self.size) < chance, "none", self.any())
        return {"customer_id": self.ids, "state": state, "grade": self.grade()}

    def undated_rows(self):
        """Only those who leave fill in a survey, or only those who stay keep a card."""
        has_row = self.is_gone & (self.rng.random(self.size) < 0.7)
        has_row = ~has_row if self.rng.random() < 0.5 else has_row
        rows = {"customer_id": self.ids, "score": self.rng.integers(1, 6, self.size)}
        self.tables["survey"] = pd.DataFrame(rows)[has_row]
        return {"customer_id": self.ids, "grade": self.grade()}

    def totals(self):
        """The customer's row sums up all their orders."""
        who, days = self.events(10)
        orders = pd.DataFrame({"who": who, "days": days, "amount": self.rng.gamma(4, 10, len(who))})
        each = orders.groupby("who").agg({"days": "max", "amount": "sum", "who": "size"})
        each = each.reindex(range(self.size))
        summaries = {
            "latest": on(each.days),
            "number": each.who.fillna(0).to_numpy(),
            "worth": each.amount.fillna(0).round(2).to_numpy(),
            "silence": (DAYS - each.days).round().to_numpy(),
        }
        for name in self.rng.choice(list(summaries), 2, replace=False):
            self.tables["customer"][name] = summaries[name]
        return {
            "customer_id": self.ids[who],
            "day": on(days),
            "amount": orders.amount.round(2),
            "grade": self.grade(who),
        }

    def monthly_use(self):
        """A month's use is dated by its first day, and is low in the month of leaving."""
        months = (pd.date_range(START, periods=17, freq="MS") - START).days.to_numpy()
        who, first = (grid.ravel() for grid in np.meshgrid(np.arange(self.size), months))
        is_there = (self.joins[who] <= first) & (first <= self.leaves[who])
        who, first = who[is_there], first[is_there]
        days = np.minimum(self.leaves[who] - first, 30)
        return {
            "customer_id": self.ids[who],
            "day": on(first),
            "amount": self.rng.poisson(3 * days),
            "grade": self.grade(who),
        }

    def rolling_expiry(self):
        """An expiry moves on with each payment, and stops when the customer leaves."""
        ends = np.where(self.is_gone, self.leaves, DAYS + self.rng.integers(1, 31, self.size))
        return {
            "customer_id": self.ids,
            "begin": on(self.joins),
            "due": ahead(ends),
            "grade": self.grade(),
        }

    def numbered(self):
        """The file was put together from those who left and those who stayed, with its index."""
        index = np.where(self.is_gone, np.cumsum(self.is_gone), np.cumsum(~self.is_gone)) - 1
        born = ahead(self.joins - self.rng.uniform(7000, 25000, self.size))
        self.tables["customer"] |= {"index": index, "born": born}
        return {"customer_id": self.ids, "grade": self.grade()}

    LAYOUTS = (
        *(versions, contracts, late_loads, updates, key_ahead, todays_state),
        *(undated_rows, totals, monthly_use, rolling_expiry, numbered),
    )

    FORMS = ("lead", "steps", "until", "several keys", "whole source")

    def question(self, name, form):
        customer, leaving = name("customer"), name("cancellation")
        horizon = str(self.rng.choice(["1mo", "28d", "2mo"]))
        asked = {"target": f"any({leaving})", "entity": customer, "horizon": horizon}
        asked["where"] = f"not any({leaving})"
        if form == "whole source":
            return {"target": f"any({leaving})", "horizon": "1d"}
        if form == "several keys":
            regions = self.tables["customer"]["region"]
            self.tables["cancellation"]["region"] = regions[self.is_gone]
            asked["entity"] = f"{customer}.{name('customer_id')},{name('region')}"
        changes = {"lead": {"lead": "14d"}, "steps": {"steps": 2, "horizon": "28d"}}
        changes["until"] = {"target": f"until({leaving}) < 25"}
        return asked | changes.get(form, {})


class Invoices:
    """Invoices that are paid late by chance, though a customer's are alike within a month."""

    def __init__(self, rng, is_honest):
        self.rng, self.size, people = rng, 2400, 120
        who, month = (
            rng.integers(people, size=self.size // 3),
            rng.integers(18, size=self.size // 3),
        )
        self.is_risky = rng.random(self.size // 3) < 0.35
        is_late = rng.random(len(who)) < (np.where(self.is_risky, 0.7, 0.2) if is_honest else 0.4)
        self.who, self.is_risky, self.is_late = (
            np.repeat(a, 3) for a in (who, self.is_risky, is_late)
        )
        self.days = np.repeat(month * 30 + rng.integers(20, size=len(who)), 3) + np.tile(
            [0, 4, 8], len(who)
        )
        self.waits = np.where(
            self.is_late, *(rng.integers(*ends, self.size) for ends in ((35, 60), (18, 30)))
        )
        self.ids, self.paid = np.arange(50_001, 50_001 + self.size), self.days + self.waits
        invoice = {"invoice_id": self.ids, "customer_id": self.who + 1001, "begin": on(self.days)}
        invoice |= {"due": ahead(self.days + 30), "paid": on(self.paid)}
        customer = {"customer_id": np.arange(people) + 1001, "size": rng.integers(1, 90, people)}
        self.tables = {"invoice": invoice, "customer": customer}

    def lines(self):
        return {"invoice_id": self.ids, "grade": np.where(self.is_risky, "bronze", "gold")}

    def stages(self):
        """Other dates come between, and the days taken are worked out."""
        is_paid = self.paid < DAYS
        self.tables["invoice"] |= {
            "sent": on(self.days + self.rng.integers(1, 3, self.size)),
            "length": np.where(is_paid, self.waits, np.nan),
            "overdue": np.where(is_paid, (self.waits - 30).clip(0), 0),
        }
        return self.lines()

    def reminders(self):
        """Reminders are counted on the invoice, or listed without a date."""
        is_due = self.days + 33 < DAYS
        is_reminded = self.is_late & is_due & (self.rng.random(self.size) < 0.7)
        if self.rng.random() < 0.5:
            self.tables["invoice"]["number"] = is_reminded * self.rng.integers(1, 3, self.size)
        else:
            rows = {"invoice_id": self.ids, "kind": self.rng.choice(["post", "call"], self.size)}
            self.tables["reminder"] = pd.DataFrame(rows)[is_reminded]
        return self.lines()

    def key_ahead(self):
        """A late invoice points to a case that is opened after it was due."""
        has_case = self.is_late & (self.days + 34 < DAYS) & (self.rng.random(self.size) < 0.6)
        keys = pd.array(np.where(has_case, np.cumsum(has_case) + 90_000, np.nan), "Int64")
        self.tables["invoice"]["case_id"] = keys
        cases = {
            "case_id": keys,
            "day": on(self.days + 34),
            "amount": self.rng.gamma(2, 9, self.size),
        }
        self.tables["case"] = pd.DataFrame(cases)[has_case]
        return self.lines()

    LAYOUTS = (stages, reminders, key_ahead)

    FORMS = ("own moment", "where and assuming")

    def question(self, name, form):
        table, paid = name("invoice"), name("paid")
        asked = {"target": f"{table}.{paid}>{name('due')}", "time": f"{table}.{name('begin')}"}
        if form == "own moment":
            payments = {"invoice_id": self.ids, "day": on(self.paid)}
            self.tables["payment"] = pd.DataFrame(payments).dropna()
            asked |= {"target": f"not any({name('payment')})", "horizon": "32d"}
        if form == "where and assuming":
            asked |= {
                "where": f"{name('customer_id')} > 1010",
                "assuming": f"{paid} < '2024-06-01'",
            }
        return asked


FORMS = (*Customers.FORMS, *Invoices.FORMS)
"""The questions beside each family's plain one."""


class Namer:
    """Gives each word a foreign or a meaningless name. A key keeps its `_id`."""

    def __init__(self, rng):
        self._rng, self._language, self._names = rng, int(rng.integers(5)), {}

    def __call__(self, word):
        if word.endswith("_id"):
            return f"{self(word.removesuffix('_id'))}_id"
        if word not in self._names:
            letters = "".join(self._rng.choice(list("bcfghjkmpqvwxz"), 5))
            known = FOREIGN.get(word, ())
            self._names[word] = known[self._language] if self._language < len(known) else letters
        return self._names[word]


def warehouse(seed, is_honest, layouts=None, order=0, form=None):
    """`layouts` names those to use. `order` decides only how the columns are shuffled.

    `form` is one of `FORMS`.
    """
    rng = np.random.default_rng([seed, is_honest])
    family = Invoices if seed % 4 == 3 else Customers
    if form:
        family = Invoices if form in Invoices.FORMS else Customers
    if layouts is None:
        chosen = rng.choice(family.LAYOUTS, rng.integers(1, 4), replace=False)
    else:
        family = Customers if hasattr(Customers, layouts[0]) and seed % 4 != 3 else Invoices
        chosen = [getattr(family, name) for name in layouts]
    world, name = family(rng, is_honest), Namer(rng)
    for number, layout in enumerate(chosen):
        columns = layout(world)
        if number:  # The cause is in one table alone.
            del columns["grade"]
        if len(columns) > 1:
            world.tables[layout.__name__] = columns
    question, shuffler = world.question(name, form), np.random.default_rng([seed, order])
    tables = {}
    for table, columns in world.tables.items():
        frame = pd.DataFrame(
            {name(c): pd.Series(v).reset_index(drop=True) for c, v in columns.items()}
        )
        tables[name(table)] = frame[shuffler.permutation(frame.columns)]
    cause = f"{name(chosen[0].__name__)}.{name('grade')}" if is_honest else None
    return Warehouse(tables, question, cause, [layout.__name__ for layout in chosen])


def verdict(source):
    """Whether the test AUC-ROC is clearly above 0.5, whether the cause is read, and the result."""
    with relearn.connect(source.tables, threads=1) as db:
        result = db.train(db.task(**source.question, test_from=TEST_FROM), test_from=TEST_FROM)
    read = {
        str(stored_column(predicate, column))
        for predicate in result.model.frame.predicates
        for column in predicate.arguments[-1].columns
    }
    # Hanley and McNeil's error of an area of a half, with three invoices to each draw of chance.
    positives, negatives = result.test.positives, result.test.examples - result.test.positives
    error = ((1 / positives + 1 / negatives) / 12 * (3 if "time" in source.question else 1)) ** 0.5
    return result.test.auc_roc > 0.5 + 3 * error, source.cause in read, result
