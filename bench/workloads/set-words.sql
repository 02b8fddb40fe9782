-- Real, heavily skewed sets: pairs among 10,000 German words that share at least 8 pairs of adjacent letters.
-- node: Set Overlap Join
-- stock-skips-query: it calls set_overlap
-- faster: 200
-- vs-duckdb: 200
--- setup
CREATE TEMP TABLE lines (id serial, word text);
\copy lines (word) FROM '/usr/share/dict/ngerman'
CREATE TABLE words AS SELECT id, ARRAY(SELECT DISTINCT ascii(substr(word, i)) * 256 + ascii(substr(word, i + 1))
  FROM generate_series(1, length(word) - 1) i) AS s FROM lines ORDER BY hashint4(id), id LIMIT 10000 * :scale;
--- stock
CREATE EXTENSION intarray;
--- rewrite
SELECT count(*), sum(x + y) FROM (SELECT a.id x, b.id y FROM (SELECT id, unnest(s) e FROM words) a
  JOIN (SELECT id, unnest(s) e FROM words) b ON a.e = b.e AND a.id < b.id GROUP BY 1, 2 HAVING count(*) >= 8) s
--- rewrite
SELECT count(*), sum(a.id + b.id) FROM words a JOIN words b ON a.id < b.id AND icount(a.s & b.s) >= 8
WHERE cardinality(a.s) >= 8 AND cardinality(b.s) >= 8
--- query
SELECT count(*), sum(a.id + b.id) FROM words a JOIN words b ON a.id < b.id AND set_overlap(a.s, b.s) >= 8
--- duckdb
SELECT count(*), sum(x + y) FROM (SELECT a.id x, b.id y FROM (SELECT id, unnest(s) e FROM words) a
  JOIN (SELECT id, unnest(s) e FROM words) b ON a.e = b.e AND a.id < b.id GROUP BY 1, 2 HAVING count(*) >= 8) s
