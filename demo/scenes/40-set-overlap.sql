-- Jobs and candidates that share at least 8 skills, best matches first.
-- No index can count shared elements, so stock unnests both sides and groups a million pairs.
-- Set Overlap Join adds up bitmaps, 512 candidates at a time, and hands its count to ORDER BY.
-- node: Set Overlap Join
--- setup
CREATE TABLE jobs AS
  SELECT i AS id, ARRAY(SELECT DISTINCT 'skill ' || (hashint8extended(i * 64 + j, 1) & 1023)
                        FROM generate_series(1, 40) j) AS skills
  FROM generate_series(1, 700) i;
CREATE TABLE candidates AS
  SELECT i AS id, ARRAY(SELECT DISTINCT 'skill ' || (hashint8extended(i * 64 + j, 2) & 1023)
                        FROM generate_series(1, 40) j) AS skills
  FROM generate_series(1, 1500) i;
--- rewrite
SELECT j.id AS job, c.id AS candidate, count(*) AS shared
FROM (SELECT id, unnest(skills) AS skill FROM jobs) j
JOIN (SELECT id, unnest(skills) AS skill FROM candidates) c USING (skill)
GROUP BY 1, 2 HAVING count(*) >= 8 ORDER BY 3 DESC, 1, 2 LIMIT 5
--- query
SELECT j.id AS job, c.id AS candidate, set_overlap(j.skills, c.skills) AS shared
FROM jobs j JOIN candidates c ON set_overlap(j.skills, c.skills) >= 8
ORDER BY 3 DESC, 1, 2 LIMIT 5
