-- For each deal, the last quote before it: a correlated subquery, on a table with no index.
-- Stock scans the quotes once for every deal.
-- Automatic Index lets it start, sees what that will come to, and sorts the quotes in memory.
-- node: Automatic Index
--- setup
CREATE TABLE quotes AS
  SELECT i % 20 AS symbol, timestamp '2025-01-01' + i * interval '1 s' AS at, hashint4(i) & 1023 AS price
  FROM generate_series(1, 20000) i;
CREATE TABLE deals AS
  SELECT i % 20 AS symbol, timestamp '2025-01-01' + (100 + i * 19) * interval '1 s' AS at
  FROM generate_series(1, 1000) i;
--- query
SELECT count(*), sum((SELECT price FROM quotes q WHERE q.symbol = d.symbol AND q.at <= d.at
                      ORDER BY q.at DESC LIMIT 1))
FROM deals d
