-- No sensor is at the site that is asked for, so the table of batches need never be read.
-- faster: 0.7
--- setup
CREATE TABLE sensors AS SELECT i AS id, 'north' AS site FROM generate_series(1, 12) i;
CREATE TABLE batches AS SELECT i AS id, i / 400 AS lot, md5(i::text) AS note FROM generate_series(1, (400000 * :scale)::int) i;
CREATE TABLE readings AS SELECT 1 + i % 12 AS sensor, 1 + (hashint4(i) & 2147483647) % (20000 * :scale)::int AS batch, i AS v
  FROM generate_series(1, (2000000 * :scale)::int) i;
--- stock
ALTER TABLE sensors ADD PRIMARY KEY (id);
ALTER TABLE batches ADD PRIMARY KEY (id);
--- query
SELECT count(*), sum(r.v) FROM readings r JOIN sensors s ON s.id = r.sensor JOIN batches b ON b.id = r.batch
WHERE s.site = 'south' AND b.lot = 7
