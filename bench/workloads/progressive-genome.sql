-- Real intervals: exons of human chromosome 1 against its conserved elements, as two inequalities.
-- node: Progressive Merge Join
-- faster: 19
-- vs-duckdb: 200
--- setup
CREATE TABLE exons (chrom text, lo int, hi int);
CREATE TABLE conserved (chrom text, lo int, hi int);
\copy exons FROM PROGRAM 'zcat /usr/share/bedtools/data/refseq.chr1.exons.bed.gz | cut -f 1-3'
\copy conserved FROM PROGRAM 'zcat /usr/share/bedtools/data/gerp.chr1.bed.gz | cut -f 1-3'
--- stock
CREATE INDEX ON conserved USING gist (int4range(lo, hi));
--- rewrite
SELECT count(*), sum(least(e.hi, c.hi) - greatest(e.lo, c.lo))
FROM exons e JOIN conserved c ON e.chrom = c.chrom AND int4range(e.lo, e.hi) && int4range(c.lo, c.hi)
--- query
SELECT count(*), sum(least(e.hi, c.hi) - greatest(e.lo, c.lo))
FROM exons e JOIN conserved c ON e.chrom = c.chrom AND e.lo < c.hi AND c.lo < e.hi
--- duckdb
SELECT count(*), sum(least(e.hi, c.hi) - greatest(e.lo, c.lo))
FROM exons e JOIN conserved c ON e.chrom = c.chrom AND e.lo < c.hi AND c.lo < e.hi
