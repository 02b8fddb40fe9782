-- Conditions that come down to extents, though they are not written as such.
\set ECHO none
\i sql/spelling_helpers.psql
\set ECHO all
SELECT force_only('progressive_join');
SET tests.node = 'Progressive Merge Join';
\pset format unaligned
\pset tuples_only on

-- Open ends.
SELECT condition, in_all_joins(condition) FROM unnest(ARRAY[
  'a.x >= b.x AND (b.y IS NULL OR a.x < b.y)',
  '(b.x <= a.x OR b.x IS NULL) AND b.y > a.x',
  '(b.x IS NULL OR a.x > b.x) AND (b.y IS NULL OR a.x <= b.y)',
  '(a.y IS NULL OR b.x < a.y) AND (b.y IS NULL OR a.x < b.y)',
  'a.x IS NULL OR b.y IS NULL OR a.x < b.y',
  'a.at >= b.at AND (b.until IS NULL OR a.at < b.until)',
  'a.until >= b.at AND (b.until IS NULL OR a.until < b.until + interval ''1 min'')',
  'b.big IS NULL OR a.big < b.big',
  'b.big IS NULL OR a.big > b.big',
  'a.n >= b.x AND (b.y IS NULL OR a.n < b.y)',
  'b.f IS NULL OR a.f < b.f',
  'a.s >= b.key AND (b.s IS NULL OR a.s < b.s)']) condition;

-- Bands.
SELECT condition, in_all_joins(condition) FROM unnest(ARRAY[
  'abs(extract(epoch FROM a.at - b.at)) <= 60',
  'abs(extract(epoch FROM a.at - b.at)) < 60',
  '60 > abs(date_part(''epoch'', b.at - a.at))',
  'abs(extract(epoch FROM a.at - b.at) / 60) <= 2',
  'abs(extract(epoch FROM a.at - b.at)) < 30.0000015',
  'abs(extract(epoch FROM a.at - b.at)) * 1000 <= b.x * 3000',
  'abs(extract(epoch FROM a.at) - extract(epoch FROM b.at)) <= 30',
  'abs(extract(epoch FROM a.clock - b.clock)) <= 40',
  'extract(epoch FROM a.at - b.at) BETWEEN 0 AND 90',
  'extract(epoch FROM a.at - b.at) BETWEEN -30 AND a.n',
  'date_part(''epoch'', a.at - b.at) > 1000',
  'a.at > b.at AND extract(epoch FROM a.at - b.at) < 60.5',
  'a.f - b.f BETWEEN 0.1 AND 0.3',
  'a.r - b.r BETWEEN -0.1::float4 AND 0.2::float4',
  'a.n - b.n BETWEEN 0 AND 0.5',
  'a.n >= b.n AND a.n - b.n < b.x * 0.02',
  'a.x - b.x BETWEEN 0.5 AND 2.5',
  'a.day - b.day BETWEEN 0 AND 1.5',
  'a.x BETWEEN SYMMETRIC b.x AND b.y',
  'a.x BETWEEN SYMMETRIC b.x + 2 AND b.y - 2',
  'a.s BETWEEN SYMMETRIC b.s AND b.key',
  'a.f - b.f BETWEEN SYMMETRIC 0.3 AND -0.1',
  'a.at - b.at BETWEEN SYMMETRIC interval ''1 min'' AND interval ''0''']) condition;

-- No finite time is near an infinite one.  Before 17, stock refuses to subtract those.
CREATE TABLE endless AS SELECT unnest('{infinity,-infinity,2020-01-01}'::timestamp[]) AS t;
CREATE TABLE latest AS SELECT unnest('{294276-12-31,2020-01-02}'::timestamp[]) AS t;
SELECT condition, CASE WHEN current_setting('server_version_num')::int < 170000 THEN true
  ELSE same('SELECT * FROM latest b LEFT JOIN endless a ON ' || condition) LIKE 'same%' END
