"""Writes files for a test, and reads them as a source."""

from relearn.backends import sql
from relearn.runtime import running
from relearn.sources.large_files import everything
from relearn.sources.tables import open_tables


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def tables_of(source, **options):
    """Each table's columns by name, and all warnings as one text."""
    with running(on_warning=lambda _: None) as run:
        backend = open_tables(source, options, threads=1)
    tables = {
        str(info.name): backend.query(everything(sql.table(info.name))).to_pydict()
        for info in backend.tables()
    }
    backend.close()
    return tables, "\n".join(run.warnings)


def table_of(folder, content, name="t.csv", **options):
    tables, warnings = tables_of(write(folder, {name: content}) / name, **options)
    (table,) = tables.values()
    return table, warnings
