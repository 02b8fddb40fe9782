-- Set Overlap Join as the threshold rises: sets of 40 from a domain of 1,000
-- vary: threshold = 1 2 3 5 8
-- x-label: elements that a pair must share
-- y-scale: log
--- setup
CREATE TABLE a AS
  SELECT i AS id, ARRAY(SELECT DISTINCT (hashint8extended(i * 64 + j, 1) & 1073741823)::int % 1000
                        FROM generate_series(1, 40) j) AS s
  FROM generate_series(1, (800 * sqrt(:scale))::int) i;
CREATE TABLE b AS
  SELECT i AS id, ARRAY(SELECT DISTINCT (hashint8extended(i * 64 + j, 2) & 1073741823)::int % 1000
                        FROM generate_series(1, 40) j) AS s
  FROM generate_series(1, (800 * sqrt(:scale))::int) i;
--- query
SELECT count(*), sum(a.id + b.id) FROM a JOIN b ON set_overlap(a.s, b.s) >= :threshold
--- series unnest and GROUP BY
SET joinery.enabled = off;
SELECT count(*), sum(x + y) FROM (
  SELECT a.id AS x, b.id AS y
  FROM (SELECT id, unnest(s) e FROM a) a JOIN (SELECT id, unnest(s) e FROM b) b USING (e)
  GROUP BY 1, 2 HAVING count(*) >= :threshold) pairs
--- series nested loop over set_overlap()
SET joinery.enabled = off;
--- series Set Overlap Join
SET joinery.enabled = on;
