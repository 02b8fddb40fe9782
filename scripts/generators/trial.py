"""Runs one case on stock's plan and on each of ours."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from scripts.checks.server_log import NODE_SETTINGS, forcing
from scripts.cluster import Session, SqlError
from scripts.generators.case import Case
from scripts.generators.oracle import Error, Outcome, fault_in

STOCK, UNAIDED, ALL_FORCED = "stock", "unaided", "all forced"
# The cheapest node hides the others, so each is also forced alone, in a mode of its name.
MODES: dict[str, dict[str, str]] = {
    STOCK: {"joinery.enabled": "off"},
    UNAIDED: {},
    **{node: forcing([node]) for node in NODE_SETTINGS},
    ALL_FORCED: {"joinery.force": "on"},
}
SESSION_START = [
    "LOAD 'joinery'",
    "LOAD 'auto_explain'",
    "SET client_min_messages = warning",
    "SET statement_timeout = '20s'",
    "SET max_parallel_workers_per_gather = 0",
    "SET jit = off",
]
SHOW_STATE = (
    "SELECT current_user, session_user, string_agg(name || '=' || setting, ' ')"
    " FROM pg_settings WHERE source = 'session'"
)


class ConnectionLostError(Exception):
    """The server crashed, or ended the session."""


@dataclass
class Fault:
    mode: str
    description: str
    case: Case
    steps: list[str]

    def script(self) -> str:
        """Stock's run and then ours, for a database that has the generator's tables."""
        lines = [f"{statement};" for statement in SESSION_START]
        for mode in (STOCK, self.mode):
            run = [*opening(self.case, mode), *self.steps, SHOW_STATE, "ROLLBACK"]
            lines += [f"\\echo === {mode}", *(f"{statement};" for statement in run)]
        return "\n".join(lines)


def opening(case: Case, mode: str) -> list[str]:
    settings = [f"SET LOCAL {name} = {value}" for name, value in MODES[mode].items()]
    return ["BEGIN", *settings, *case.prelude]


class Trial:
    def __init__(self, db: Session, case: Case, runs: Counter[tuple[str, str]]) -> None:
        """Adds to `runs`, by mode and node, the nodes that were asked for a row."""
        self.db, self.case, self.runs = db, case, runs
        self.mode, self.steps = STOCK, case.statements()
        self.stock = Outcome()
        self.activity = ""

    def fault(self, description: str) -> Fault:
        """Blames the statements that ran last."""
        return Fault(self.mode, description, self.case, self.steps)

    def send(self, statement: str) -> str | Error:
        try:
            return self.db.run(statement)
        except SqlError as error:
            found = re.search(r"ERROR:  (\w{5}): (.*)", str(error))
            if not found or "connection to server was lost" in str(error):
                raise ConnectionLostError from error
            return Error(*found.groups())

    def run(self, mode: str, steps: list[str], watch_state: bool = False) -> Outcome:
        self.mode, self.steps = mode, steps
        outcome = Outcome()
        outside = self.send(SHOW_STATE) if watch_state else ""
        self.db.run(";".join(opening(self.case, mode)))
        inside = self.send(SHOW_STATE) if watch_state else ""
        for number, step in enumerate(steps):
            result = self.send(step)
            if isinstance(result, Error):
                outcome.errors[number] = result
            else:
                outcome.rows += result.splitlines()
        # A rollback would repair the state, so it is also read before one, unless an error bars it.
        if watch_state and isinstance(now := self.send(SHOW_STATE), str) and now != inside:
            outcome.changed = f"from {inside} to {now}"
        self.send("ROLLBACK")
        if watch_state and (now := self.send(SHOW_STATE)) != outside:
            outcome.changed = f"from {outside} to {now}"
        return outcome

    def faults(self) -> Iterator[Fault]:
        case = self.case
        self.stock = self.run(STOCK, case.statements())
        explain = [f"EXPLAIN (VERBOSE, COSTS OFF) {case.query}"]
        plans_run = [self.run(STOCK, explain)]
        explainable = []
        for mode in list(MODES)[1:]:
            plan = self.run(mode, explain)
            if not plan.errors:
                explainable.append(mode)
            # Only a node's own mode is credited with its runs, so that one never skips our plans.
            if plan in (plans_run if mode == ALL_FORCED else plans_run[:1]) and mode != UNAIDED:
                continue
            plans_run.append(plan)
            if description := self.compare(mode, plan):
                yield self.fault(description)
        self.activity = "joinery_advise: "
        for mode in (UNAIDED, ALL_FORCED):
            if mode in explainable and (description := self.check_advice(mode, explain)):
                yield self.fault(f"{self.activity}{description}")

    def check_advice(self, mode: str, explain: list[str]) -> str:
        """Explains anew, as a write that was rolled back has made its table larger."""
        advice = f"joinery_advise($query${self.case.query}$query$)"
        advise = f"SELECT 'Advised: ' || method FROM {advice} WHERE served"
        outcome = self.run(mode, [*explain, advise])
        if outcome.errors:
            return outcome.errors[min(outcome.errors)].message
        text = "\n".join(outcome.rows)
        planned = sorted(re.findall(r"Custom Scan \(([^)]+ Join)\)", text))
        advised = sorted(re.findall(r"Advised: (.+ Join)", text))
        return "" if advised == planned else f"not EXPLAIN's joins\n{advised} against {planned}"

    def compare(self, mode: str, plan: Outcome) -> str:
        case = self.case
        ours = self.run(mode, case.statements(), watch_state=True)
        excused = case.forcing_may_fail and mode != UNAIDED
        if description := fault_in(ours, self.stock, case.ordered, excused):
            return description
        if not any("Custom Scan" in line for line in plan.rows):
            return ""
        # Counting takes a second run, since instrumented nodes take other paths through the code.
        counted = self.run(mode, ["CALL show_plans_run()", *case.statements()])
        nodes = re.findall(r"Custom Scan \(([^)]+)\).*\(actual ", "\n".join(counted.rows))
        self.runs.update((mode, node) for node in set(nodes))
        # Automatic Index goes by the clock, so it may meet an error of stock's in one run only.
        if counted.errors and not ours.errors and not self.stock.errors:
            return f"error under EXPLAIN ANALYZE: {counted.errors[min(counted.errors)].message}"
        return ""
