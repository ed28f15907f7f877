import pyarrow as pa
import pytest

import relearn
from relearn.catalog.columns.units import comparable, unit_of, unit_of_column
from relearn.catalog.schema import CatalogColumn


def unit(name, low=None, high=None, comment=""):
    data_type = "real" if isinstance(high, float) else "integer"
    return unit_of_column(
        CatalogColumn(name, data_type, "number", low=low, high=high, comment=comment)
    )


@pytest.mark.parametrize(
    ("name", "low", "high", "kind"),
    [
        ("OrderAmount", 0, 900, "amount"),
        ("payments", 300, 9000, "amount"),
        ("balance", -500, 9000, "level"),
        ("avg_spend", 0, 90, "level"),
        ("cost_per_mile", 0.1, 3.5, "level"),
        ("discount_rate", 0, 40, "rate"),
        ("num_children", 0, 6, "count"),
        ("number_of_days", 0, 6, "duration"),
        ("payment_no", 1, 60, "code"),
        ("number", 0, 208, "code"),
        ("week_no", 1, 53, "calendar_part"),
        ("minute", 0, 59, "calendar_part"),
        ("minute", 0, 480, "duration"),
        ("dep_time", 1, 2400, "time_of_day"),
        ("air_time", 20, 695, "duration"),
        ("positionOrder", 1, 39, "rank"),
        ("net_position", -4000, 9000, "unknown"),
        ("lat", -37.8, 57.2, "coordinate"),
        ("age_years", 18, 90, "age"),
        ("founded", 1902, 2020, "year"),
        ("price", 1902, 2020, "level"),
        ("birth_year", 1930, 2004, "birth_year"),
        ("x7", 0.01, 0.99, "rate"),
        ("A11", 8110, 12541, "unknown"),
    ],
)
def test_a_unit_follows_from_the_name_and_the_values(name, low, high, kind):
    assert unit(name, low, high).kind == kind


def test_a_comment_speaks_for_a_silent_name():
    assert unit("A11", 8110, 12541, "Salary of the district, per month").dimension == "money"
    born = CatalogColumn("d1", "date", "date", comment="Date of birth")
    assert not unit_of_column(born).has_weekdays


def test_codes_years_and_coordinates_are_neither_summed_nor_divided():
    for senseless in (unit("zip", 1000, 99000), unit("year", 1950, 2020), unit("lng", -118.0, 9.0)):
        assert not senseless.may_sum and not senseless.may_divide
    assert unit("debt", 0, 9000).may_divide and unit("quantity", 1, 9).may_sum


def test_only_like_is_compared_with_like():
    assert comparable(unit("balance", -9, 90000), unit("payments", 300, 900))
    assert comparable(unit("grid", 0, 34), unit("position", 1, 33))
    assert comparable(unit("x1", 0, 34), unit("x2", 1, 33))
    assert not comparable(unit("x1", 0, 34), unit("x2", 1000, 3300))
    assert not comparable(unit("x1", 0, 34), unit("position", 1, 33))
    assert not comparable(unit("lat", -37.0, 57.0), unit("lng", -118.0, 144.0))


def test_a_source_gives_the_ranges_of_its_columns():
    rows = {"id": range(40), "made": [1960 + n % 30 for n in range(40)], "sold": [0, 1] * 20}
    with relearn.connect({"cars": pa.table(rows)}) as db:
        catalog = db.task("cars.sold").catalog
        assert unit_of(catalog, catalog.vocabulary["cars_made", 2], 1).kind == "year"
