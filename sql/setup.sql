-- The extension, and the helpers with which the other tests compare joins with stock PostgreSQL.
CREATE EXTENSION joinery;
\set ECHO none

-- Forces one node, named as in its setting, and switches the others off; NULL restores all.
CREATE FUNCTION force_only(node text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF node IS NOT NULL THEN
    PERFORM current_setting('joinery.enable_' || node);
  END IF;
  PERFORM set_config(name, (node IS NULL OR name = 'joinery.enable_' || node)::text, false)
  FROM pg_settings WHERE starts_with(name, 'joinery.enable_');
  PERFORM set_config('joinery.force', (node IS NOT NULL)::text, false);
END $$;

CREATE FUNCTION plan_of(query text) RETURNS SETOF text LANGUAGE plpgsql AS $$
BEGIN
  RETURN QUERY EXECUTE 'EXPLAIN (COSTS OFF) ' || query;
END $$;

-- What EXPLAIN ANALYZE says of each node of this name that ran.
CREATE FUNCTION nodes_run(query text, node text) RETURNS SETOF jsonb LANGUAGE plpgsql AS $$
DECLARE
  report jsonb;
BEGIN
  EXECUTE 'EXPLAIN (ANALYZE, TIMING OFF, BUFFERS, FORMAT JSON) ' || query INTO report;
  RETURN QUERY SELECT jsonb_path_query(report,
    'strict $.** ? (@."Custom Plan Provider" == $node && @."Actual Loops" > 0)',
    jsonb_build_object('node', node));
END $$;

CREATE FUNCTION node_property(query text, node text, property text) RETURNS text
LANGUAGE sql AS $$
  SELECT ran ->> property FROM public.nodes_run(query, node) ran LIMIT 1
$$;

-- The rows as text, in the order returned.  The query runs to its end, so it may be parallel.
CREATE FUNCTION rows_of(query text) RETURNS SETOF text LANGUAGE plpgsql AS $$
BEGIN
  RETURN QUERY EXECUTE format('SELECT whole_row::text FROM (%s) whole_row', query);
END $$;

-- Rows are compared even if the node declined, since another node or estimate may have changed the plan.
CREATE FUNCTION compare_with_stock(query text, node text, in_order bool) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
  ours text[];
  stock text[];
  difference text;
  ran bool := EXISTS (SELECT FROM public.nodes_run(query, node));
BEGIN
  ours := ARRAY(SELECT * FROM public.rows_of(query));
  stock := public.stock_rows_of(query);
  IF ours = stock OR (NOT in_order AND ARRAY(SELECT unnest(ours) COLLATE "C" ORDER BY 1) =
                                       ARRAY(SELECT unnest(stock) COLLATE "C" ORDER BY 1)) THEN
    RETURN CASE WHEN ran THEN format('same, %s rows', cardinality(ours))
                ELSE node || ' did not run' END;
  END IF;
  difference := concat_ws('; ',
    'missing ' || left((SELECT unnest(stock) EXCEPT ALL SELECT unnest(ours) LIMIT 1), 200),
    'extra ' || left((SELECT unnest(ours) EXCEPT ALL SELECT unnest(stock) LIMIT 1), 200));
  RETURN format('DIFFERENT, %s rows against %s: %s', cardinality(ours), cardinality(stock),
                coalesce(nullif(difference, ''), 'in another order'));
END $$;

CREATE FUNCTION stock_rows_of(query text) RETURNS text[] LANGUAGE sql SET joinery.enabled = off AS $$
  SELECT ARRAY(SELECT * FROM public.rows_of(query))
$$;

CREATE FUNCTION same_as_stock(query text, node text) RETURNS text LANGUAGE sql AS $$
  SELECT public.compare_with_stock(query, node, false)
$$;

CREATE FUNCTION same_order_as_stock(query text, node text) RETURNS text LANGUAGE sql AS $$
  SELECT public.compare_with_stock(query, node, true)
$$;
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
