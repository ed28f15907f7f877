-- Version 2 of the store: each rule belongs to a factor.

-- factor_id counts from 1, most important first. A model's importances add up to 1.
CREATE TABLE IF NOT EXISTS relearn.factors (
    model TEXT,
    factor_id INTEGER,
    description TEXT,
    importance DOUBLE,
    form TEXT
);

-- A row for each line of a scorecard. rule_id is NULL where a level adds nothing to the score.
CREATE TABLE IF NOT EXISTS relearn.levels (
    model TEXT,
    factor_id INTEGER,
    "position" INTEGER,
    label TEXT,
    effect DOUBLE,
    effect_low DOUBLE,
    effect_high DOUBLE,
    "share" DOUBLE,
    observed DOUBLE,
    rule_id INTEGER
);

ALTER TABLE relearn.rules ADD COLUMN factor_id INTEGER;
