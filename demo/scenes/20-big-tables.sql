-- Two tables of two million rows, with one key in 10,000 in both.
-- Stock merges two covering B-trees, entry by entry. BF Merge Join compares the filters of the
-- leaves instead: see "Leaves Skipped by Filters" against "Leaves Read".
-- node: BF Merge Join
--- setup
CREATE TABLE payments AS
  SELECT hashint8extended(i, 1) AS card, i % 500 AS amount FROM generate_series(1, 2000000) i;
CREATE TABLE stolen AS
  SELECT hashint8extended(i, CASE WHEN i % 10000 = 7 THEN 1 ELSE 2 END) AS card, i % 365 AS day
  FROM generate_series(1, 2000000) i;
--- stock
CREATE INDEX ON payments (card) INCLUDE (amount);
CREATE INDEX ON stolen (card) INCLUDE (day);
--- joinery
CREATE INDEX ON payments USING bbtree (card);
CREATE INDEX ON stolen USING bbtree (card);
--- query
SELECT count(*), sum(amount), max(day) FROM payments JOIN stolen USING (card)
