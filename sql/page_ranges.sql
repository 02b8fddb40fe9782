-- Comparisons of one column with constants are tested together, over a page.
\pset tuples_only on
\pset format unaligned
CREATE SCHEMA page_ranges;
SET search_path = page_ranges, public;
SET tests.node = 'Bloom Join';
SELECT force_only('bloom_join');

CREATE TABLE amounts (n) AS
  SELECT v::numeric FROM unnest('{0, 0.00, 1, 1.0, 9999, 10000, 10001, 0.9999, 0.0001, 0.00001, 12.5, 12.50001,
    9999999999999999, 10000000000000001, 1234.567890123456789, 1e251, 1e252, 1e255, 1e256, 1e-252, 1e-253, 1e-256, 1e-257, 1e1000,
    Infinity}'::text[]) v;
INSERT INTO amounts SELECT -n FROM amounts UNION ALL VALUES ('NaN'::numeric), (NULL);
CREATE TABLE whole (n) AS
  SELECT unnest('{-9223372036854775808, -2147483648, -1, 0, 1, 7, 2147483647, 9223372036854775807, NULL}'::int8[]);
CREATE TABLE rows AS
  SELECT 1 AS k, a.n AS amount, w.n AS big, least(greatest(w.n, -2147483648), 2147483647)::int + 0 * sign(w.n)::int AS small,
         CASE WHEN abs(a.n) IN ('NaN', 'Infinity') OR abs(a.n) < 1e300 THEN a.n::float8 END AS f
  FROM amounts a, whole w;
CREATE TABLE one AS SELECT 1 AS k;
ANALYZE rows, one;

CREATE FUNCTION comparison(name text, seed int) RETURNS text LANGUAGE sql AS $$
  SELECT format('%s %s %L::%s', name, (ARRAY['<', '<=', '=', '<>', '>=', '>'])[1 + pick(seed, 1, 6)],
                constants[1 + pick(seed, 2, cardinality(constants))],
                CASE name WHEN 'amount' THEN 'numeric' WHEN 'f' THEN 'float8' ELSE 'int8' END)
  FROM coalesce(CASE name WHEN 'amount' THEN ARRAY(SELECT n::text FROM amounts)
                          WHEN 'f' THEN '{-Infinity, -1, -0, 0, 12.5, Infinity, NaN}' END,
                ARRAY(SELECT n::text FROM whole)) constants
$$;

SELECT name, regexp_replace(same('SELECT r.* FROM rows r JOIN one USING (k) WHERE ' || condition), '^same.*', 'same'), count(*)
FROM unnest('{amount, big, small, f}'::text[]) name, generate_series(1, 12) i,
     unnest(ARRAY['%s', '%s AND %s', '%s OR %s', '(%s AND %s) OR (%s AND %s)', '(%s OR %s) AND (%s OR %s)'])
       WITH ORDINALITY forms (form, f),
     LATERAL (SELECT format(form, VARIADIC array_agg(comparison(name, (i * 100 + f * 10 + arm)::int))) AS condition
              FROM generate_series(1, 4) arm) c
WHERE condition !~ 'NULL'
GROUP BY 1, 2 ORDER BY 1, 2;

-- More ranges than are kept, lists, and two columns.
SELECT same('SELECT r.* FROM rows r JOIN one USING (k) WHERE ' || condition) FROM unnest(ARRAY[
  (SELECT string_agg('small <> ' || i, ' AND ') FROM generate_series(-20, 20, 3) i),
  (SELECT string_agg('amount = ' || i, ' OR ') FROM generate_series(-6, 6) i),
  (SELECT string_agg('amount > -' || i, ' AND ') FROM generate_series(1, 900) i),
  'amount IN (1, 12.5, NULL, 1e1000)', 'amount IN (1, 12.5, NULL) OR amount < 0', '1 < big AND 7 >= big',
  'small BETWEEN 0 AND 7 OR amount BETWEEN 1 AND 10000']) condition;

SET client_min_messages = warning;
DROP SCHEMA page_ranges CASCADE;