FROM unnest(ARRAY[$$a.t - b.t <= '30 days'$$, $$a.t - b.t > '30 days'$$]) condition;

-- Prefixes.
SELECT condition, in_all_joins(condition) FROM unnest(ARRAY[
  'a.s LIKE b.s || ''%''',
  'a.s LIKE b.pattern',
  'a.s LIKE b.pattern || ''%'' COLLATE "und-x-icu"',
  'a.s LIKE b.key || ''%'' ESCAPE ''b''',
  'a.s::bpchar LIKE b.s || '' %''',
  'a.bytes LIKE b.bytes || ''%''::bytea',
  'starts_with(a.s, b.s)',
  'b.s ^@ a.s COLLATE "und-x-icu"',
  'a.path @> b.path',
  'a.path <@ b.path']) condition;

-- Multiranges.
SELECT condition, in_all_joins(condition) FROM unnest(ARRAY[
  'a.spans && b.spans', 'a.spans @> b.spans', 'a.spans <@ b.spans',
  'a.spans && b.span', 'a.spans @> b.span', 'a.spans <@ b.span',
  'a.span && b.spans', 'a.span @> b.spans', 'a.span <@ b.spans', 'a.spans @> b.x', 'a.x <@ b.spans',
  'a.numspans && b.numspans', 'a.numspans <@ b.numspans', 'a.numspans @> b.n']) condition;

-- These find no pair in vain.
SELECT condition, rejected(condition) FROM unnest(ARRAY[
  'a.id >= b.x AND (b.y IS NULL OR a.id < b.y)', 'abs(extract(epoch FROM a.at - b.at)) < 60',
  'a.x BETWEEN SYMMETRIC b.x AND b.y', 'a.s LIKE b.key || ''%''']) condition;

-- These have no extents.
SELECT condition, same('SELECT a.id, b.id FROM a JOIN b ON ' || condition) FROM unnest(ARRAY[
  'a.x < b.y OR b.x IS NULL', 'a.x < b.y OR b.y IS NOT NULL', 'a.x < coalesce(b.y, 0) OR b.y IS NULL',
  'abs(extract(epoch FROM a.at - b.at)) > 60', 'extract(minute FROM a.at - b.at) < 1',
  '(a.f - b.f) * -2 < 1', 'a.x BETWEEN b.x AND b.y OR a.y BETWEEN b.y AND b.x',
  'a.s LIKE ''%'' || b.key', 'a.s ILIKE b.key || ''%''']) condition;
SELECT chosen('SELECT FROM a JOIN b ON a.s LIKE b.key || ''%'' COLLATE blind');

-- A function counts for what it is, and not for its name.
CREATE FUNCTION spelling.ltree_isparent(ltree, ltree) RETURNS bool IMMUTABLE STRICT
  LANGUAGE c AS '$libdir/ltree', 'ltree_isparent';
SELECT same('SELECT a.id, b.id FROM a JOIN b ON spelling.ltree_isparent(a.path, b.path)');
SELECT same('SELECT a.id, b.id FROM a JOIN b ON addons.ltree_isparent(a.path, b.path)');

-- A pattern that ends with its escape character fails as on stock.
SELECT count(*) FROM a JOIN b ON a.s LIKE b.key || '\';

-- From sorted runs.
SET work_mem = '64kB';
CREATE TABLE many AS SELECT i AS id, md5(i::text) AS s, left(md5(i::text), 3) AS code FROM generate_series(1, 3000) i;
SELECT count(*) = (SELECT sum(n * n) FROM (SELECT count(*) n FROM many GROUP BY code) groups)
FROM many a JOIN many b ON a.s LIKE b.code || '%';
SELECT figure($$SELECT a.s, b.s FROM many a JOIN many b ON a.s LIKE b.code || '%'$$, 'Runs') > 2;

SET client_min_messages = warning;
DROP SCHEMA spelling, addons CASCADE;
