"""One small class per database, and where each SQL dialect differs.

A backend runs sqlglot trees and returns Arrow tables. Read `base.py` first, for what each must
offer. `NAME_sql.py` rewrites a portable tree to mean the same in that dialect.
"""
