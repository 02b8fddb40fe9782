-- Each row of a finds a partner among the good rows of b. The last row of b is bad in every column,
-- and its k and x match nothing.
CREATE TYPE unordered AS (n int, p point);
CREATE TABLE a AS
	SELECT i AS id, i % 20 AS k, i * 10 + 2 AS x, ARRAY[i * 10 + 5, -i] AS s, i * 10 + 2.0::float8 AS real,
		timestamp '2020-01-01' + (i * 10 + 2) * interval '1 day' AS at, date '2020-01-01' + i * 10 + 2 AS day,
		inet '10.0.0.1' + i * 256 AS host, point(i * 10, 0) AS p, ROW(i * 2 + 1, point(0, 0))::unordered AS pair
	FROM generate_series(1, 100) i;
CREATE TABLE b AS
	SELECT i AS id, i % 20 AS k, i * 10 AS x, 1 AS one, 5 AS five, i * 10 AS highest, i * 10 AS lowest,
		i * 10 + 5 AS signed, (i * 10 + 5)::int8 AS wide, i * 10.0::float8 AS real, (i * 10 + 5)::text AS t,
		to_jsonb(i * 10 + 5) AS j, ARRAY[i * 10 + 5, i] AS s, timestamp 'epoch' + (i * 10 + 5) * interval '1 s' AS until,
		timestamp '2020-01-01' + i * 10 * interval '1 day' AS at, date '2020-01-01' + i * 10 AS day,
		interval '5 days' AS span, (inet '10.0.0.0/24' + i * 256)::text AS net, point(i * 10, 1) AS p,
		ROW(i / 2 * 4, point(0, 0))::unordered AS pair, ROW(i / 2 * 4 + 4, point(0, 0))::unordered AS next_pair
	FROM generate_series(1, 120) i;
INSERT INTO b VALUES (999, 777, 99999999, 0, NULL, 2147483647, -2147483648, -1, 1e12, 1.7e308, 'oops', '"oops"',
	'{{1,2},{3,4}}', 'infinity', '294276-12-30', '5874897-12-30', '178000000 years', 'oops', '(1.7e308,1.7e308)',
	(0, '(0,0)'), (0, '(0,0)'));
CREATE TABLE nothing (LIKE a);
CREATE TABLE widths (one, width) AS VALUES (1, 5), (0, 1), (0, 2);
CREATE INDEX ON a USING bbtree (k);
CREATE INDEX ON b USING bbtree (k);
VACUUM ANALYZE a, b, widths;

CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE DOMAIN present AS int NOT NULL;
CREATE FUNCTION parsed(text) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql AS 'BEGIN RETURN $1::int; END';
CREATE FUNCTION inlined(text) RETURNS int IMMUTABLE LANGUAGE sql RETURN $1::int;
CREATE FUNCTION checked(int) RETURNS int IMMUTABLE COST 1 LANGUAGE plpgsql
	AS $$ BEGIN IF $1 < 0 THEN RAISE 'negative'; END IF; RETURN $1; END $$;
CREATE FUNCTION as_owner(int) RETURNS int STABLE SECURITY DEFINER SET work_mem = '77MB' LANGUAGE plpgsql
	AS 'BEGIN RETURN 5 / $1; END';
CREATE OPERATOR ### (FUNCTION = int4div, LEFTARG = int, RIGHTARG = int);
CREATE ROLE visitor;
GRANT SELECT ON ALL TABLES IN SCHEMA public TO visitor;
