import random

import pytest

from relearn.backends.base import TableInfo
from relearn.catalog.columns import profiling as profile
from relearn.catalog.discovery import read_catalog
from relearn.errors import RelearnError
from relearn.sources.tables import open_tables
from tests.catalog.tables import catalog_of, evidence_names, joins, kinds, shop, task_of

CUSTOMERS = "CREATE TABLE customers AS SELECT n + 1 AS id, n % 7 AS visits FROM range(300) t(n);"


def found(source, **options):
    return joins(catalog_of(source, **options).foreign_keys)


@pytest.mark.parametrize(
    "name",
    ["customer_id", "CustomerID", "CUSTOMERID", "id_customer", "cust_no", "payer_customer_id"],
)
def test_a_name_leads_to_its_table(name):
    orders = f"CREATE TABLE sale AS SELECT n + 1 AS id, n % 9 + 1 AS {name} FROM range(40) t(n)"
    assert found(CUSTOMERS + orders) == {f"sale.{name} > customers.id"}


def test_a_named_key_joins_although_most_of_its_values_are_orphans():
    sale = "CREATE TABLE sale AS SELECT n // 2 + 290 AS customer_id FROM range(400) t(n)"
    assert found(CUSTOMERS + sale) == {"sale.customer_id > customers.id"}


def test_small_integers_that_merely_overlap_are_no_key():
    catalog = catalog_of(
        CUSTOMERS + "CREATE TABLE sale AS SELECT n + 1 AS id, n % 5 + 1 AS stars, "
        "n % 300 + 1 AS quantity, n % 20 + 1 AS clerk_id FROM range(900) t(n)"
    )
    assert joins(catalog.foreign_keys) == set()
    assert "sale.clerk_id > customers.id" in joins(catalog.candidate_keys)
    assert {key.columns for key in catalog.candidate_keys} == {("clerk_id",)}


@pytest.mark.parametrize(
    "key", ["'C-' || n", "n * 37 + 1000", "n + 70001", "n + 1", "md5(n::TEXT)::UUID"]
)
def test_values_alone_can_prove_a_join(key):
    assert found(
        f"CREATE MACRO code(n) AS {key};"
        "CREATE TABLE person AS SELECT code(n) AS ident, n % 3 AS tier FROM range(200) t(n);"
        "CREATE TABLE parcel AS SELECT n + 5000 AS id, code(n * 7 % 200) AS sender, "
        "code(n * 3 % 200) AS receiver FROM range(700) t(n)"
    ) == {"parcel.sender > person.ident", "parcel.receiver > person.ident"}


def test_self_references_and_cycles():
    assert found(
        "CREATE TABLE staff AS SELECT n AS staff_id, nullif(n // 4, 0) AS manager_id, "
        "n % 5 AS team_id FROM range(1, 60) t(n);"
        "CREATE TABLE team AS SELECT n AS team_id, n * 2 + 1 AS lead_staff_id FROM range(5) t(n)"
    ) == {
        "staff.manager_id > staff.staff_id",
        "staff.team_id > team.team_id",
        "team.lead_staff_id > staff.staff_id",
    }


def test_composite_keys():
    catalog = catalog_of(
        "CREATE TABLE bill AS SELECT n AS bill_id, n % 2 AS paid FROM range(30) t(n);"
        "CREATE TABLE line AS SELECT n // 3 AS bill_id, n % 3 AS line_no, n % 7 * 1.5 AS price "
        "FROM range(90) t(n);"
        "CREATE TABLE claim AS SELECT n AS claim_id, n % 3 AS line_no, n // 2 AS bill_id "
        "FROM range(40) t(n)"
    )
    assert catalog.layout.table("line").primary_key == ("bill_id", "line_no")
    assert "claim.bill_id+line_no > line.bill_id+line_no" in joins(catalog.foreign_keys)
    assert catalog.vocabulary["claim_line", 2].arguments[1].columns == ("bill_id", "line_no")


def test_a_one_to_one_table_refers_to_its_owner_and_not_back():
    assert found(
        "CREATE TABLE person AS SELECT n AS person_id, n % 3 AS tier FROM range(50) t(n);"
        "CREATE TABLE badge AS SELECT n AS person_id, n % 2 AS gold FROM range(50) t(n);"
        "CREATE TABLE locker AS SELECT n AS person_id, n % 4 AS floor FROM range(20) t(n)"
    ) == {"badge.person_id > person.person_id", "locker.person_id > person.person_id"}


