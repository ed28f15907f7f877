"""The HTML report: one page that works offline."""

from relearn.report.page import write_report

__all__ = ["write_report"]
