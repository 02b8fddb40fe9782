"""Rejects C code that drops an error outside a subtransaction. Usage: dropped_errors.py FILE...

Only a rollback restores the user, the settings, the locks and the SPI stack that failed code left
behind. So a PG_CATCH block must, on every path, either raise an error or roll a subtransaction
back, and nothing else may touch the server's error state.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

COMMENT_OR_LITERAL = re.compile(r"""/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.S)
RAISE = r"PG_RE_THROW|ReThrowError|(?:ereport|elog)(?=\s*\(\s*(?:ERROR|FATAL|PANIC)\s*,)"
ROLLBACK = "RollbackAndReleaseCurrentSubTransaction"
JUMP = re.compile(r"\b(?:return|goto|break|continue|PG_RETURN_\w+)\b")
NEVER_ALLOWED = re.compile(r"\b(?:\w*(?:setjmp|longjmp|jmp_buf)|PG_exception_stack)\b")


def without_comments(source: str) -> str:
    """Also blanks literals. Every character keeps its place."""
    return COMMENT_OR_LITERAL.sub(lambda found: re.sub(r"[^\n]", " ", found[0]), source)


def statements(code: str, start: int, end: int) -> Iterator[str]:
    """The statements of a block, each with all that it nests."""
    depth = 0
    for at in range(start, end):
        depth += (code[at] in "({") - (code[at] in ")}")
        if depth == 0 and code[at] in ";}":
            yield code[start : at + 1].strip()
            start = at + 1


def always_calls(code: str, start: int, end: int, functions: str) -> bool:
    for statement in statements(code, start, end):
        if re.match(rf"(?:{functions})\s*\(", statement):
            return True
        if JUMP.search(statement) or re.search(r"#\s*if", statement):
            break
    return False


def blocks_after(code: str, keyword: str) -> Iterator[tuple[int, int, int]]:
    """Where each use of the macro is, and where the inside of its braces starts and ends."""
    for found in re.finditer(rf"\b{keyword}\b(\s*\(\w*\)\s*;\s*\{{)?", code):
        end, depth = found.end(), 1 if found[1] else 0
        while depth and end < len(code):
            depth += (code[end] == "{") - (code[end] == "}")
            end += 1
        yield found.start(), found.end(), end - 1


def objections(source: str) -> list[tuple[int, str]]:
    """Each with its line number."""
    code = without_comments(source)
    found = [(use.start(), f"{use[0]} bypasses PG_TRY") for use in NEVER_ALLOWED.finditer(code)]
    never_return = re.findall(r"noreturn\b[\s)]*(?:\w+\s+)*(\w+)\s*\(", code)
    raises = "|".join([RAISE, *never_return])
    sound = []
    for at, start, end in blocks_after(code, "PG_CATCH"):
        if always_calls(code, start, end, f"{raises}|{ROLLBACK}"):
            sound.append(range(start, end))
        else:
            found.append((at, "PG_CATCH can end without an error or a subtransaction's rollback"))
    for at, start, end in blocks_after(code, "PG_FINALLY"):
        if JUMP.search(code, start, end):
            found.append((at, "a jump in PG_FINALLY can skip its rethrow"))
    for use in re.finditer(r"\bFlushErrorState\b", code):
        if not any(use.start() in block for block in sound):
            found.append(
                (use.start(), "FlushErrorState is outside a PG_CATCH that raises or rolls back")
            )
    return [(code.count("\n", 0, at) + 1, message) for at, message in sorted(found)]


def main() -> int:
    status = 0
    for path in sys.argv[1:]:
        for line, message in objections(Path(path).read_text()):
            print(f"{path}:{line}: {message}")
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
