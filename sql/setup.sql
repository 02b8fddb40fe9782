-- The extension, and the helpers with which the other tests compare joins with stock PostgreSQL.
CREATE EXTENSION joinery;
\set ECHO none
\i sql/helpers.psql
\set ECHO all

-- The comparison notices a node that did not run.
SELECT same_as_stock('SELECT 1', 'Bloom Join');
SELECT * FROM rows_of('SELECT i, NULL FROM generate_series(1, 3) i ORDER BY i DESC LIMIT 2');

-- It reports a changed row, a duplicate and another order, whether or not the node ran.
SELECT force_only('progressive_join');
CREATE FUNCTION pg_temp.ours() RETURNS int STABLE LANGUAGE sql RETURN current_setting('joinery.enabled')::bool::int;
CREATE TEMP VIEW pairs AS SELECT a, b FROM generate_series(1, 2) a JOIN generate_series(1, 2) b ON a <= b;
SELECT node, same_as_stock(query, node), same_order_as_stock(query, node)
FROM unnest(ARRAY['Progressive Merge Join', 'Bloom Join']) node,
     unnest(ARRAY['SELECT a, b FROM pairs ORDER BY a, b',
                  'SELECT max(a) + pg_temp.ours() FROM pairs',
                  'SELECT generate_series(0, pg_temp.ours()) * 0 FROM (SELECT max(a) FROM pairs) one',
                  'SELECT a, b FROM pairs ORDER BY a * (1 - 2 * pg_temp.ours()), b']) query;
