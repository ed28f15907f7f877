-- Views over the rule tables. They are made afresh after every migration.

-- Each rule with its model's target, its support, and the share of positives among what it covers.
CREATE VIEW relearn.rule_summary AS
SELECT
    r.model,
    m.target,
    r.rule_id,
    r.description,
    r.weight,
    r.positives + r.negatives AS support,
    CAST(r.positives AS DOUBLE) / NULLIF(r.positives + r.negatives, 0) AS confidence
FROM relearn.rules AS r
JOIN relearn.models AS m ON m.model = r.model;

-- Each scorecard, line by line. Order it by factor_id and position.
CREATE VIEW relearn.scorecards AS
SELECT
    f.model,
    f.factor_id,
    f.description,
    f.importance,
    l."position",
    l.label,
    l.effect,
    l."share",
    l.observed
FROM relearn.factors AS f
JOIN relearn.levels AS l ON l.model = f.model AND l.factor_id = f.factor_id;

-- A row per model and split, with the main figures side by side.
CREATE VIEW relearn.model_scores AS
SELECT
    model,
    split,
    MAX(CASE WHEN metric = 'examples' THEN "value" END) AS examples,
    MAX(CASE WHEN metric = 'auc_roc' THEN "value" END) AS auc_roc,
    MAX(CASE WHEN metric = 'auc_pr' THEN "value" END) AS auc_pr,
    MAX(CASE WHEN metric = 'cll' THEN "value" END) AS cll,
    MAX(CASE WHEN metric = 'accuracy' THEN "value" END) AS accuracy,
    MAX(CASE WHEN metric = 'rmse' THEN "value" END) AS rmse,
    MAX(CASE WHEN metric = 'r2' THEN "value" END) AS r2
FROM relearn.metrics
GROUP BY model, split;

-- The tables and columns that each model reads, and in how many of its rules.
CREATE VIEW relearn.column_usage AS
SELECT model, table_name, column_name, COUNT(DISTINCT rule_id) AS rules
FROM relearn.literals
WHERE "role" <> 'head' AND table_name IS NOT NULL
GROUP BY model, table_name, column_name;
