-- Bloom Join: 20,000 local orders against 600,000 parcels on another server
-- Stock fetches every parcel. joinery sends a filter of the orders' keys, and fetches what passes.
-- node: Bloom Join
--- remote
CREATE UNLOGGED TABLE parcels AS
  SELECT hashint8extended(i, 1) AS tracking_no, (ARRAY['delivered', 'in transit', 'lost'])[1 + i % 3] AS status,
         repeat('.', 60) || i AS address
  FROM generate_series(1, 600000) i;
--- setup
CREATE TABLE orders AS
  SELECT hashint8extended(i, CASE WHEN i % 5 = 0 THEN 1 ELSE 2 END) AS tracking_no, i % 90 AS price
  FROM generate_series(1, 20000) i;
CREATE EXTENSION postgres_fdw;
CREATE SERVER carrier FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host :'host', port :'port', dbname 'remote', fetch_size '10000');
CREATE USER MAPPING FOR CURRENT_USER SERVER carrier;
CREATE FOREIGN TABLE parcels (tracking_no bigint, status text, address text) SERVER carrier;
ANALYZE parcels;
--- joinery
ALTER SERVER carrier OPTIONS (ADD extensions 'joinery');
--- query
SELECT status, count(DISTINCT address) AS addresses, sum(price) AS value
FROM orders JOIN parcels USING (tracking_no) GROUP BY status ORDER BY status
