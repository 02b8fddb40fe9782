-- The first hundred strings, in order, that another list of three million lacks.
-- node: BF Merge Join
-- faster: 4
--- setup
CREATE TABLE a AS SELECT md5(i::text) COLLATE "en-x-icu" AS k FROM generate_series(1, (3000000 * :scale)::int) i;
CREATE TABLE b AS SELECT md5((CASE WHEN i % 20000 = 0 THEN -i ELSE i END)::text) COLLATE "en-x-icu" AS k
  FROM generate_series(1, (3000000 * :scale)::int) i;
--- stock
CREATE INDEX ON a (k);
CREATE INDEX ON b (k);
--- joinery
CREATE INDEX ON a USING bbtree (k);
CREATE INDEX ON b USING bbtree (k);
--- query
SELECT k FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE b.k = a.k) ORDER BY k LIMIT 100
