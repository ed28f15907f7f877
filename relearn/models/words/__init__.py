"""Rules and measurements in plain words, for people who know the data and no logic.

Read `statements.py` first. `things.py` sees a body as a tree of rows that hang from the example,
`phrases.py` turns parts of that tree into English, and `lexicon.py` supplies the nouns. The example
is the subject of every sentence and goes unsaid, and no sentence names a variable.
"""

from relearn.models.words.lexicon import Lexicon
from relearn.models.words.measurements import measurement_name
from relearn.models.words.questions import examples_noun, question
from relearn.models.words.statements import condition_words, describe, implication_words
from relearn.models.words.values import value_text
from relearn.models.words.variable_names import readable

__all__ = [
    "Lexicon",
    "condition_words",
    "describe",
    "examples_noun",
    "implication_words",
    "measurement_name",
    "question",
    "readable",
    "value_text",
]
