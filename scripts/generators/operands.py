"""Operands that fail, on a row that stock may never reach. Where it gives rows, so must we."""

from random import Random

from scripts.checks.server_log import NODE_SETTINGS
from scripts.generators.case import Case, Generator, look_large, some_of

# Each is b.x + 5 on the good rows of b, and fails on the bad one.
OPERANDS = {
    "cast": ["b.t::int", "b.t::numeric::int", "b.wide::int", "extract(epoch FROM b.until)::int8"],
    "overflow": [
        "b.highest + 5",
        "b.highest * 2 / 2 + 5",
        "abs(b.lowest) + 5",
        "5 - (- b.lowest) * -1",
        "b.x + 5 / b.one",
        "b.real::int + 5",
    ],
    "domain": ["b.signed::positive", "b.x + b.five::present"],
    "function": [
        "parsed(b.t)",
        "inlined(b.t)",
        "checked(b.signed)",
        "b.x + (5 ### b.one)",
    ],
    "SECURITY DEFINER": ["b.x + as_owner(b.one)", "b.x + abs((SELECT as_owner(b.one)))"],
    "subquery": [
        "(SELECT b.t::int)",
        "b.x + (SELECT width FROM widths w WHERE w.one = b.one)",
    ],
    "InitPlan": [
        "b.x + coalesce(b.five, (SELECT width FROM widths))",
        "b.x + CASE b.one WHEN 1 THEN 5 ELSE (SELECT as_owner(0)) END",
        "b.x + coalesce(b.five, current_setting('application_name')::int)",
    ],
    "JSON": [
        "b.j::int",
        "(b.j #>> '{}')::int",
        "b.t::jsonb::int",
        "jsonb_path_query_first(b.j, 'strict $ + 0')::int",
    ],
    "array": ["(array_append(b.s, 0))[1]", "b.x + 4 + array_position(b.s, b.s[1])"],
    # These fail on the good rows too, so stock gives rows only if no pair gets as far as them.
    "always": ["b.x + (VALUES (1), (2))", "b.x + (SELECT as_owner(0))", "b.x + as_owner(0)"],
}
OPERANDS_SINCE = {
    16: ["(JSON_ARRAY(b.t FORMAT JSON RETURNING jsonb) -> 0)::int"],
    17: ["JSON_VALUE(b.j, '$' RETURNING int ERROR ON ERROR)", "JSON(b.t)::text::int"],
}

