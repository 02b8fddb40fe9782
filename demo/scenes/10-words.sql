-- Which English words, spelt backwards, are German words?
-- Two of Debian's word lists, in dictionary order. Few words are in both, so the filters in the
-- indexes rule out many leaves unread, and the rest are matched without one call of the collation.
-- node: BF Merge Join
--- setup
CREATE TABLE english (word text);
CREATE TABLE german (word text COLLATE "und-x-icu");
\copy english FROM '/usr/share/dict/american-english-insane'
\copy german FROM '/usr/share/dict/ngerman'
CREATE TABLE backwards AS
  SELECT word, reverse(word) COLLATE "und-x-icu" AS reversed FROM english WHERE length(word) > 5;
--- stock
CREATE INDEX ON backwards (reversed) INCLUDE (word);
CREATE INDEX ON german (word);
--- joinery
CREATE INDEX ON backwards USING bbtree (reversed);
CREATE INDEX ON german USING bbtree (word);
--- query
SELECT b.word AS english, g.word AS german
FROM backwards b JOIN german g ON g.word = b.reversed
ORDER BY length(g.word) DESC, g.word LIMIT 5
