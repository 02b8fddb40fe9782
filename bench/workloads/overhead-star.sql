-- Nothing to gain: a star join in which every fact finds its four dimensions.
-- stock-keeps-plan: this measures what loading joinery costs
-- runs: 11
-- faster: 0.95
--- setup
CREATE TABLE days AS SELECT i AS id, i / 30 AS month FROM generate_series(0, 999) i;
CREATE TABLE shops AS SELECT i AS id, i % 12 AS region FROM generate_series(0, 199) i;
CREATE TABLE products AS SELECT i AS id, i % 40 AS brand FROM generate_series(0, 19999) i;
CREATE TABLE customers AS SELECT i AS id, i % 5 AS segment FROM generate_series(0, 49999) i;
CREATE TABLE sales AS SELECT h % 1000 AS day, h / 7 % 200 AS shop, h / 11 % 20000 AS product,
  h / 13 % 50000 AS customer, i % 100 AS amount
  FROM generate_series(1, (1000000 * :scale)::int) i, LATERAL (SELECT hashint4(i) & 2147483647 AS h) s;
--- stock
ALTER TABLE days ADD PRIMARY KEY (id);
ALTER TABLE shops ADD PRIMARY KEY (id);
ALTER TABLE products ADD PRIMARY KEY (id);
ALTER TABLE customers ADD PRIMARY KEY (id);
--- query
SELECT region, segment, sum(amount), max(month), max(brand)
FROM sales s JOIN days d ON d.id = s.day JOIN shops h ON h.id = s.shop
  JOIN products p ON p.id = s.product JOIN customers c ON c.id = s.customer
GROUP BY 1, 2 ORDER BY 1, 2
