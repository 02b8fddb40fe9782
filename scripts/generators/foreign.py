"""A foreign join's life: cursors, savepoints, role changes, rescans, views and writes.

The relations a and b have the columns k, g and word, and b is foreign.
"""

from collections.abc import Callable
from random import Random

from scripts.generators.case import Case, Generator, some_of

NEAR = ["few", "many", "many", "far_other"]
WRITABLE = ["far", "far_unlisted"]
SINGLE = [*WRITABLE, "far_closed", "far_numbers", "far_as_app", "far_indexed"]
SHARDED = ["shards", "far_spread"]
CONDITIONS = ["a.k = b.k", "a.k = b.k", "a.word = b.word", "a.k = b.k AND a.g <= b.g"]
CONDITIONS += ["a.k = b.k AND a.g = b.g"]
SHAPES = [
    "SELECT a.k, b.word FROM {a} a JOIN {b} b ON {on}",
    "SELECT a.k, b.word FROM {a} a LEFT JOIN {b} b ON {on}",
    "SELECT count(*) FROM (SELECT FROM {a} a JOIN {b} b ON {on} LIMIT 9) s",
    "SELECT count(b.word), sum(b.g) FROM {a} a JOIN {b} b ON {on}",
    "SELECT a.k, a.g FROM {a} a WHERE NOT EXISTS (SELECT FROM {b} b WHERE {on})",
    "SELECT b.k, b.g FROM {b} b WHERE EXISTS (SELECT FROM {a} a WHERE {on})",
]
# The join runs once for each row of o, with this parameter on one of its sides.
PARAMETERS = ["o.n", "(SELECT g FROM groups WHERE n = o.n)"]
RESCANS = [
    "SELECT n, (SELECT sum(a.k + length(a.word || b.word)) FROM {join})"
    " FROM generate_series(0, 2) o (n)",
    "SELECT n, j.* FROM groups o, LATERAL (SELECT a.k, b.word FROM {join} OFFSET 0) j",
    "SELECT n, (SELECT b.k > 0 FROM {join} LIMIT 1) FROM generate_series(0, 3) o (n)",
]
# Each writes to the table that it reads.
WRITES = [
    "INSERT INTO {b} SELECT coalesce(a.k, 0), 0, coalesce(a.word, md5('0')) FROM {a} a"
    " WHERE NOT EXISTS (SELECT FROM {b} b WHERE {on})",
    "INSERT INTO {b} SELECT a.k + 3, 9, md5((a.k + 3)::text) FROM {a} a JOIN {b} b ON {on}",
    "UPDATE {b} b SET k = b.k + 3, g = 9 FROM {a} a WHERE {on}",
    "DELETE FROM {b} b USING {a} a WHERE {on} RETURNING b.k",
]
# What may happen while a cursor is open. The cursor's own fetches are woven in.
EVENTS = [
    ["{fetch}"],
    ["SAVEPOINT s", "{fetch}", "ROLLBACK TO s"],
    ["SAVEPOINT s", "{fetch}", "RELEASE s"],
    ["SAVEPOINT s", "{fetch}", "SELECT 1 / 0", "ROLLBACK TO s"],
    ["SET LOCAL ROLE app", "{fetch}", "RESET ROLE"],
    ["SET LOCAL ROLE stranger", "{fetch}", "RESET ROLE"],
    ["DELETE FROM few WHERE g = 1"],
]
# These use the cursor's connection, so the moment at which its remote scan begins matters.
REMOTE_EVENTS = [
    ["DELETE FROM {b} WHERE k % 7 = 0"],
    ["INSERT INTO {b} VALUES (0, 0, md5('0')), (111, 2, md5('111'))"],
    ["SAVEPOINT s", "UPDATE {b} SET g = 0 WHERE k < 200", "ROLLBACK TO s"],
    ["SAVEPOINT s", "SELECT count(*) FROM few JOIN {b} USING (k)", "{fetch}", "ROLLBACK TO s"],
]
# A nested loop begins its remote scan again for each row, and so sees later writes and other draws.
ONE_REMOTE_SCAN = "SET LOCAL enable_nestloop = off"
SETTINGS = {
    "SET LOCAL work_mem = '64kB'": 0.4,
    "SET LOCAL joinery.bloom_cache_size = 0": 0.2,
}


