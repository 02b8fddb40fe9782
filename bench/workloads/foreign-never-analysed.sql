-- A week of local sales and their foreign buyers. Autovacuum never analyses a foreign table, and nobody else has.
-- faster: 8
--- remote
CREATE TABLE buyers AS SELECT i AS id, md5(i::text) AS name FROM generate_series(1, (300000 * :scale)::int) i;
ALTER TABLE buyers ADD PRIMARY KEY (id);
--- setup
CREATE EXTENSION postgres_fdw;
CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host :'host', port :'port', dbname 'remote');
CREATE USER MAPPING FOR CURRENT_USER SERVER s;
CREATE FOREIGN TABLE buyers (id int, name text) SERVER s;
CREATE TABLE sales AS SELECT 1 + (hashint4(i) & 2147483647) % (300000 * :scale)::int AS buyer, date '2025-01-01' + i % 365 AS day
  FROM generate_series(1, (200000 * :scale)::int) i;
CREATE INDEX ON sales (day);
--- query
SELECT count(*), sum(ascii(b.name)) FROM sales s JOIN buyers b ON b.id = s.buyer WHERE s.day >= '2025-12-25'
