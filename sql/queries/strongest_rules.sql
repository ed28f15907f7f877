-- Every model's rules in words, the heaviest first.
SELECT model, description, weight, support, confidence
FROM relearn.rule_summary
ORDER BY model, ABS(weight) DESC, rule_id;
