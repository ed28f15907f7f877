"""The notation of the thesis's worked examples."""

from relearn.logic.clauses import Literal
from relearn.logic.terms import Var
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.search.symbols import Symbols
from tests.mln.worlds import facts_of, network, view, world_of

ACADEMIA = network(
    "advisedBy(person,person)\nstudent(person)\nprofessor(person)\npublication(title,person)"
)


def literals(text):
    """`p(A,B) !q(B)`, with every argument a variable."""
    atoms = [atom.rstrip(")").split("(") for atom in text.split()]
    return tuple(
        Literal(name.lstrip("!"), tuple(map(Var, arguments.split(","))), name[0] == "!")
        for name, arguments in atoms
    )


def academia(facts):
    world = world_of(ACADEMIA.declarations, facts_of(facts))
    return Symbols(GroundingCounts(view(ACADEMIA, [world])))
