-- The words that two related languages share, from Debian's lists. Nearly every leaf has one.
-- node: BF Merge Join
-- faster: 6
--- setup
CREATE TABLE english (word text COLLATE "und-x-icu");
CREATE TABLE german (word text COLLATE "und-x-icu");
\copy english FROM '/usr/share/dict/american-english-insane'
\copy german FROM '/usr/share/dict/ngerman'
--- stock
CREATE INDEX ON english (word);
CREATE INDEX ON german (word);
--- joinery
CREATE INDEX ON english USING bbtree (word);
CREATE INDEX ON german USING bbtree (word);
--- query
SELECT count(*), sum(length(word)) FROM english JOIN german USING (word)
