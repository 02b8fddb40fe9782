-- Every table has the same columns, and a row has few partners under any condition.
CREATE FUNCTION sample(size int, salt int) RETURNS TABLE (id int, k int, x int, s int[])
LANGUAGE sql AS $$
	SELECT i, nullif((hashint4(i + salt) & 1023) % 150, 7), CASE WHEN i % 17 > 0 THEN hashint4(-i - salt) & 511 END,
		CASE WHEN i % 19 > 0 THEN ARRAY[hashint4(i * 3 + salt) & 255, nullif(i, 5)] END
	FROM generate_series(1, size) i
$$;
CREATE TABLE empty AS SELECT * FROM sample(0, 0);
CREATE TABLE small AS SELECT * FROM sample(25, 1000);
CREATE TABLE plain AS SELECT * FROM sample(90, 2000);
CREATE TABLE indexed AS SELECT * FROM sample(120, 3000);
CREATE TABLE covered AS SELECT * FROM sample(100, 4000);
ALTER TABLE indexed ADD PRIMARY KEY (id);
CREATE INDEX ON indexed USING bbtree (k);
CREATE INDEX ON covered USING bbtree (k) INCLUDE (id, x);
CREATE INDEX ON covered USING bbtree (id);

CREATE TABLE parted (LIKE plain) PARTITION BY RANGE (k);
CREATE TABLE parted_low PARTITION OF parted FOR VALUES FROM (0) TO (70);
CREATE TABLE parted_rest (s int[], x int, k int, id int);
ALTER TABLE parted ATTACH PARTITION parted_rest DEFAULT;
INSERT INTO parted SELECT * FROM sample(100, 5000);
CREATE INDEX ON parted USING bbtree (k);
CREATE TABLE one_part (LIKE plain) PARTITION BY RANGE (k);
CREATE TABLE one_part_all PARTITION OF one_part DEFAULT;
INSERT INTO one_part SELECT * FROM sample(80, 6000);

CREATE TABLE parent AS SELECT * FROM sample(40, 7000);
CREATE TABLE child (extra text) INHERITS (parent);
INSERT INTO child SELECT id + 40, k, x, s FROM sample(50, 8000);
VACUUM ANALYZE;