# A hash join computes these operands for every row, so a forced equi-join may too.
EQUALITIES = [
    "a.x = (SELECT {bad}) - 3",
    "a.x + 3 = {bad}",
    "a.s[1] = {bad} AND a.x > b.x",
    "a.day = (SELECT timestamp '2019-12-30' + ({bad}) * interval '1 day') - interval '1 day'",
]
CONDITIONS = [
    "a.x BETWEEN b.x AND {bad}",
    "a.x BETWEEN {bad} - 5 AND b.x + 5",
    "a.x <= {bad} AND a.x > {bad} - 5",
    "a.x < {bad} AND a.id >= b.id",
    "abs(a.x - ({bad})) < 4",
    "abs(a.x - b.x) < {bad} - b.x",
    "int8range(b.x, {bad}) @> a.x::int8",
    "a.at BETWEEN b.at AND timestamp '2020-01-01' + ({bad}) * interval '1 day'",
    "a.day BETWEEN b.day AND date '2020-01-01' + ({bad})::int + interval '1 day'",
    "a.day BETWEEN b.at AND (SELECT timestamp '2020-01-01' + ({bad}) * interval '1 day') + b.span",
    "a.p <-> point({bad}, 0) < 6",
    "({bad})::int = ANY (a.s)",
    "a.s && ARRAY[({bad})::int]",
    "a.s @> ARRAY[({bad})::int]",
    "set_overlap(a.s, b.s) >= {bad} - b.x - 4",
    "set_jaccard(a.s, ARRAY[({bad})::int]) >= 0.5",
    "a.x BETWEEN b.x AND b.x + 5 AND {bad} > a.id",
    "a.s && b.s AND {bad} > a.id",
    "a.id = ANY (b.s) AND a.x <= {bad}",
    "set_overlap(a.s, b.s) >= 1 AND a.x <= {bad}",
]
# These fail by themselves.
FAILING_CONDITIONS = [
    "abs(a.x - b.lowest) < 5",
    "a.x - b.lowest BETWEEN 0 AND 5",
    "a.x BETWEEN b.lowest - 5 AND b.highest + 5",
    "a.real BETWEEN b.real AND b.real + b.real / 4",
    "a.at BETWEEN b.at AND b.at + interval '1 month'",
    "a.at BETWEEN b.at AND b.at + b.span",
    "a.day BETWEEN b.day AND b.day + 5",
    "a.at BETWEEN b.day::timestamp AND b.day + interval '5 days'",
    "(a.at, interval '1 day') OVERLAPS (b.at, b.span)",
    "int4range(b.x, b.signed) @> a.x",
    "a.host << b.net::inet",
    "a.p <-> b.p < 3",
    "a.p <@ circle(b.p * point(2, 0), 30)",
    "a.s && array_append(b.s, 0)",
    "a.s[1] = ANY (string_to_array(b.t, ',')::int[])",
    # Comparisons within one side: two pairs of b tie on the number, and points have no order.
    "a.pair BETWEEN b.pair AND b.next_pair",
    "a.pair < b.next_pair",
    "ARRAY[a.pair] < ARRAY[b.next_pair]",
]
# The planner moves the part that fails into the scan of b, so any plan that reads all of b fails.
SCAN_CONDITIONS = ["a.x BETWEEN b.x AND b.x + 5 AND b.x < b.t::int", "a.s && b.s AND {bad} > 0"]

EMPTY_INPUTS = ["nothing a", "(SELECT * FROM a WHERE id + 0 < 0) a"]
# What keeps stock from the bad row, as the left input and the conditions that come first.
GUARDS = [
    ("a", "a.k = b.k AND "),
    ("a", "a.k = b.k AND "),
    ("a", "a.id >= b.id AND "),
    ("a", "a.k + 100 = b.k AND "),
    ("a", ""),
    *((empty, "") for empty in EMPTY_INPUTS),
]
SHAPES = [
    "SELECT a.id, b.id FROM {a} JOIN b ON {on}",
    "SELECT a.id, b.id FROM {a} LEFT JOIN b ON {on}",
    "SELECT a.id, b.id FROM {a} RIGHT JOIN b ON {on}",
    "SELECT count(*), sum(a.id + b.id) FROM {a} FULL JOIN b ON {on}",
    "SELECT count(*), sum(a.id) FROM {a} WHERE EXISTS (SELECT FROM b WHERE {on})",
    "SELECT count(*), sum(a.id) FROM {a} WHERE NOT EXISTS (SELECT FROM b WHERE {on})",
    "SELECT count(*), sum(b.id) FROM b WHERE NOT EXISTS (SELECT FROM {a} WHERE {on})",
    "SELECT n, (SELECT count(*) FROM {a} JOIN b ON {on} WHERE a.id > n)"
    " FROM generate_series(0, 1) n",
]
# Stock stops at each row's first match, which comes before the bad row. These need no guard.
FIRST_MATCH_SHAPES = [
    "SELECT a.id FROM a WHERE EXISTS (SELECT FROM b WHERE {on})",
    "SELECT count(*) FROM a WHERE NOT EXISTS (SELECT FROM b WHERE {on})",
]
# Stock stops at the limit, and its first rows are good ones.
LIMIT_SHAPES = [
    "SELECT count(*) FROM (SELECT FROM a JOIN b ON {on} LIMIT 3) few",
    "SELECT count(*) FROM (SELECT FROM b LEFT JOIN a ON {on} LIMIT 3) few",
    "SELECT EXISTS (SELECT FROM a JOIN b ON {on})",
]
# Stand-ins for b that fail by themselves. The last would never end, and gives up instead.
FAILING_INPUTS = [
    "(SELECT id, k, x, s FROM b WHERE {bad} > 0)",
    "(SELECT id, k, ({bad})::int - 5 AS x, s FROM b OFFSET 0)",
    "(SELECT id, k, e::int - 5 AS x, s FROM b, generate_series({bad}, {bad}) e)",
    "(SELECT id, k, e::int - 5 AS x, s FROM b, LATERAL (SELECT max({bad} + z) e FROM"
    " (VALUES (0), (0)) v (z)) l)",
    "(SELECT id, k, x, s FROM b WHERE id < 999"
    " UNION ALL SELECT 0, 0, max({bad})::int, NULL FROM b)",
    "(WITH RECURSIVE t (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM t WHERE 5000 / (5000 - i) > 0)"
    " SELECT i AS id, i % 20 AS k, i * 10 AS x, ARRAY[i * 10 + 5, i] AS s FROM t)",
]
SAFE_CONDITIONS = ["a.k = b.k", "a.x BETWEEN b.x AND b.x + 5", "a.x < b.x", "a.s && b.s"]
SETTINGS = {"SET LOCAL work_mem = '64kB'": 0.2, "SET LOCAL temp_file_limit = '10MB'": 0.2}