def filled(rng: Random, template: str, far: str) -> str:
    return template.format(a=rng.choice(NEAR), b=far, on=rng.choice(CONDITIONS))


def plain_query(rng: Random, far: str) -> Case:
    query = filled(rng, rng.choice(SHAPES), far)
    role = rng.choice(["NONE", "app", "app", "stranger"])
    return Case(query, prelude=[f"SET LOCAL ROLE {role}"])


def cursor(rng: Random, far: str) -> Case:
    query = filled(rng, rng.choice(SHAPES), far)
    steps = [f"DECLARE c CURSOR FOR {query}"]
    if rng.random() < 0.4:
        steps = ["SET LOCAL ROLE app", *steps, "RESET ROLE"]
    events = EVENTS + REMOTE_EVENTS if far in WRITABLE else EVENTS
    for event in rng.choices(events, k=rng.randint(1, 4)):
        steps += [step.format(b=far, fetch=f"FETCH {rng.choice([1, 3, 60])} c") for step in event]
    steps += ["FETCH ALL c", "CLOSE c"]
    return Case(query, steps, prelude=[ONE_REMOTE_SCAN], written="big, few")


def rescan(rng: Random, far: str) -> Case:
    sides = [rng.choice([*NEAR, "far_other"]), far]
    side, parameter = rng.choice([0, 0, 1]), rng.choice(PARAMETERS)
    sides[side] = f"(SELECT * FROM {sides[side]} WHERE g = {parameter} OFFSET 0)"
    join = f"{sides[0]} a JOIN {sides[1]} b ON {rng.choice(CONDITIONS)}"
    return Case(rng.choice(RESCANS).format(join=join), prelude=[ONE_REMOTE_SCAN])


def write(rng: Random, far: str) -> Case:
    query = filled(rng, rng.choice(WRITES), far)
    check = f"SELECT count(*), sum(k), sum(g) FROM {far}"
    return Case(query, [query, check], prelude=[ONE_REMOTE_SCAN], written="big")


def cached_plan(rng: Random, far: str) -> Case:
    """One plan runs again after a write, and as another user."""
    query = filled(rng, rng.choice(SHAPES), far)
    change = rng.choice(REMOTE_EVENTS[:2])[0].format(b=far)
    steps = [
        f"CREATE FUNCTION again() RETURNS SETOF text LANGUAGE plpgsql AS $$"
        f" BEGIN RETURN QUERY SELECT j::text FROM ({query}) j; END $$",
        *("SELECT again()", change, "SELECT again()"),
        *("SET LOCAL ROLE app", "SELECT again()", "RESET ROLE"),
    ]
    return Case(query, steps, prelude=[ONE_REMOTE_SCAN], written="big")


def volatile_view(rng: Random, far: str) -> Case:
    query = filled(rng, "SELECT count(*), count(DISTINCT stamp) FROM {a} a JOIN {b} b ON {on}", far)
    return Case(query, prelude=[ONE_REMOTE_SCAN])


# Each life, with the foreign tables that it can use and its weight.
LIVES: list[tuple[Callable[[Random, str], Case], list[str], int]] = [
    (plain_query, [*SINGLE, *SHARDED], 3),
    (cursor, [*SINGLE, *WRITABLE, *SHARDED], 6),
    (rescan, [*SINGLE, "far", *SHARDED], 3),
    (write, WRITABLE, 3),
    (cached_plan, WRITABLE, 1),
    (volatile_view, ["far_stamped", "far_stamped_unlisted"], 2),
]


def make_case(rng: Random, _major: int) -> Case:
    life, tables, _ = rng.choices(LIVES, [weight for _, _, weight in LIVES])[0]
    far = rng.choice(tables)
    case = life(rng, far)
    case.topic = life.__name__.replace("_", " ")
    # Only a remote table that looks large is worth a filter or a list of keys.
    sizes = {"far" if far == "far_as_app" else far: [30, 100, 1000], "far_other": [1, 30]}
    larger = [f"CALL look_larger('{table}', {rng.choice(by)})" for table, by in sizes.items()]
    case.prelude = [*larger, *some_of(rng, SETTINGS), *case.prelude]
    return case


GENERATOR = Generator(make_case, 60, unaided=["Bloom Join"], forced=["Bloom Join"])
