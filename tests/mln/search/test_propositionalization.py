"""Examples 13 to 27 of Dinh's thesis."""

import numpy as np

from relearn.logic.canonical import canonical_body
from relearn.mln.search.boolean_table import BooleanTable, chain_table, literal_table
from relearn.mln.search.chains import Link, chain_link, extends, link, v_chains
from relearn.mln.search.dependence import grow_shrink
from relearn.mln.search.disjunctions import ClauseLimits, is_connected
from relearn.mln.search.ground_atoms import GroundAtoms
from relearn.mln.search.templates import nearest_first, starts_of, subsets, template_clauses
from relearn.mln.search.variable_literals import by_chains, by_groups, connected_group
from tests.mln.search.examples import academia, literals
from tests.mln.worlds import atom_table

EXAMPLE_16 = """student(Bart) student(Betty) professor(Ada) professor(Alan) advisedBy(Bart,Ada)
advisedBy(Betty,Alan) advisedBy(Bob,Alan) publication(T1,Bart) publication(T1,Ada)
publication(T2,Ada) publication(T2,Bart) publication(T3,Betty) publication(T4,Alan)"""
EXAMPLE_17 = literals("""advisedBy(A,B) student(A) publication(C,A) publication(D,A) professor(B)
publication(C,B) publication(D,B) advisedBy(E,B)""")
EXAMPLE_25 = """advisedBy(Bart,Ada) student(Bart) professor(Ada) publication(T1,Bart)
publication(T2,Bart) publication(T1,Ada) publication(T2,Ada) advisedBy(Betty,Alan)
advisedBy(Bob,Alan) student(Betty) professor(Alan) publication(T3,Betty) publication(T4,Bob)
publication(T4,Alan) publication(T5,Alan)"""
EXAMPLE_27 = """advisedBy(Bob,Alan) advisedBy(Betty,Alan) publication(T1,Betty)
publication(T2,Betty) publication(T3,Betty)"""


def pairs(symbols, text):
    rows = [(0, tuple(pair.split(","))) for pair in text.split()]
    return symbols.counts.coding.atoms(("person", "person"), atom_table([0], rows, 2))


def variable_literals(method, facts, starts=None):
    symbols = academia(facts)
    target = symbols["advisedBy"]
    seeds = symbols.facts(target) if starts is None else pairs(symbols, starts)
    return method(GroundAtoms(symbols, symbols.populated), target, seeds, 4)


def assert_renames(found, expected):
    fixed = expected[0].variables
    assert canonical_body(found, fixed) == canonical_body(expected, fixed)


def test_example_13_links_and_chains():
    p, q, r, s_b, s_c = group = literals("P(a,b) Q(b,a) R(b,c) S(b) S(c)")
    assert link(p, q) == Link("P", "Q", ((0, 1), (1, 0)))
    assert extends((p,), r) and extends((p, r), s_c)
    assert not extends((p, r), s_b)
    assert is_connected(group) and not is_connected((p, s_c))


def test_example_16_the_two_groups():
    symbols = academia(EXAMPLE_16)
    ground = GroundAtoms(symbols, symbols.populated)
    seeds = ground.literals("advisedBy", pairs(symbols, "Bart,Ada Betty,Alan"))
    assert [len(connected_group(ground, seed, 0, 4)) for seed in seeds] == [7, 6]


def test_example_17_eight_literals():
    assert_renames(variable_literals(by_groups, EXAMPLE_16), EXAMPLE_17)


def test_figure_4_3_a_further_publication_needs_a_new_variable():
    found = variable_literals(by_groups, EXAMPLE_16 + " publication(T5,Alan)")
    assert_renames(found, (*EXAMPLE_17, *literals("publication(F,B)")))


def test_example_18_chains_of_two_reach_five_literals():
    chains = v_chains(EXAMPLE_17, EXAMPLE_17[-1], 2, every=True)
    assert {literal for chain in chains for literal in chain} == set(
        literals("advisedBy(E,B) advisedBy(A,B) professor(B) publication(C,B) publication(D,B)")
    )


