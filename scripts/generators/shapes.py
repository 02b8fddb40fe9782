"""Query shapes: trees of joins, inside statements of every kind. No operand here can fail.

A template's fields are filled by the attributes of Builder that have their names. The fields {a}
and {b} are relations, each of which has the columns id, k, x and s.
"""

from random import Random
from string import Formatter

from scripts.checks.server_log import NODE_SETTINGS
from scripts.generators.case import Case, Generator, look_large, some_of

TARGETS = ["parted", "one_part", "parent", "indexed"]
TABLES = [*TARGETS, "small", "plain", "covered"]

EQUALITIES = [
    "{a}.k = {b}.k",
    "{a}.k = {b}.k",
    "{a}.id = {b}.k",
    "{a}.k = {b}.id AND {a}.x <> {b}.x",
    "{a}.k = {b}.k AND {a}.x % 2 = {b}.x % 2",
    "{a}.k = {b}.k AND {a}.x < {b}.x",
    "coalesce({a}.k, -1) = {b}.k",
    "{a}.k::text = {b}.k::text",
]
CONDITIONS = [
    *EQUALITIES,
    "{a}.x BETWEEN {b}.x AND {b}.x + 5",
    "{a}.x BETWEEN {b}.x - 2 AND {b}.x + (SELECT 3)",
    "abs({a}.x - {b}.x) < 3",
    "{a}.x < {b}.x + 3 AND {b}.x < {a}.x + 3",
    "coalesce({a}.x, 0) BETWEEN {b}.x - 4 AND {b}.x",
    "int4range({a}.id, {a}.id + 2) @> {b}.k AND {a}.id IS NOT NULL",
    "point({a}.x, {a}.k) <-> point({b}.x, {b}.k) < 15",
    "{a}.s && {b}.s",
    "{a}.s @> {b}.s[2:2]",
    "{a}.k = ANY ({b}.s)",
    "set_overlap({a}.s, {b}.s) >= 1",
]
# Conditions that mention no table.
GATES = [
    "current_user <> 'nobody'",
    "now() IS NOT NULL",
    "(SELECT true)",
    "EXISTS (SELECT FROM small)",
    "(SELECT max(id) FROM indexed) > 0",
    "current_user = 'nobody'",
    "1 = 1",
]
FILTERS = [
    "{a}.id % 3 > 0",
    "{a}.k IS NULL",
    "coalesce({a}.x, 0) < 400",
    "{a}.k IS DISTINCT FROM 9",
]

# Inputs of a join. Those that compute a column become placeholders below an outer join.
SOURCES = [
    "(SELECT {a}.id, coalesce({a}.k, 3) AS k, {a}.x, {a}.s FROM {tree})",
    "(SELECT {a}.id, {b}.k, coalesce({a}.x, {b}.x, 0) AS x, {b}.s FROM {tree})",
    "(SELECT {a}.id, 42 AS k, {a}.x, {a}.s FROM {tree} WHERE {a}.id < 9)",
    "(SELECT {columns} FROM {tree} WHERE {gate})",
    "(SELECT {columns} FROM {tree} OFFSET 0)",
    "(SELECT {columns} FROM {tree} WHERE {exists})",
    "(SELECT {columns} FROM {tree} UNION ALL SELECT id, k, x + 1, s FROM small)",
    "(SELECT min({a}.id) AS id, {a}.k, max({b}.x) AS x, max({a}.s) AS s FROM {tree} GROUP BY 2)",
    "(SELECT {columns} FROM {tree} GROUP BY {a}.id, {a}.s, GROUPING SETS ({a}.k, {a}.x))",
]
# Inputs that refer to the relation {outer} on their left.
LATERAL_SOURCES = [
    "(SELECT {columns} FROM {tree} WHERE {correlation})",
    "(SELECT {columns} FROM {tree} WHERE {correlation} OFFSET 0)",
    "(SELECT {columns} FROM {tree} WHERE {correlation} ORDER BY 1, 2, 3, 4 LIMIT 2)",
    "(SELECT {a}.id, {a}.k, coalesce({outer}.x, {a}.x) AS x, {b}.s"
    " FROM {tree} WHERE {correlation})",
]
JOIN_TYPES = ["INNER", "INNER", "LEFT", "LEFT", "LEFT", "RIGHT", "FULL"]

