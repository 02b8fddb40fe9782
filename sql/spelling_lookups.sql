-- Automatic Index searches by the same spellings as the joins do.
\set ECHO none
\i sql/spelling_helpers.psql
\set ECHO all
SELECT force_only('automatic_index');
SET tests.node = 'Automatic Index';
\pset format unaligned
\pset tuples_only on

CREATE FUNCTION looked_up(query text) RETURNS text
  RETURN concat_ws(' by ', same(query), shown(query, 'Structure'));
SELECT condition, looked_up(format('SELECT id, (SELECT count(*) FROM b WHERE %s) FROM a', condition)),
  same(format('SELECT id, ARRAY(SELECT id FROM b WHERE %s) FROM a', condition))
FROM unnest(ARRAY[
  'a.x >= b.x AND (b.y IS NULL OR a.x < b.y)', '(a.y IS NULL OR b.x < a.y) AND (b.y IS NULL OR a.x < b.y)',
  'abs(extract(epoch FROM a.at - b.at)) < 60', 'a.f - b.f BETWEEN 0.1 AND 0.3', 'a.x BETWEEN SYMMETRIC b.x AND b.y',
  'a.s LIKE b.pattern', 'b.s LIKE a.s || ''%''', 'a.path @> b.path', 'a.spans && b.spans', 'a.spans @> b.x',
  'a.doc ? b.key', 'b.doc ?& a.keys', 'a.doc @> b.doc', 'b.doc @> a.doc', 'a.name % b.name',
  'a.name <-> b.name < 0.5', 'a.x IS NOT DISTINCT FROM b.x', 'a.x = b.x OR (a.y = b.y AND a.k < b.k)']) condition;

-- The first row in an order, within bounds that may be open.
SELECT condition,
  same(format('SELECT id, (SELECT b.x FROM b WHERE a.k = b.k AND (%s) ORDER BY b.x DESC LIMIT 1) FROM a', condition))
FROM unnest(ARRAY['a.x IS NULL OR b.x < a.x', 'b.x IS NULL OR b.x < a.x', 'a.x - b.x > 0.5']) condition;

SET client_min_messages = warning;
DROP SCHEMA spelling, addons CASCADE;
