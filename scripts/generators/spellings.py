"""Conditions that are reduced to extents, sets or keys, on awkward values."""

import re
from functools import cache
from pathlib import Path
from random import Random

from scripts.cluster import pg_config
from scripts.generators.case import Case, Generator, look_large, some_of

# In a template, l and r are the two tables in either order, and «x¦y» is one of x and y.
EXTENTS = [
    "l.«x¦big¦n¦f» «>=¦>» r.x AND (r.«y IS NULL OR l.x < r.y¦big IS NULL OR l.big <= r.big»)",
    "(r.x IS NULL OR r.x «<=¦<» l.x) AND (l.x «<=¦<» r.y« + 2¦» OR r.y IS NULL)",
    "(l.until IS NULL OR r.at «<=¦<» l.until) AND (r.until IS NULL OR l.at «<=¦<» r.until)",
    "«l.big IS NULL OR ¦»l.big «<¦<=¦>¦>=» r.big OR r.big IS NULL",
    "«l.n IS NULL OR ¦»l.n «<¦>=» r.n OR r.n IS NULL",
    "l.s >= r.key AND (r.s IS NULL OR l.s «<¦<=» r.s)",
    "abs({seconds}«¦ / 60¦ / 0.7¦ * 2») «<¦<=» {limit}",
    "{seconds}«¦ / 60» BETWEEN «¦SYMMETRIC» «0¦-30¦-0.5¦90» AND {limit}",
    "l.at «>¦>=» r.at AND {seconds} «<¦<=» {limit}",
    "{limit} «<¦>=» {seconds}",
    "l.{number} - r.{number} BETWEEN «¦SYMMETRIC» «0¦-0.1¦0.5» AND {limit}",
    "l.«n¦f¦r» - r.«n¦f¦r» «<¦<=¦>¦>=» {limit}",
    "l.{number} «>¦>=» r.{number} AND l.{number} - r.{number} «<¦<=» {limit}",
    "l.«x¦big¦n¦f» BETWEEN SYMMETRIC r.«x¦x + 3¦big¦n» AND r.«y¦y - 3¦f»",
    "l.at BETWEEN SYMMETRIC r.at«¦ + interval '1 min'» AND r.until",
    "l.s«¦::bpchar¦::varchar» LIKE r.«s¦key¦pattern» «¦|| '%'¦|| '_%'¦|| '%b'» {collation}",
    "l.s LIKE r.«key¦pattern» || '%' ESCAPE '«a¦_¦»'",
    "l.bytes LIKE r.bytes«¦ || '%'::bytea»",
    "«starts_with(l.s, r.s {collation})¦l.s ^@ r.key {collation}»",
    "l.path «@>¦<@» r.path",
    "l.«spans¦span» «&&¦@>¦<@» r.spans",
    "l.numspans «&&¦@>¦<@» r.numspans",
    "«l.spans @> r.x¦l.n <@ r.numspans»",
]
SETS = [
    "l.doc«¦ -> 0¦ -> 'a'» «? r.key¦?| r.keys¦?& r.keys»",
    "l.doc «@>¦<@» r.doc«¦ -> 0»",
    "l.name % r.name",
    "similarity(l.name, r.name) «>¦>=» {share}",
    "{share} «>¦>=» (l.name <-> r.name)",
]
KEYS = [
    "l.«x¦n¦f» IS NOT DISTINCT FROM r.«x¦big¦n¦r»",
    "l.«s¦key» IS NOT DISTINCT FROM r.s {collation}",
    "l.{number} = r.{number} OR (r.{number} IS NULL AND l.{number} IS NULL)",
    "l.{number} = r.{number} OR r.«y = l.y¦s = l.s¦keys = l.keys¦y IS NOT DISTINCT FROM l.big»",
    "(l.x = r.y AND l.«k = r.k¦k < r.k¦k = 1») OR l.s = r.key {collation}",
    "l.x IN (r.x, r.«y¦big¦n»)",
]
GEOMETRIES = [
    "l.geom «&&¦~¦@¦~=» r.geom",
    "ST_«Intersects¦Contains¦Within¦Covers¦CoveredBy¦Touches¦Equals»(l.geom, r.geom)",
    "ST_«DWithin¦DFullyWithin¦3DDWithin»(l.geom, r.geom, «0¦1¦2.5¦l.k¦r.x»)",
    "«ST_Distance(l.geom, r.geom)¦l.geom <-> r.geom» «<¦<=» «0¦1¦l.f¦r.k»",
]
PARTS = {
    "seconds": "«extract(epoch FROM l.at - r.at)¦date_part('epoch', l.at - r.at)»",
    "limit": "«0¦1¦30¦60¦0.3¦30.000001¦'NaN'::float8¦l.x¦r.x¦l.f¦r.r»",
    "number": "«x¦n¦f¦r¦day»",
    "share": "«0¦0.2¦0.2::float4¦0.25¦0.5¦0.8¦1¦1 / 3.0¦l.f¦r.r»",
    "collation": '«¦¦COLLATE "und-x-icu"¦COLLATE blind»',
}
# With nothing else in the query, a pair that a reduction rules out wrongly is a missing row.
ALONE = "SELECT a.id, b.id FROM a JOIN b ON {on}"
SHAPES = [
    "SELECT a.id, b.id FROM a «¦LEFT¦RIGHT» JOIN b ON {on}",
    "SELECT a.id, b.id FROM a «¦LEFT¦FULL» JOIN b ON a.k = b.k AND {on}",
    "SELECT a.id FROM a WHERE «¦NOT» EXISTS (SELECT FROM b WHERE «¦a.id % 5 > b.k AND» {on})",
    "SELECT a.id, (SELECT «count(*)¦sum(b.id)» FROM b WHERE {on}) FROM a",
]
NOT_IN = [
    "«x¦big¦n» NOT IN (SELECT «x¦y¦big¦n» FROM b WHERE {rows})",
    "s {collation} NOT IN (SELECT «¦DISTINCT» «s¦key» FROM b WHERE {rows})",
    "(x, «y¦k¦n») NOT IN (SELECT x, «y¦k» FROM b WHERE {rows})",
    "(k, x, key) NOT IN (SELECT k, y, key FROM b WHERE {rows})",
]
ROWS = "«true¦id < 0¦id < 125¦x > 20 AND y > 0¦x IS NULL¦ROW(x, y, big, n, s, key) IS NOT NULL»"
SETTINGS = {
    "SET LOCAL work_mem = '64kB'": 0.3,
    "SET LOCAL pg_trgm.similarity_threshold = 0.2": 0.3,
}


