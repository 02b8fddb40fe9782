-- Join a big table without writing it to disk.
-- The customers are a few times work_mem, so stock's hash join writes most of the orders to
-- temporary files. Heap-Filter Merge Join writes only the customers: see Peak Disk in its plan.
-- node: Heap-Filter Merge Join
-- work-mem: 2MB
--- setup
CREATE UNLOGGED TABLE customers AS
  SELECT i AS id, (ARRAY['north', 'south', 'east', 'west'])[1 + i % 4] AS region, md5(i::text) AS name
  FROM generate_series(1, 150000) i;
CREATE UNLOGGED TABLE orders AS
  SELECT 1 + (hashint4(i) & 2147483647) % 150000 AS customer, rpad(i::text, 80, '.') AS note
  FROM generate_series(1, 1500000) i;
--- query
SELECT c.region, count(*) AS orders, sum(octet_length(c.name) + octet_length(o.note)) AS bytes
FROM orders o JOIN customers c ON c.id = o.customer
GROUP BY c.region ORDER BY c.region
