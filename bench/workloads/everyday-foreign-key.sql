-- Every row has its partner, and the smaller table has outgrown the cache.
-- faster: 6
-- vs-duckdb: 1
--- setup
CREATE TABLE customers AS SELECT hashint8extended(i, 1) AS id, i % 25 AS region, md5(i::text) AS name FROM generate_series(1, (1000000 * :scale)::int) i;
CREATE TABLE orders AS SELECT i AS id, hashint8extended(1 + (hashint4(i) & 2147483647) % (1000000 * :scale)::int, 1) AS customer, i % 997 AS cents
  FROM generate_series(1, (4000000 * :scale)::int) i;
--- stock
ALTER TABLE customers ADD PRIMARY KEY (id);
CREATE INDEX ON orders (customer);
--- query
SELECT count(*), sum(o.cents + c.region) FROM orders o JOIN customers c ON c.id = o.customer
--- duckdb
SELECT count(*), sum(o.cents + c.region) FROM orders o JOIN customers c ON c.id = o.customer
