-- Reconciliation both ways: the few keys that either table lacks.
-- node: BF Merge Join
-- faster: 4
--- setup
CREATE TABLE a AS SELECT hashint8extended(i, 1) AS k, i AS v FROM generate_series(1, (2000000 * :scale)::int) i;
CREATE TABLE b AS SELECT hashint8extended(i, CASE WHEN i % 10000 <> 0 THEN 1 ELSE 2 END) AS k, i AS v
  FROM generate_series(1, (2000000 * :scale)::int) i;
--- stock
CREATE INDEX ON a (k) INCLUDE (v);
CREATE INDEX ON b (k) INCLUDE (v);
--- joinery
CREATE INDEX ON a USING bbtree (k);
CREATE INDEX ON b USING bbtree (k);
--- query
SELECT count(*), sum(a.v), sum(b.v) FROM a FULL JOIN b ON a.k = b.k WHERE a.k IS NULL OR b.k IS NULL
