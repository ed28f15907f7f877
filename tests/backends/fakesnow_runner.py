"""Runs each line of standard input, a statement as JSON, on fakesnow, and prints its rows.

fakesnow pins another sqlglot than ours, so it runs in an environment of its own.
"""

import json
import sys

if __name__ == "__main__":
    import fakesnow
    import snowflake.connector

    with fakesnow.patch():
        cursor = snowflake.connector.connect(database="d", schema="s").cursor()
        for line in sys.stdin:
            rows = cursor.execute(json.loads(line)).fetchall()
            print(json.dumps(rows, default=str))
