-- Heap-Filter Merge Join as the inner input outgrows memory: random outer input
-- vary: ratio = 1 2 5 10 20
-- x-label: inner input, as a multiple of memory
-- work-mem: 1MB
-- measure: time temp
--- point
-- Memory is twice work_mem, and a packed customer takes 58 bytes.
SELECT (:ratio * 2 * 1024 * 1024 / 58)::int AS customers, (1000000 * :scale)::int AS orders \gset
DROP TABLE IF EXISTS customers, orders;
CREATE UNLOGGED TABLE customers AS
  SELECT i AS id, md5(i::text) AS name FROM generate_series(0, :customers - 1) i ORDER BY hashint4(i);
CREATE UNLOGGED TABLE orders AS
  SELECT (hashint4(i) & 2147483647) % :customers AS customer,
         rpad(i::text, 64, '.') AS note
  FROM generate_series(1, :orders) i;
VACUUM (ANALYZE) customers, orders;
--- query
SELECT count(*), sum(ascii(c.name) + ascii(o.note)) FROM orders o JOIN customers c ON c.id = o.customer
--- series hash join
SET joinery.enabled = off;
SET enable_mergejoin = off;
--- series sort-merge join
SET joinery.enabled = off;
SET enable_hashjoin = off;
--- series Heap-Filter Merge Join
SET joinery.force = on;
SET joinery.enable_progressive_join = off;
SET joinery.enable_bloom_join = off;
--- series the planner's choice
SET joinery.enabled = on;
