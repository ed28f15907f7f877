-- Job steps that failed, were held back by a quality gate, or never finished; the latest first.
SELECT job, step, status, started_at, error
FROM relearn.runs
WHERE status <> 'done'
ORDER BY started_at DESC;