def guarded(rng: Random, condition: str) -> Case:
    left, guard = rng.choice(GUARDS)
    return Case(rng.choice(SHAPES).format(a=left, on=guard + condition))


def first_match(rng: Random, condition: str) -> Case:
    return Case(rng.choice(FIRST_MATCH_SHAPES).format(on=condition))


def hidden_definer(rng: Random) -> Case:
    """An error that is dropped here leaves the session with the function's user and settings."""
    bad = rng.choice(OPERANDS["SECURITY DEFINER"])
    condition = rng.choice([key for key in EQUALITIES if "SELECT" in key]).format(bad=bad)
    query = rng.choice(SHAPES).format(a=rng.choice(EMPTY_INPUTS), on=condition)
    return Case(query, forcing_may_fail=True, topic="hidden definer")


def limited(rng: Random, condition: str) -> Case:
    return Case(rng.choice(LIMIT_SHAPES).format(on=condition), forcing_may_fail=True)


def fetched(rng: Random, condition: str) -> Case:
    """Any plan's first rows will do, so all rows look alike."""
    query = f"SELECT 1 FROM b {rng.choice(['', 'LEFT '])}JOIN a ON {condition}"
    return Case(query, [f"DECLARE few CURSOR FOR {query}", "FETCH 3 few"], forcing_may_fail=True)


def failing_input(rng: Random, bad: str) -> Case:
    query = rng.choice(LIMIT_SHAPES + FIRST_MATCH_SHAPES).format(on=rng.choice(SAFE_CONDITIONS))
    source = rng.choice(FAILING_INPUTS).format(bad=bad)
    query = f"WITH b AS NOT MATERIALIZED {source} {query}"
    return Case(query, forcing_may_fail=True, topic="failing input")


def make_case(rng: Random, major: int) -> Case:
    newer = [operands for since, operands in OPERANDS_SINCE.items() if major >= since]
    bad = rng.choice(rng.choice([*OPERANDS.values(), *newer]))
    if (draw := rng.random()) < 0.04:
        case = hidden_definer(rng)
    elif draw < 0.14:
        case = failing_input(rng, bad)
    else:
        kinds = [CONDITIONS, FAILING_CONDITIONS, EQUALITIES, SCAN_CONDITIONS]
        kind = rng.choices(kinds, [12, 6, 3, 1])[0]
        shape = rng.choices([guarded, first_match, limited, fetched], [7, 2, 1, 1])[0]
        case = shape(rng, rng.choice(kind).format(bad=bad))
        case.forcing_may_fail |= kind in (EQUALITIES, SCAN_CONDITIONS)
        case.topic = shape.__name__.replace("_", " ")
    case.prelude = [*some_of(rng, SETTINGS), *look_large(rng, ["a", "b"]), "SET LOCAL ROLE visitor"]
    return case


GENERATOR = Generator(
    make_case,
    300,
    unaided=["Progressive Merge Join", "Set Overlap Join"],
    forced=list(NODE_SETTINGS),
)