@cache
def templates() -> list[str]:
    has_postgis = (Path(pg_config("--sharedir")) / "extension/postgis.control").exists()
    return [*EXTENTS, *SETS, *KEYS, *(GEOMETRIES if has_postgis else [])]


def choose(rng: Random, template: str) -> str:
    return re.sub("«(.*?)»", lambda options: rng.choice(str(options[1]).split("¦")), template)


def condition(rng: Random) -> str:
    parts = {name: choose(rng, part) for name, part in PARTS.items()}
    tables = dict(zip("lr", rng.sample("ab", 2), strict=True))
    written = choose(rng, rng.choice(templates())).format(**parts)
    return (
        "(" + re.sub(r"(?<![\w.])([lr])\.", lambda side: tables[str(side[1])] + ".", written) + ")"
    )


def make_case(rng: Random, _major: int) -> Case:
    if rng.random() < 0.08:
        parts = {"rows": choose(rng, ROWS), "collation": choose(rng, PARTS["collation"])}
        absent = choose(rng, rng.choice(NOT_IN)).format(**parts)
        return Case(f"SELECT id FROM a WHERE {absent}", topic="NOT IN")
    if rng.random() < 0.5:
        return Case(ALONE.format(on=condition(rng)), prelude=some_of(rng, SETTINGS), topic="alone")
    conditions = " AND ".join(condition(rng) for _ in range(rng.choice([1, 1, 2])))
    prelude = [*some_of(rng, SETTINGS), *look_large(rng, ["a", "b"])]
    return Case(choose(rng, rng.choice(SHAPES)).format(on=conditions), prelude=prelude)


NODES = ["Progressive Merge Join", "Set Overlap Join"]
GENERATOR = Generator(make_case, 200, unaided=NODES, forced=[*NODES, "Automatic Index"])
