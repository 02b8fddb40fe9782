-- A left join on uuid in which nine rows of ten have a partner.
-- faster: 5
-- vs-duckdb: 0.8
--- setup
CREATE TABLE accounts AS SELECT md5(i::text)::uuid AS id, i % 7 AS plan FROM generate_series(1, (500000 * :scale)::int) i;
CREATE TABLE logins AS SELECT md5((1 + (hashint4(i) & 2147483647) % (555000 * :scale)::int)::text)::uuid AS account, i % 600 AS seconds
  FROM generate_series(1, (3000000 * :scale)::int) i;
--- stock
ALTER TABLE accounts ADD PRIMARY KEY (id);
--- query
SELECT count(*), count(a.plan), sum(l.seconds) FROM logins l LEFT JOIN accounts a ON a.id = l.account
--- duckdb
SELECT count(*), count(a.plan), sum(l.seconds) FROM logins l LEFT JOIN accounts a ON a.id = l.account