# The order of the rows counts where a template ends in an ORDER BY, with or without a LIMIT.
READS = [
    "SELECT {every_id}, {a}.k, {b}.x FROM {tree} {where}",
    "SELECT {a}::text, {b}.s FROM {tree} {where}",
    "SELECT count(*) FROM {tree} {where}",
    "SELECT {every_id} FROM {tree} WHERE {exists}",
    "SELECT {a}.k, {b}.x FROM {tree} {where} ORDER BY 1, 2",
    "SELECT {a}.x, {b}.id FROM {tree} {where} ORDER BY 1 DESC, 2 LIMIT 7",
    "SELECT DISTINCT {a}.k, {b}.k FROM {tree} {where}",
    "SELECT {a}.k, sum({b}.x) FROM {tree} {where} GROUP BY ROLLUP (1)",
    "SELECT {a}.k, {b}.x % 3, count(*) FROM {tree} {where} GROUP BY CUBE (1, 2)",
    # Under grouping sets, even the plain columns of a subquery become placeholders.
    "SELECT q, sum(p) FROM (SELECT {a}.k AS p, {b}.k AS q FROM {tree}) v GROUP BY ROLLUP (q)",
    "SELECT p, q FROM (SELECT {a}.id AS p, {b}.x % 3 AS q FROM {tree} {where}) v"
    " GROUP BY GROUPING SETS (p, q)",
    "SELECT {a}.k, {b}.id, grouping({a}.k) FROM {tree} GROUP BY GROUPING SETS (1, 2, ())"
    " HAVING {gate} ORDER BY 1, 2, 3",
    "SELECT {a}.id, rank() OVER (PARTITION BY {a}.k ORDER BY {b}.x) FROM {tree} {where}",
    "SELECT min({a}.id), (SELECT max(id) FROM indexed) FROM {tree} {where}",
    "SELECT {a}.id, {scalar} FROM {tree} WHERE {a}.id < 20",
    "WITH c AS MATERIALIZED (SELECT {columns} FROM {tree})"
    " SELECT p.id, q.id FROM c p LEFT JOIN c q ON p.x BETWEEN q.x + 1 AND q.x + 2",
]
# The table that is written is called t. What is stored never depends on which partner came first.
WRITES = [
    "UPDATE {target} t SET x = t.x + 1 FROM {tree} WHERE {correlation}",
    "UPDATE {target} t SET k = t.k + 50 FROM {tree} WHERE {correlation} AND {gate}"
    " RETURNING t.tableoid::regclass, t.*",
    "UPDATE {target} t SET x = 0 WHERE NOT EXISTS (SELECT FROM {tree} WHERE {correlation})",
    "DELETE FROM {target} t USING {tree} WHERE {correlation} AND {gate} RETURNING t.id",
    "DELETE FROM {target} t WHERE EXISTS (SELECT FROM {tree} WHERE {correlation})",
    "INSERT INTO {target} SELECT 1000 + row_number() OVER (ORDER BY {a}.k, {b}.x), {a}.k, {b}.x"
    " FROM {tree} {where}",
    "MERGE INTO {target} t USING {tree} ON {correlation}"
    " WHEN MATCHED AND t.id = {a}.id THEN UPDATE SET x = 0 WHEN NOT MATCHED THEN DO NOTHING",
    "MERGE INTO {target} t USING (SELECT DISTINCT {a}.k FROM {tree}) u ON t.k = u.k AND {gate}"
    " WHEN MATCHED THEN DELETE WHEN NOT MATCHED AND u.k > 0 THEN INSERT VALUES (-u.k, u.k)",
    "SELECT t.id, {a}.id FROM {target} t, {tree} WHERE {correlation} FOR UPDATE OF t",
]
SETTINGS = {
    "SET LOCAL work_mem = '64kB'": 0.3,
    "SET LOCAL temp_file_limit = '10MB'": 0.3,
    "SET LOCAL enable_partitionwise_join = on": 0.3,
    "SET LOCAL join_collapse_limit = 1": 0.15,
    "SET LOCAL enable_hashjoin = off": 0.1,
    "SET LOCAL max_parallel_workers_per_gather = 1; SET LOCAL parallel_setup_cost = 0;"
    " SET LOCAL parallel_tuple_cost = 0; SET LOCAL min_parallel_table_scan_size = 0": 0.05,
}


