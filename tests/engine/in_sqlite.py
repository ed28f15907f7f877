"""Arrow tables in SQLite, with times as text."""

import datetime

from relearn.backends.base import TableName


def stored(connection, name, rows):
    connection.execute(f"CREATE TABLE {name} ({', '.join(map(repr, rows.column_names))})")
    cells = [
        [str(v) if isinstance(v, datetime.date) else v for v in row.values()]
        for row in rows.to_pylist()
    ]
    connection.executemany(
        f"INSERT INTO {name} VALUES ({', '.join('?' * rows.num_columns)})", cells
    )
    return TableName(name)
