-- Nothing to gain: the statement of pgbench -S, planned and run 10,000 times, with no round trips to hide a cost.
-- stock-keeps-plan: this measures what loading joinery costs
-- runs: 21
-- faster: 0.95
--- setup
CREATE TABLE accounts AS SELECT i AS aid, i % 100 AS abalance FROM generate_series(0, 99999) i;
CREATE FUNCTION look_up(account int, OUT balance int) LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE 'SELECT abalance FROM accounts WHERE aid = ' || account INTO balance;
END $$;
--- stock
ALTER TABLE accounts ADD PRIMARY KEY (aid);
--- query
SELECT sum(look_up(i * 7919 % 100000)) FROM generate_series(1, 10000) i
