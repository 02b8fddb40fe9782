"""Checks that the includes of a source tree point one way. Usage: include_order.py [TREE]

A file may include headers of its own layer and of those below it. No method includes another, and
no header includes itself through others.
"""

import os
import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

TOP, METHODS = "the top", "the methods"
# From the top down. Any other folder of join_nodes is a method.
LAYERS = [
    TOP,
    "join_nodes/adviser",
    METHODS,
    "join_nodes/planner",
    "join_nodes/executor",
    "join_nodes/lookup",
    "join_nodes/rows",
    "bbtree_am",
    "support",
]
NOT_SOURCE = {"dist", "node_modules", "tmp_check"}
INCLUDE = re.compile(r"""\s*#\s*include\s*["<]([^">]+)[">]""")

# For each file, the project's files that it includes, with the line that does so.
Includes = dict[str, dict[str, int]]


def read_includes(tree: Path) -> Includes:
    files = [path.relative_to(tree) for path in sorted(tree.glob("[!.]*/**/*.[ch]"))]
    files += [path.relative_to(tree) for path in sorted(tree.glob("*.[ch]"))]
    includes: Includes = {str(path): {} for path in files if NOT_SOURCE.isdisjoint(path.parts)}
    for name, included in includes.items():
        for number, line in enumerate((tree / name).read_text().splitlines(), 1):
            if found := INCLUDE.match(line):
                # The compiler looks beside the file first. What neither place has is the server's.
                places = [os.path.normpath(Path(name).parent / found[1]), found[1]]
                if header := next((place for place in places if place in includes), None):
                    included[header] = number
    return includes


def folder_of(name: str) -> str:
    """The folder that decides the file's layer. Its subfolders belong to it."""
    folders = name.split("/")[:-1]
    return "/".join(folders[:2] if folders[:1] == ["join_nodes"] else folders[:1])


def layer_of(name: str) -> str:
    folder = folder_of(name)
    if folder in LAYERS:
        return folder
    return METHODS if folder.startswith("join_nodes/") else TOP


def objections(includes: Includes) -> Iterator[str]:
    for name, included in includes.items():
        if folder_of(name) == "join_nodes":
            yield f"{name}: belongs to no layer; move it into a folder of join_nodes"
            continue
        for header, line in included.items():
            own, other = layer_of(name), layer_of(header)
            if LAYERS.index(other) < LAYERS.index(own):
                yield f"{name}:{line}: includes {header}, which points up from {own} to {other}"
            elif own == other == METHODS and folder_of(name) != folder_of(header):
                yield f"{name}:{line}: includes {header}, which is another method's"
    try:
        TopologicalSorter(includes).prepare()
    except CycleError as error:
        yield f"headers include each other: {' -> '.join(reversed(error.args[1]))}"


def main() -> int:
    found = list(objections(read_includes(Path(*sys.argv[1:]))))
    for objection in found:
        print(objection)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
