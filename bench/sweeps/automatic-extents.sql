-- Automatic Index as the calls grow: a subquery searches an index on a range in 100,000 rows
-- vary: calls = 1 10 100 300 1000 3000 10000 30000 100000 1000000
-- measure: speed-up
-- slowest: 1.35
-- x-scale: log
-- y-scale: log
--- setup
CREATE TABLE searched AS SELECT i AS id, int4range(lo, lo + 1 + i % 40) AS span
  FROM generate_series(1, (100000 * :scale)::int) i, LATERAL (SELECT hashint4(-i) & 1048575 AS lo) l;
--- stock
CREATE INDEX ON searched USING gist (span);
--- point
SET client_min_messages = warning;
DROP TABLE IF EXISTS callers;
CREATE TABLE callers AS SELECT generate_series(1, :calls) AS c;
ANALYZE callers;
SELECT greatest(:calls / 100, 1) AS few, :calls * 100 AS many \gset
CREATE OR REPLACE FUNCTION seeming_few() RETURNS TABLE (c int) ROWS :few LANGUAGE sql AS 'TABLE callers';
CREATE OR REPLACE FUNCTION seeming_many() RETURNS TABLE (c int) ROWS :many LANGUAGE sql AS 'TABLE callers';
--- query
SELECT sum((SELECT sum(r.id) FROM searched r WHERE r.span @> (hashint4(c) & 1048575))) FROM callers
--- series calls estimated rightly
--- series a hundred times too low
SELECT sum((SELECT sum(r.id) FROM searched r WHERE r.span @> (hashint4(c) & 1048575))) FROM seeming_few()
--- series a hundred times too high
SELECT sum((SELECT sum(r.id) FROM searched r WHERE r.span @> (hashint4(c) & 1048575))) FROM seeming_many()
