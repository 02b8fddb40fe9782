-- Many to many on a skewed text key.
-- faster: 4
--- setup
CREATE TABLE mentions AS SELECT i AS id, 'topic/' || (300000 * :scale * power((hashint4(i) & 1048575) / 1048576.0::float8, 1.5))::int AS topic
  FROM generate_series(1, (2000000 * :scale)::int) i;
CREATE TABLE followers AS SELECT i AS id, 'topic/' || (300000 * :scale * power((hashint4(-i) & 1048575) / 1048576.0::float8, 1.5))::int AS topic
  FROM generate_series(1, (800000 * :scale)::int) i;
--- query
SELECT count(*), sum(m.id - f.id) FROM mentions m JOIN followers f USING (topic)
--- duckdb
SELECT count(*), sum(m.id - f.id) FROM mentions m JOIN followers f USING (topic)
