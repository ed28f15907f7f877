-- Rules that more than one model found, and how much the models disagree on their weight.
SELECT rule, COUNT(DISTINCT model) AS models, MIN(weight) AS lowest, MAX(weight) AS highest
FROM relearn.rules
GROUP BY rule
HAVING COUNT(DISTINCT model) > 1
ORDER BY models DESC, rule;