def test_a_key_to_a_second_unique_column_shares_its_type():
    catalog = catalog_of(
        "CREATE TABLE person AS SELECT n AS id, n || '@x.org' AS email FROM range(30) t(n);"
        "CREATE TABLE mail AS SELECT n AS id, n % 20 || '@x.org' AS email FROM range(70) t(n)"
    )
    assert joins(catalog.foreign_keys) == {"mail.email > person.email"}
    ours, theirs = (catalog.vocabulary[f"{t}_email", 2].arguments[1] for t in ("mail", "person"))
    assert ours.type == theirs.type and ours.kind == "identifier"


def test_columns_join_each_other_without_a_parent_table():
    catalog = catalog_of(
        "CREATE TABLE click AS SELECT n AS id, n % 40 AS user_id FROM range(200) t(n);"
        "CREATE TABLE sale AS SELECT n AS id, n % 25 AS user_id FROM range(100) t(n)"
    )
    assert {catalog.vocabulary[f"{t}_user_id", 2].arguments[1].type for t in ("click", "sale")} == {
        "user"
    }


def test_a_table_of_two_keys_is_a_relation_unless_its_rows_repeat():
    tables = (
        "CREATE TABLE a AS SELECT n AS a_id, n % 2 AS x FROM range(9) t(n);"
        "CREATE TABLE b AS SELECT n AS b_id, n % 2 AS y FROM range(8) t(n);"
        "CREATE TABLE link AS SELECT n % 9 AS a_id, n % 8 AS b_id FROM range({}) t(n)"
    )
    assert catalog_of(tables.format(50)).vocabulary["link", 2].form == "relation"
    assert catalog_of(tables.format(90)).vocabulary["link_a", 2].form == "column"


def test_declared_keys_are_marked_and_schemas_are_told_apart():
    catalog = catalog_of(
        "CREATE SCHEMA s; CREATE TABLE s.p (k INT PRIMARY KEY);"
        "CREATE TABLE s.c (owner INT REFERENCES s.p (k)); CREATE TABLE p (z INT);"
        "CREATE VIEW v AS SELECT * FROM p"
    )
    assert [(str(key.ref_table), key.declared) for key in catalog.foreign_keys] == [("s.p", True)]
    assert {("p", 1), ("s_p", 1), ("v", 1)} <= {p.signature for p in catalog.vocabulary}


def test_a_task_file_corrects_what_was_guessed():
    corrections = {
        "orders": {
            "not_keys": ["customer_id"],
            "foreign_keys": [{"columns": ["order_id"], "ref_table": "Customer"}],
            "primary_key": [],
            "dated_by": False,
        }
    }
    catalog = catalog_of(shop(), tables=corrections)
    assert joins(catalog.foreign_keys) == {"orders.order_id > customer.customer_id"}
    assert (catalog.layout.table("orders").primary_key, catalog.dated_by) == ((), {})


@pytest.mark.parametrize(
    ("correction", "message"),
    [
        ({"order": {}}, "Did you mean orders"),
        ({"orders": {"kinds": {"amont": "number"}}}, "Did you mean amount"),
        ({"orders": {"primary_key": ["state"]}}, "repeated or missing"),
        ({"orders": {"dated_by": "state"}}, "not recognised as a date"),
    ],
)
def test_a_wrong_correction_is_named(correction, message):
    with pytest.raises(RelearnError, match=message):
        catalog_of(shop(), tables=correction)


def test_the_order_of_rows_decides_nothing():
    tables = shop()
    shuffled = {name: random.Random(1).sample(rows, len(rows)) for name, rows in tables.items()}
    assert catalog_of(shuffled).layout == catalog_of(tables).layout


def test_a_sample_finds_the_same_keys_but_cannot_prove_one(monkeypatch):
    monkeypatch.setattr(profile, "EXACT_ROWS", 500)
    monkeypatch.setattr(profile, "SAMPLE_ROWS", 200)
    catalog = catalog_of(
        CUSTOMERS + "CREATE TABLE sale AS SELECT n AS sale_id, n % 300 + 1 AS customer_id "
        "FROM range(3000) t(n);"
        "CREATE TABLE log AS SELECT 'e' || least(n, 2998) AS log_id FROM range(3000) t(n)"
    )
    assert joins(catalog.foreign_keys) == {"sale.customer_id > customers.id"}
    assert [table.primary_key for table in catalog.tables] == [("id",), (), ("sale_id",)]


def test_a_sample_without_repeats_does_not_make_a_short_range_unique(monkeypatch):
    monkeypatch.setattr(profile, "EXACT_ROWS", 500)
    monkeypatch.setattr(profile, "SAMPLE_ROWS", 200)
    catalog = catalog_of("CREATE TABLE t AS SELECT n AS id, n % 300 AS shop FROM range(3000) t(n)")
    assert catalog.tables[0].by_name["shop"].distinct <= 300


