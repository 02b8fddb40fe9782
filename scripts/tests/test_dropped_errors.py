"""The lint check for errors that are dropped outside a subtransaction."""

import subprocess
import sys
import tempfile
import unittest

from scripts.dropped_errors import objections

ROLLBACK = "RollbackAndReleaseCurrentSubTransaction();"


def handler(body: str, macro: str = "PG_CATCH()") -> str:
    return f"void f(void) {{ PG_TRY(); {{ g(); }}\n{macro};\n{{ {body} }} PG_END_TRY(); }}"


class DroppedErrors(unittest.TestCase):
    def test_accepts(self) -> None:
        for source in [
            handler("release(); PG_RE_THROW();"),
            handler("if (a) { release(); } PG_RE_THROW();", "PG_CATCH(2)"),
            handler("e = CopyErrorData(); FlushErrorState(); ReThrowError(e);"),
            handler('FlushErrorState(); ereport(ERROR, errmsg("return; }"));'),
            handler(f"FlushErrorState(); {ROLLBACK} if (a) return;"),
            "static void __attribute__((noreturn)) fail(void);" + handler("fail();"),
            handler("release();", "PG_FINALLY()"),
            "/* PG_CATCH and FlushErrorState() */ // sigsetjmp",
        ]:
            with self.subTest(source):
                self.assertEqual(objections(source), [])

    def test_rejects(self) -> None:
        for source in [
            handler(""),
            handler("FlushErrorState();"),
            handler("forget();", "PG_CATCH(2)"),
            handler("/* PG_RE_THROW(); */"),
            handler("if (a) PG_RE_THROW();"),
            handler("if (a) { b(); PG_RE_THROW(); }"),
            handler("if (a) b(); else PG_RE_THROW();"),
            handler("if (a) return; PG_RE_THROW();"),
            handler("if (a) goto out; PG_RE_THROW();"),
            handler("\n#ifdef A\nb(); PG_RE_THROW();\n#endif\n"),
            handler(f"if (a) {ROLLBACK}"),
            handler('ereport(WARNING, errmsg("ERROR"));'),
            handler("return;", "PG_FINALLY()"),
            handler("FlushErrorState();", "PG_FINALLY()"),
            "#define QUIETLY PG_CATCH",
            "void forget(void) { FlushErrorState(); }",
            "if (sigsetjmp(buffer, 0)) return;",
            "PG_exception_stack = NULL;",
        ]:
            with self.subTest(source):
                self.assertNotEqual(objections(source), [])

    def test_command_fails_and_names_the_line(self) -> None:
        with tempfile.NamedTemporaryFile("w", suffix=".c") as file:
            print(handler(""), file=file, flush=True)
            command = [sys.executable, "-m", "scripts.dropped_errors", file.name]
            done = subprocess.run(command, capture_output=True, text=True)
        self.assertEqual(done.returncode, 1)
        self.assertIn(f"{file.name}:2: PG_CATCH", done.stdout)
