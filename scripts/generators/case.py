"""What a generator makes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random


@dataclass
class Case:
    """Statements that run in one transaction, which is then rolled back."""

    query: str
    """The statement that has the join. It is also explained and advised on."""
    steps: list[str] = field(default_factory=list)
    """All statements to run, if there is more than the query. Their rows are pooled."""
    prelude: list[str] = field(default_factory=list)
    """Settings and statistics, for stock and for us alike."""
    ordered: bool = False
    """The order of the rows counts."""
    forcing_may_fail: bool = False
    """Another of stock's own plans would reach the row that fails, so a forced node may too."""
    topic: str = ""
    """Faults that look alike are reported apart if their topics differ."""
    written: str = ""
    """The tables to vacuum afterwards, so that no case depends on those before it."""

    def statements(self) -> list[str]:
        return self.steps or [self.query]


@dataclass
class Generator:
    make_case: Callable[[Random, int], Case]
    """Its second argument is the server's major version."""
    quick_cases: int
    unaided: list[str]
    """The nodes that the planner must choose by itself at least once."""
    forced: list[str]
    """The nodes that must run at least once when forced alone."""


def some_of(rng: Random, chances: dict[str, float]) -> list[str]:
    return [statement for statement, chance in chances.items() if rng.random() < chance]


def look_large(rng: Random, tables: list[str]) -> list[str]:
    """Makes the planner take some of these tables for large ones, while they stay quick to join."""
    factors = {table: rng.choice([1, 1, 30, 1000, 30000]) for table in tables}
    return [f"CALL look_larger('{table}', {by})" for table, by in factors.items() if by > 1]
