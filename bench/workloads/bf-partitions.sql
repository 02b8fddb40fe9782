-- A table that is partitioned by month, with about ten rows to a key, and a list that has few of its keys.
-- node: BF Merge Join
-- faster: 4
--- setup
CREATE TABLE a (month int, k bigint, v int) PARTITION BY LIST (month);
SELECT format('CREATE TABLE a%1$s PARTITION OF a FOR VALUES IN (%1$s)', m) FROM generate_series(0, 5) m \gexec
INSERT INTO a SELECT i % 6, hashint8extended(i / 10, 1), i FROM generate_series(1, (2000000 * :scale)::int) i;
CREATE TABLE b AS SELECT hashint8extended(i, CASE WHEN i % 10000 = 0 THEN 1 ELSE 2 END) AS k, i AS v
  FROM generate_series(1, (500000 * :scale)::int) i;
--- stock
CREATE INDEX ON a (k) INCLUDE (v);
CREATE INDEX ON b (k) INCLUDE (v);
--- joinery
CREATE INDEX ON a USING bbtree (k);
CREATE INDEX ON b USING bbtree (k);
--- query
SELECT count(*), sum(a.v + b.v) FROM a JOIN b USING (k)
