-- Which bookings clash with an outage of their room?
-- Stock searches a GiST index once for each booking. The sweep needs no index.
-- node: Progressive Merge Join
--- setup
CREATE TABLE bookings AS
  SELECT i % 50 AS room, tsrange(start, start + (1 + i % 8) * interval '30 min') AS during
  FROM generate_series(1, 60000) i,
  LATERAL (SELECT timestamp '2025-01-01' + (hashint8extended(i, 1) & 524287) * interval '1 min') s (start);
CREATE TABLE outages AS
  SELECT i % 50 AS room, (ARRAY['cleaning', 'network', 'repairs'])[1 + i % 3] AS cause,
         tsrange(start, start + (1 + i % 3) * interval '20 min') AS during
  FROM generate_series(1, 30000) i,
  LATERAL (SELECT timestamp '2025-01-01' + (hashint8extended(i, 2) & 524287) * interval '1 min') s (start);
--- stock
CREATE EXTENSION btree_gist;
CREATE INDEX ON outages USING gist (room, during);
--- query
SELECT o.cause, count(*) AS clashes
FROM bookings b JOIN outages o ON b.room = o.room AND b.during && o.during
GROUP BY o.cause ORDER BY o.cause
