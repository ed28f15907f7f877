-- Version 1 of the store. Released migrations never change: a change is the next numbered file.
-- Only portable types and no constraints, so that every backend can run it.

CREATE SCHEMA IF NOT EXISTS relearn;

-- definition is the whole JSON model file: the other tables are its readable form.
CREATE TABLE IF NOT EXISTS relearn.models (
    model TEXT,
    learner TEXT,
    target TEXT,
    settings TEXT,
    created_at TIMESTAMP,
    weight_name TEXT,
    rule_count INTEGER,
    seconds DOUBLE,
    warnings TEXT,
    definition TEXT
);

CREATE TABLE IF NOT EXISTS relearn.rules (
    model TEXT,
    rule_id INTEGER,
    rule TEXT,
    description TEXT,
    weight DOUBLE,
    positives BIGINT,
    negatives BIGINT,
    "sql" TEXT
);

CREATE TABLE IF NOT EXISTS relearn.literals (
    model TEXT,
    rule_id INTEGER,
    "position" INTEGER,
    "role" TEXT,
    predicate TEXT,
    negated BOOLEAN,
    table_name TEXT,
    column_name TEXT,
    literal TEXT
);

CREATE TABLE IF NOT EXISTS relearn.metrics (
    model TEXT,
    split TEXT,
    metric TEXT,
    "value" DOUBLE
);

CREATE TABLE IF NOT EXISTS relearn.runs (
    run_id TEXT,
    job TEXT,
    step TEXT,
    model TEXT,
    status TEXT,
    started_at TIMESTAMP,
    finished_at TIMESTAMP,
    relearn_version TEXT,
    python_version TEXT,
    fingerprint TEXT,
    result TEXT,
    error TEXT
);

-- The prediction tables that relearn made: the only tables it will ever replace.
CREATE TABLE IF NOT EXISTS relearn.outputs (
    table_schema TEXT,
    table_name TEXT,
    model TEXT,
    column_names TEXT,
    row_count BIGINT,
    created_at TIMESTAMP
);

CREATE TABLE IF NOT EXISTS relearn.meta (
    version INTEGER
);
