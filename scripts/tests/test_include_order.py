"""The lint check that includes point one way."""

import itertools
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

from scripts.include_order import objections, read_includes

TOP_DOWN = [
    "joinery.h",
    "join_nodes/bloom/remote/a.h",
    "join_nodes/planner/a.h",
    "join_nodes/executor/a.h",
    "join_nodes/lookup/a.h",
    "join_nodes/rows/a.h",
    "bbtree_am/a.h",
    "support/a.h",
]


class IncludeOrder(unittest.TestCase):
    def tree(self, files: dict[str, str]) -> Path:
        """Each file includes the names that follow it, and a header of the server."""
        tree = Path(self.enterContext(tempfile.TemporaryDirectory()))
        for name, included in files.items():
            lines = [f'#include "{header}"\n' for header in ["postgres.h", *included.split()]]
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            (tree / name).write_text("".join(lines))
        return tree

    def found(self, files: dict[str, str]) -> str:
        return "\n".join(objections(read_includes(self.tree(files))))

    def test_each_pair_of_layers(self) -> None:
        for upper, lower in itertools.combinations(TOP_DOWN, 2):
            with self.subTest(upper=upper, lower=lower):
                self.assertEqual(self.found({upper: lower, lower: ""}), "")
                self.assertIn("points up", self.found({upper: "", lower: upper}))

    def test_a_method_has_only_its_own_folders(self) -> None:
        own, other = "join_nodes/bloom/a.h", "join_nodes/brand_new/a.h"
        self.assertEqual(self.found({"join_nodes/bloom/remote/a.c": own, own: ""}), "")
        self.assertIn("another method's", self.found({own: other, other: ""}))

    def test_relative_names(self) -> None:
        files = {"support/a.c": "../bbtree_am/a.h", "bbtree_am/a.h": ""}
        self.assertIn("points up", self.found(files))

    def test_unknown_places(self) -> None:
        self.assertIn("no layer", self.found({"join_nodes/loose.c": ""}))
        self.assertIn("points up", self.found({"support/a.c": "misc/a.h", "misc/a.h": ""}))

    def test_circle(self) -> None:
        files = {"support/a.h": "b.h", "support/b.h": "support/c.h", "support/c.h": ""}
        self.assertEqual(self.found(files), "")
        self.assertIn("support/a.h -> support/b.h", self.found(files | {"support/c.h": "a.h"}))

    def test_command_fails_and_names_the_line(self) -> None:
        tree = self.tree({"support/a.c": "bbtree_am/a.h", "bbtree_am/a.h": ""})
        command = [sys.executable, "-m", "scripts.include_order", str(tree)]
        done = subprocess.run(command, capture_output=True, text=True)
        self.assertEqual(done.returncode, 1)
        self.assertIn("support/a.c:2: includes bbtree_am/a.h", done.stdout)
