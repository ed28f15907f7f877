"""Probabilistic logic programs in cplint's and ProbLog's syntax.

Read `reader.py` first. It sorts a file's sentences, has `idioms.py` and `dialects.py` rewrite each
in the plain language, and fills the `Program` of `program.py`. `writer.py` goes the other way.
"""

from relearn.formats.lpad.program import Program, ProgramQuestion
from relearn.formats.lpad.reader import (
    parse_program,
    parse_questions,
    read_clauses,
    read_model_program,
    read_program,
)
from relearn.formats.lpad.writer import annotated_text, program_text

__all__ = [
    "Program",
    "ProgramQuestion",
    "annotated_text",
    "parse_program",
    "parse_questions",
    "program_text",
    "read_clauses",
    "read_model_program",
    "read_program",
]