def test_example_19_table_4_1():
    symbols = academia(EXAMPLE_16)
    rows = pairs(symbols, "Bart,Ada Betty,Alan Bob,Alan Betty,Bob Alan,Bart")
    table = literal_table(symbols, EXAMPLE_17, rows, ClauseLimits(4), 1000)
    order = [table.columns.index((literal,)) for literal in EXAMPLE_17[1:]]
    assert np.column_stack([table.truth, table.values[:, order]]).tolist() == [
        [1, 1, 1, 1, 1, 1, 1, 0],
        [1, 1, 1, 1, 1, 1, 1, 1],
        [1, 0, 0, 0, 1, 1, 1, 1],
        [0, 1, 1, 1, 0, 0, 0, 0],
        [0, 0, 1, 1, 0, 1, 1, 0],
    ]


def test_a_column_of_chains_tells_a_joint_publication_from_two_separate_ones():
    symbols = academia(EXAMPLE_16)
    table = chain_table(
        symbols, EXAMPLE_17, pairs(symbols, "Bart,Ada Betty,Alan"), ClauseLimits(3), 100
    )
    joint = table.columns.index(literals("publication(C,A) publication(C,B)"))
    assert table.values[:, joint].tolist() == [True, False]


def test_example_20_the_blanket_needs_more_rows_than_the_example_has():
    symbols = academia(EXAMPLE_16)
    rows = symbols.counts.coding.everything(("person", "person"))
    table = literal_table(symbols, EXAMPLE_17, rows, ClauseLimits(4), 1000)
    blanket = grow_shrink(np.tile(table.truth, 40), np.tile(table.values, (40, 1)), 0.05)
    assert grow_shrink(table.truth, table.values, 0.05) == []
    # The thesis gives the first three. On its table the fourth stays dependent too.
    assert {table.columns[index][0] for index in blanket} == set(
        literals("student(A) professor(B) advisedBy(E,B) publication(C,A)")
    )


def test_neighbours_come_nearest_first_and_a_chain_also_gives_its_start():
    head, *far = literals("advisedBy(A,B) student(E) student(F) advisedBy(E,B)")
    rows = np.eye(3, dtype=bool)
    assert nearest_first(BooleanTable(head, rows[0], [(x,) for x in far], rows), [0, 1, 2]) == [
        2,
        0,
    ]
    chains = BooleanTable(head, rows[0], [(far[2], far[0])], rows[:, :1])
    assert starts_of(chains, [0]) == [(head, far[2])]


def test_example_21_template_clauses():
    head, *blanket = literals("advisedBy(A,B) student(A) professor(B) advisedBy(E,B) student(F)")
    rows = np.eye(4, dtype=bool)
    table = BooleanTable(head, rows[0], [(literal,) for literal in blanket], rows)
    found = template_clauses(table, subsets(range(4), 2), ClauseLimits(3), 100)
    assert set(found) == {
        literals(f"advisedBy(A,B) {others}")
        for others in (
            "student(A)",
            "professor(B)",
            "advisedBy(E,B)",
            "student(A) professor(B)",
            "student(A) advisedBy(E,B)",
            "professor(B) advisedBy(E,B)",
        )
    }


def test_example_24_a_g_link_and_its_prefix():
    chain = literals("P(a,b) R(b,c) S(c)")
    # The thesis prints {R S 0 0}, but c is R's second argument.
    assert chain_link(chain) == (Link("P", "R", ((1, 0),)), Link("R", "S", ((1, 0),)))
    assert chain_link(chain[:2]) == chain_link(chain)[:1]


def test_example_25_eleven_literals():
    expected = literals("""advisedBy(A,B) student(A) publication(C,A) publication(C,B) professor(B)
    publication(D,B) publication(D,A) advisedBy(E,B) publication(F,E) publication(F,B)
    student(E)""")
    assert_renames(variable_literals(by_chains, EXAMPLE_25), expected)


def test_example_27_groups_give_five_literals_and_chains_three():
    chain = "advisedBy(A,B) advisedBy(C,B) publication(D,C)"
    by_hdsm = variable_literals(by_groups, EXAMPLE_27, "Bob,Alan Betty,Alan")
    assert_renames(by_hdsm, literals(f"{chain} publication(E,C) publication(F,C)"))
    assert_renames(variable_literals(by_chains, EXAMPLE_27, "Bob,Alan"), literals(chain))
    # The thesis stops there, but Algorithm 7 also walks from Betty's atom.
    from_both = variable_literals(by_chains, EXAMPLE_27, "Bob,Alan Betty,Alan")
    assert_renames(from_both, literals(f"{chain} publication(E,A)"))
