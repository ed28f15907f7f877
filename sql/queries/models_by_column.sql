-- Before changing a column: which models read it?
SELECT table_name, column_name, model, rules
FROM relearn.column_usage
WHERE column_name IS NOT NULL
ORDER BY table_name, column_name, model;
