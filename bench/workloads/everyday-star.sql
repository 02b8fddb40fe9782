-- A fact table and three dimensions, with a condition on each table.
-- faster: 4
--- setup
CREATE TABLE shops AS SELECT i AS id, i % 20 AS region FROM generate_series(1, 2000) i;
CREATE TABLE items AS SELECT i AS id, i % 50 AS kind, 'brand ' || i % 300 AS brand FROM generate_series(1, 200000) i;
CREATE TABLE days AS SELECT i AS id, 2020 + i / 365 AS year FROM generate_series(0, 1824) i;
CREATE TABLE sales AS SELECT 1 + (hashint4(i) & 2147483647) % 2000 AS shop, 1 + (hashint4(-i) & 2147483647) % 200000 AS item,
  (hashint4(i * 3) & 2147483647) % 1825 AS day, i % 50 AS quantity, nullif(i % 40, 0) AS promotion, i % 9973 AS cents, md5(i::text) AS note
  FROM generate_series(1, (5000000 * :scale)::int) i;
--- stock
ALTER TABLE shops ADD PRIMARY KEY (id);
ALTER TABLE items ADD PRIMARY KEY (id);
ALTER TABLE days ADD PRIMARY KEY (id);
--- query
SELECT count(*), sum(total) FROM (SELECT s.region, i.brand, sum(cents) AS total FROM sales JOIN shops s ON s.id = shop
  JOIN items i ON i.id = item JOIN days d ON d.id = day
  WHERE quantity BETWEEN 5 AND 44 AND s.region < 12 AND i.kind < 30 AND d.year IN (2021, 2022) GROUP BY 1, 2) g
--- duckdb
SELECT count(*), sum(total) FROM (SELECT s.region, i.brand, sum(cents) AS total FROM sales JOIN shops s ON s.id = shop
  JOIN items i ON i.id = item JOIN days d ON d.id = day
  WHERE quantity BETWEEN 5 AND 44 AND s.region < 12 AND i.kind < 30 AND d.year IN (2021, 2022) GROUP BY 1, 2) g