@pytest.mark.parametrize("second", ["hash(n) % 50", "0"], ids=["varied", "regular"])
def test_a_very_large_table_gives_a_sample_of_the_usual_size(monkeypatch, second):
    monkeypatch.setattr(profile, "EXACT_ROWS", 500)
    monkeypatch.setattr(profile, "SAMPLE_ROWS", 200)
    catalog = catalog_of(
        f"CREATE TABLE t AS SELECT n % 3 AS a, ({second})::INT AS b, 'text ' || n AS note "
        "FROM range(20000) t(n)"
    )
    (table,) = profile.profile_tables(catalog.backend, catalog.backend.tables())
    assert 140 < table.columns["note"].seen < 260
    assert ("% 31" in table.sample.sql()) == (second != "0")


def test_many_tables_take_few_statements():
    tables = (
        f"CREATE TABLE t{n} AS SELECT k AS id, k % 3 AS x FROM range(9) t(k);" for n in range(30)
    )
    assert catalog_of("".join(tables)).backend.statement_count <= 6


def test_too_many_tables_are_refused_before_any_query(monkeypatch):
    monkeypatch.setattr("relearn.catalog.discovery.MOST_TABLES", 1)
    with pytest.raises(RelearnError, match="the limits are"):
        catalog_of(shop())


def test_chinook_without_its_constraints(shared):
    backend = open_tables(shared / "data/tables/chinook.sqlite", threads=1)
    declared = joins(read_catalog(backend).foreign_keys)
    backend.declared = {n: TableInfo(n, t.columns) for n, t in backend.declared.items()}
    catalog = read_catalog(backend)
    assert len(declared) == 11 and len(catalog.foreign_keys) >= 9
    assert (
        joins(catalog.foreign_keys)
        <= declared
        <= joins(catalog.foreign_keys + catalog.candidate_keys)
    )


GENE_TABLES = "complex enzyme location phenotype protein_class renzyme rphenotype rprotein_class"
PUBLIC_JOINS = {
    "hepatitis": {f"rel1{n}.m_id > dispat.m_id" for n in (1, 2, 3)}
    | {"rel11.b_id > Bio.b_id", "rel12.in_id > indis.in_id", "rel13.a_id > inf.a_id"},
    "financial": {
        f"{t}.account_id > account.account_id" for t in ("disp", "loan", "order", "trans")
    }
    | {f"{t}.district_id > district.A1" for t in ("account", "client")}
    | {"card.disp_id > disp.disp_id", "disp.client_id > client.client_id"},
    "yeast": {f"{t}.gene > yeast.gene" for t in GENE_TABLES.split()}
    | {f"{t}.gene{n} > yeast.gene" for t in ("interaction", "path") for n in (1, 2)},
    "mutagenesis": {f"{t}.molecule_id > molecule.molecule_id" for t in ("atom", "bond")}
    | {f"bond.atom{n}_id > atom.atom_id" for n in (1, 2)},
}


@pytest.mark.parametrize("name", PUBLIC_JOINS)
def test_the_public_folders_give_exactly_their_joins(shared, name):
    assert found(shared / "data/tables" / name) == PUBLIC_JOINS[name]


def test_a_postal_code_in_common_and_an_empty_second_line_are_no_keys():
    assert found(
        "CREATE TABLE supplier AS SELECT n AS supplier_id, 'Z' || n AS postal_code "
        "FROM range(30) t(n);"
        "CREATE TABLE address AS SELECT n AS address_id, 'Z' || (n % 70 + 28) AS postal_code, "
        "NULL::TEXT AS address2, NULL::INT AS supplier_id FROM range(90) t(n)"
    ) == {"address.supplier_id > supplier.supplier_id"}


def test_a_few_codes_and_a_pair_under_other_initials_still_join():
    assert found(
        "CREATE TABLE airport AS SELECT 'A' || chr(65 + n::INT) || 'X' AS faa, n % 4 AS runways "
        "FROM range(26) t(n);"
        "CREATE TABLE seat AS SELECT n // 4 AS s_planekey, n % 4 AS s_aislekey, n % 3 AS s_width "
        "FROM range(40) t(n);"
        "CREATE TABLE ticket AS SELECT n AS id, n % 10 AS t_planekey, n % 4 AS t_aislekey, "
        "['AAX', 'ABX', 'AZX'][n % 3 + 1] AS origin FROM range(90) t(n)"
    ) == {
        "ticket.origin > airport.faa",
        "ticket.t_planekey+t_aislekey > seat.s_planekey+s_aislekey",
    }


