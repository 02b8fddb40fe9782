"""What the generators count as a fault."""

import unittest

from scripts.generators.oracle import Error, Outcome, fault_in

ROWS = Outcome(["1", "2"])
OVERFLOW = Outcome(errors={0: Error("22003", "integer out of range")})
DENIED = Outcome(errors={0: Error("42501", "permission denied")})
INTERNAL = Outcome(errors={0: Error("XX000", "variable not found")})
TIMEOUT = Outcome(errors={0: Error("57014", "canceling statement")})


def is_fault(ours: Outcome, stock: Outcome, ordered: bool = False, excused: bool = False) -> bool:
    return bool(fault_in(ours, stock, ordered, excused))


class Oracle(unittest.TestCase):
    def test_rows(self) -> None:
        self.assertFalse(is_fault(Outcome(["2", "1"]), ROWS))
        self.assertTrue(is_fault(Outcome(["2", "1"]), ROWS, ordered=True))
        self.assertTrue(is_fault(Outcome(["1"]), ROWS, excused=True))
        self.assertTrue(is_fault(Outcome(["1", "2", "2"]), ROWS))

    def test_errors(self) -> None:
        self.assertTrue(is_fault(OVERFLOW, ROWS))
        self.assertFalse(is_fault(OVERFLOW, ROWS, excused=True))
        self.assertTrue(is_fault(TIMEOUT, ROWS, excused=True))
        self.assertFalse(is_fault(ROWS, OVERFLOW))
        self.assertTrue(is_fault(INTERNAL, OVERFLOW))
        self.assertTrue(is_fault(ROWS, DENIED))
        self.assertFalse(is_fault(DENIED, DENIED))

    def test_rows_count_after_an_error_on_both_sides(self) -> None:
        self.assertTrue(is_fault(Outcome(["1"], OVERFLOW.errors), Outcome(["2"], OVERFLOW.errors)))

    def test_a_changed_session_is_never_excused(self) -> None:
        self.assertTrue(is_fault(Outcome(changed="user"), OVERFLOW, excused=True))
