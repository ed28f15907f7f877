-- The models of each target side by side, with their figures on every split.
SELECT m.target, m.model, m.learner, m.rule_count, s.split, s.auc_roc, s.auc_pr, s.rmse
FROM relearn.models AS m
JOIN relearn.model_scores AS s ON s.model = m.model
ORDER BY m.target, s.split, m.model;
