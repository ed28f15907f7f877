"""Finds the `sql/` and `schemas/` files, in a wheel or in a checkout."""

from pathlib import Path


def resource(*parts: str) -> Path:
    package = Path(__file__).parent
    shipped = package / "_data"
    return (shipped if shipped.is_dir() else package.parent).joinpath(*parts)