class Builder:
    """Fills one template, around a tree of joins whose relations it has named."""

    def __init__(self, rng: Random, tables: list[str], size: int, outer: str = "t") -> None:
        """`tables` collects the table behind each alias of the statement, or "" for a subquery."""
        self.rng, self.tables, self.outer = rng, tables, outer
        self.tree, self.names = self.join_tree(size)
        self.a, self.b = rng.choice(self.names), rng.choice(self.names)

    def fill(self, template: str, **given: str) -> str:
        fields = [name for _, name, _, _ in Formatter().parse(template) if name]
        values = {name: given.get(name) or getattr(self, name) for name in dict.fromkeys(fields)}
        return template.format(**values)

    def nested(self, template: str, size: int, outer: str = "") -> str:
        return Builder(self.rng, self.tables, size, outer).fill(template)

    def named(self, source: str) -> tuple[str, list[str]]:
        self.tables.append(source if source in TABLES else "")
        name = f"r{len(self.tables)}"
        return f"{source} {name}", [name]

    def join_tree(self, size: int) -> tuple[str, list[str]]:
        """A FROM item over that many tables, and the names that it makes visible."""
        rng = self.rng
        if len(self.tables) < 5 and rng.random() < 0.18:
            return self.named(self.nested(rng.choice(SOURCES), size))
        if size == 1:
            return self.named("empty" if rng.random() < 0.02 else rng.choice(TABLES))
        left_size = rng.randrange(1, size)
        left, left_names = self.join_tree(left_size)
        if rng.random() < 0.15:
            outer = rng.choice(left_names)
            source = self.nested(rng.choice(LATERAL_SOURCES), size - left_size, outer)
            right, right_names = self.named(f"LATERAL {source}")
            kind, on = rng.choice(["INNER", "LEFT"]), f"{outer}.id < 30"
        else:
            right, right_names = self.join_tree(size - left_size)
            kind = rng.choice(JOIN_TYPES)
            # Stock runs a full join only on an equality.
            choices = EQUALITIES if kind == "FULL" and rng.random() < 0.9 else CONDITIONS
            on = self.condition(left_names, right_names, choices)
        return f"({left} {kind} JOIN {right} ON {on})", left_names + right_names

    def condition(self, left: list[str], right: list[str], choices: list[str] = CONDITIONS) -> str:
        rng = self.rng
        a, b = rng.sample([rng.choice(left), rng.choice(right)], 2)
        other = rng.choice(left + right)
        extras = {self.gate: 0.12, rng.choice(FILTERS).format(a=other): 0.12}
        return " AND ".join([rng.choice(choices).format(a=a, b=b), *some_of(rng, extras)])

    @property
    def gate(self) -> str:
        return self.rng.choice(GATES)

    @property
    def where(self) -> str:
        one_table = self.rng.choice(FILTERS).format(a=self.rng.choice(self.names))
        return self.rng.choice(["", "", f"WHERE {self.gate}", f"WHERE {one_table}"])

    @property
    def columns(self) -> str:
        return ", ".join(f"{self.a}.{column}" for column in ("id", "k", "x", "s"))

    @property
    def every_id(self) -> str:
        return ", ".join(f"{name}.id" for name in self.names)

    @property
    def correlation(self) -> str:
        return self.condition([self.outer], self.names)

    @property
    def exists(self) -> str:
        test = self.rng.choice(["EXISTS", "NOT EXISTS"])
        query = "(SELECT FROM {tree} WHERE {correlation})"
        return f"{test} {self.nested(query, self.rng.choice([1, 1, 2]), self.b)}"

    @property
    def scalar(self) -> str:
        return self.nested("(SELECT sum({a}.x) FROM {tree} WHERE {correlation})", 2, self.a)


def make_case(rng: Random, _major: int) -> Case:
    tables: list[str] = []
    if rng.random() < 0.3:
        target = rng.choice(TARGETS)
        builder = Builder(rng, tables, rng.choice([1, 1, 2]))
        query = builder.fill(rng.choice(WRITES), target=target)
        case = Case(query, [query, f"SELECT tableoid::regclass, * FROM {target}"])
        case.written = "parent, child" if target == "parent" else target
        tables.append(target)
    else:
        template = rng.choice(READS)
        case = Case(Builder(rng, tables, rng.choice([2, 2, 3, 3, 4])).fill(template))
        case.ordered = "ORDER BY" in template.rpartition(")")[2]
    case.prelude = some_of(rng, SETTINGS) + look_large(rng, sorted(set(tables) - {""}))
    return case


GENERATOR = Generator(make_case, 200, unaided=list(NODE_SETTINGS), forced=list(NODE_SETTINGS))
