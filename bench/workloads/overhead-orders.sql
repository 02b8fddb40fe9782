-- Little to gain: three reports shaped like TPC-H's queries 3, 5 and 18, over foreign keys.
-- stock-keeps-plan: this measures what loading joinery costs
-- runs: 11
-- faster: 0.95
--- setup
CREATE TABLE nations AS SELECT i AS id, i % 5 AS region FROM generate_series(0, 24) i;
CREATE TABLE suppliers AS SELECT i AS id, i % 25 AS nation FROM generate_series(0, 999) i;
CREATE TABLE customers AS SELECT i AS id, i % 25 AS nation, i / 25 % 5 AS segment FROM generate_series(0, 14999) i;
CREATE TABLE orders AS SELECT i AS id, (hashint4(i) & 1073741823) % 15000 AS customer,
  date '2020-01-01' + (hashint4(-i) & 2047) AS placed FROM generate_series(1, (150000 * :scale)::int) i;
CREATE TABLE items AS SELECT o.id AS order_id, h % 1000 AS supplier, placed + h % 121 AS shipped,
  1 + h % 47 AS quantity, (h % 99991 / 100.0)::numeric(12, 2) AS price
  FROM orders o, generate_series(0, o.id % 7) line, LATERAL (SELECT hashint4(o.id * 8 + line) & 1073741823 AS h) s;
--- stock
ALTER TABLE nations ADD PRIMARY KEY (id);
ALTER TABLE suppliers ADD PRIMARY KEY (id);
ALTER TABLE customers ADD PRIMARY KEY (id);
ALTER TABLE orders ADD PRIMARY KEY (id);
CREATE INDEX ON items (order_id);
--- query
SELECT o.id, sum(price) FROM customers c JOIN orders o ON o.customer = c.id JOIN items i ON i.order_id = o.id
WHERE segment = 1 AND placed < '2022-10-01' AND shipped > '2022-10-01' GROUP BY 1
UNION ALL
SELECT n.id, sum(price) FROM customers c JOIN orders o ON o.customer = c.id JOIN items i ON i.order_id = o.id
  JOIN suppliers s ON s.id = i.supplier AND s.nation = c.nation JOIN nations n ON n.id = s.nation
WHERE region = 2 AND placed BETWEEN '2021-01-01' AND '2021-12-31' GROUP BY 1
UNION ALL
SELECT c.id, sum(quantity) FROM customers c JOIN orders o ON o.customer = c.id JOIN items i ON i.order_id = o.id
WHERE o.id IN (SELECT order_id FROM items GROUP BY 1 HAVING sum(quantity) > 270) GROUP BY 1
ORDER BY 2 DESC, 1 LIMIT 100
