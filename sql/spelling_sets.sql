-- Conditions on jsonb and on trigrams, which come down to sets.
\set ECHO none
\i sql/spelling_helpers.psql
\set ECHO all
SELECT force_only('set_overlap_join');
SET tests.node = 'Set Overlap Join';
\pset format unaligned
\pset tuples_only on

SELECT condition, in_all_joins(condition) FROM unnest(ARRAY[
  'a.doc ? b.key', 'a.doc ? (b.key COLLATE blind)', 'a.doc ?| b.keys', 'a.doc ?& b.keys', 'b.doc -> ''a'' ? a.key',
  'a.doc @> b.doc', 'a.doc <@ b.doc', 'a.name % b.name', 'a.name <-> b.name < 0.5']) condition;

-- A similarity is a float4, so 0.2 is not the 1 / 5 of the threshold, while 0.25 is 1 / 4.
SELECT condition, same('SELECT a.id, b.id FROM a JOIN b ON a.k = b.k AND ' || condition), rejected(condition)
FROM unnest(ARRAY[
  'similarity(a.name, b.name) > 0.2', 'similarity(a.name, b.name) > 0.2::float4',
  'similarity(a.name, b.name) >= 0.2::float4', 'similarity(a.name, b.name) > 0.25',
  '0.25 <= similarity(a.name, b.name)', 'similarity(a.name, b.name) >= 1', 'similarity(a.name, b.name) > 0',
  'similarity(a.name, b.name) >= 0', 'similarity(a.name, b.name) >= b.f',
  'a.name <-> b.name < 0.8', 'a.name <-> b.name <= 0.8::float4', '0.75 > a.name <-> b.name',
  'a.name <-> b.name <= 1', 'a.name <-> b.name < a.r']) condition;
SELECT condition, same('SELECT a.id, b.id FROM a JOIN b ON a.id = 1 AND ' || condition) FROM unnest(ARRAY[
  'similarity(a.name, b.name) < 0.2', 'a.name <-> b.name > 0.2', 'a.name <% b.name']) condition;

-- A plan that is kept follows the setting, to its last digit.
PREPARE alike AS SELECT count(*) FROM a JOIN b ON a.name % b.name;
SET pg_trgm.similarity_threshold = 0.25;
EXECUTE alike;
SET pg_trgm.similarity_threshold = 0.250000001;
EXECUTE alike;
SELECT same('SELECT a.id, b.id FROM a JOIN b ON a.name % b.name');
SET pg_trgm.similarity_threshold = 0;
SELECT same('SELECT a.id, b.id FROM a JOIN b ON a.name % b.name');
RESET pg_trgm.similarity_threshold;

-- In several blocks, with a document that needs more than one.
SET work_mem = '64kB';
DELETE FROM a WHERE id > 30;
INSERT INTO b (id, doc) SELECT 1000, jsonb_agg(i::text) || '"a"' FROM generate_series(1, 5000) i;
INSERT INTO a (id, doc) SELECT id, doc FROM b WHERE id = 1000;
SELECT figure('SELECT a.id FROM a JOIN b ON a.doc @> b.doc', 'Blocks') > 1;
SELECT condition, in_all_joins(condition) FROM unnest(ARRAY['a.doc ?| b.keys', 'a.doc @> b.doc']) condition;

SET client_min_messages = warning;
DROP SCHEMA spelling, addons CASCADE;
