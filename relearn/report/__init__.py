"""The HTML report: one page that works offline.

Read `page.py` first. It fills the template `page.html` with what `content.py` gathers of each
model. `plots.py`, `scorecard.py` and `diagrams.py` lay out the pictures.
"""

from relearn.report.page import write_report

__all__ = ["write_report"]
