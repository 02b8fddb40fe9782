-- Nothing to gain: planning a join of ten tables, a star with a chain on one arm, 20 times.
-- stock-keeps-plan: this measures what loading joinery costs
-- runs: 21
-- faster: 0.91
--- setup
SELECT format('CREATE TABLE t%s AS SELECT i AS id, i %% 1000 AS a, i %% 999 AS b, i %% 998 AS c, i %% 997 AS d,
  i %% 996 AS e, i %% 995 AS f FROM generate_series(0, %s) i', n, 200000 / n / n),
  format('ALTER TABLE t%s ADD PRIMARY KEY (id)', n) FROM generate_series(1, 10) n \gexec
CREATE FUNCTION plan_join() RETURNS int LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE 'EXPLAIN SELECT t2.a, t7.b, sum(t10.c) FROM t1, t2, t3, t4, t5, t6, t7, t8, t9, t10
    WHERE t1.a = t2.id AND t1.b = t3.id AND t1.c = t4.id AND t1.d = t5.id AND t1.e = t6.id AND t1.f = t7.id
      AND t7.a = t8.id AND t8.b = t9.id AND t9.c = t10.id GROUP BY 1, 2';
  RETURN 1;
END $$;
--- query
SELECT sum(plan_join()) FROM generate_series(1, 20)