def test_seasons_make_keys_and_stay_numbers():
    teams = [
        {
            "yearID": year,
            "lgID": None if n == 0 else "AL",
            "teamID": f"T{n:02}",
            "franchID": f"T{n // 2:02}",
        }
        for year in range(1950, 2010)
        for n in range(20)
    ]
    catalog = catalog_of(
        {
            "Teams": teams,
            "TeamsFranchises": [{"franchID": f"T{n:02}", "active": n % 2} for n in range(15)],
            "Salaries": [{"yearID": t["yearID"], "teamID": t["teamID"], "pay": 5} for t in teams]
            * 2,
        }
    )
    assert joins(catalog.foreign_keys) == {
        "Teams.franchID > TeamsFranchises.franchID",
        "Salaries.yearID+teamID > Teams.yearID+teamID",
    }
    assert kinds(catalog, "Teams")["yearID"] == kinds(catalog, "Salaries")["yearID"] == "number"


def test_a_rows_second_name_is_no_key_to_its_own_table():
    people = [{"playerID": f"p{n:03}", "bbrefID": f"p{n:03}" if n else None} for n in range(60)]
    assert not catalog_of({"People": people}).foreign_keys


def test_a_user_is_a_customer_where_no_table_lists_users():
    tables = {
        "raw_customers": {"id": list(range(1, 31)), "age": [40] * 30},
        "raw_orders": {"id": list(range(1, 41)), "user_id": [1 + n % 20 for n in range(40)]},
    }
    assert joins(catalog_of(tables).foreign_keys) == {"raw_orders.user_id > raw_customers.id"}


def test_a_key_that_no_other_table_has_joins_the_rows_that_share_it():
    visits = [
        {"id": n, "user_id": n % 60, "cart_id": n // 1.1, "paid": n % 7 == 0} for n in range(240)
    ]
    assert evidence_names(task_of({"visit": visits}, "visit.paid")) == {"visit", "visit_user_id"}


def test_the_views_of_a_database_that_declares_joins_are_used_only_if_asked_for():
    source = """
        CREATE TABLE kind (kind_id INT PRIMARY KEY, kind_name TEXT);
        CREATE TABLE item (item_id INT PRIMARY KEY, kind_id INT REFERENCES kind, gone BOOL);
        INSERT INTO kind SELECT range, 'kind ' || range FROM range(8);
        INSERT INTO item SELECT range, range % 8, range % 3 = 0 FROM range(60);
        CREATE VIEW current_items AS SELECT item_id, item_id % 2 AS odd FROM item WHERE NOT gone;
        CREATE VIEW sales AS SELECT kind_name, count(*) AS n FROM item NATURAL JOIN kind GROUP BY 1;
    """
    task = task_of(source, "item.gone")
    assert not [key for key in task.catalog.foreign_keys if key.ref_table.name == "sales"]
    assert task.spec.exclude == ("current_items", "sales")
    assert "Views are not used" in task.warnings[0]
    assert "item_kind" in evidence_names(task_of(source, "current_items.odd"))
    asked = {"current_items": {"foreign_keys": [{"columns": ["item_id"], "ref_table": "item"}]}}
    assert "current_items_odd" in evidence_names(task_of(source, "item.gone", tables=asked))


def test_columns_that_number_each_tables_rows_join_nothing():
    numbered = "CREATE TABLE {} AS SELECT n + 1 AS key_id, n % 7 AS size FROM range({}) t(n);"
    catalog = catalog_of(numbered.format("goals", 40) + numbered.format("squads", 90))
    assert not catalog.foreign_keys and not catalog.shared_keys
    of_one_size = numbered.format("goals", 40) + numbered.format("goal_details", 40)
    assert len(found(of_one_size)) == 1


def test_columns_that_are_copied_from_a_parent_are_no_keys():
    catalog = catalog_of(
        "CREATE TABLE players AS SELECT 'P' || n AS player_id, 'login' || n AS player_code, "
        "'Name' || n // 2 AS family_name FROM range(300) t(n);"
        "CREATE TABLE goals AS SELECT players.* FROM players, range(2)"
    )
    assert joins(catalog.foreign_keys) == {"goals.player_id > players.player_id"}
    assert not catalog.shared_keys


@pytest.mark.parametrize(("name", "is_user"), [("friend_id", True), ("film_id", False)])
def test_a_friend_is_a_user_though_no_table_lists_them(name, is_user):
    catalog = catalog_of(
        f"CREATE TABLE pairs AS SELECT n % 80 AS user_id, n % 79 AS {name} FROM range(400) t(n)"
    )
    groups = {frozenset(member.column for member in group) for group in catalog.shared_keys}
    assert (frozenset({"user_id", name}) in groups) == is_user
