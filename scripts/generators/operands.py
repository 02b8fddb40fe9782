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
    # An error that is dropped leaves the session with this function's user and settings.
    "SECURITY DEFINER": ["b.x + as_owner(b.one)", "b.x + (SELECT as_owner(b.one))"],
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
    "a.x BETWEEN b.x AND b.x + 5 AND b.x < b.t::int",
]

# What keeps stock from the bad row, as the left input and the conditions that come first.
GUARDS = [
    ("a", "a.k = b.k AND "),
    ("a", "a.k = b.k AND "),
    ("a", "a.id >= b.id AND "),
    ("a", "a.k + 100 = b.k AND "),
    ("a", ""),
    ("nothing a", ""),
    ("(SELECT * FROM a WHERE id + 0 < 0) a", ""),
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
SETTINGS = {"SET LOCAL work_mem = '64kB'": 0.2, "SET LOCAL temp_file_limit = '10MB'": 0.2}


def make_case(rng: Random, major: int) -> Case:
    newer = [operands for since, operands in OPERANDS_SINCE.items() if major >= since]
    bad = rng.choice(rng.choice([*OPERANDS.values(), *newer]))
    kind = rng.choices([CONDITIONS, FAILING_CONDITIONS, EQUALITIES], [6, 3, 1])[0]
    condition = rng.choice(kind).format(bad=bad)
    if rng.random() < 0.2:
        query = rng.choice(FIRST_MATCH_SHAPES).format(on=condition)
    else:
        left, guard = rng.choice(GUARDS)
        query = rng.choice(SHAPES).format(a=left, on=guard + condition)
    prelude = [*some_of(rng, SETTINGS), *look_large(rng, ["a", "b"]), "SET LOCAL ROLE visitor"]
    return Case(query, prelude=prelude, key_may_fail=kind is EQUALITIES)


GENERATOR = Generator(
    make_case,
    300,
    unaided=["Progressive Merge Join", "Set Overlap Join"],
    forced=list(NODE_SETTINGS),
)
