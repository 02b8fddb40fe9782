"""The file format of workloads, sweeps, planner choices and demo scenes, and their loading."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path

from scripts.cluster import Cluster, Session
from scripts.relay import Relay

HEADER_LINE = re.compile(r"-- ([a-z-]+): (.+)")


class Recipe:
    """Comment lines, some of them `-- name: value`, followed by `--- section [label]` and SQL."""

    def __init__(self, path: Path) -> None:
        self.name = path.stem
        head, *parts = re.split(r"^--- (\w+) *(.*)\n", path.read_text("utf-8"), flags=re.M)
        self.sections = [
            (kind, label.strip(), body.strip())
            for kind, label, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
        ]
        self.header: dict[str, str] = {}
        self.varied: dict[str, list[str]] = {}
        self.description: list[str] = []
        for line in head.strip().splitlines():
            if not (match := HEADER_LINE.fullmatch(line)):
                self.description.append(line.removeprefix("--").strip())
            elif match[1] == "vary":
                variable, values = match[2].split("=", 1)
                self.varied[variable.strip()] = values.split()
            else:
                self.header[match[1]] = match[2].strip()
        self.title = self.description[0].removesuffix(".")

    def each(self, section: str) -> list[str]:
        return [body for kind, _, body in self.sections if kind == section]

    def sql(self, section: str) -> str:
        return "\n".join(self.each(section))

    @property
    def query(self) -> str:
        return self.sql("query").removesuffix(";")

    @property
    def work_mem(self) -> str:
        return self.header.get("work-mem", "64MB")

    def cluster(self, **settings: str) -> Cluster:
        """A server to measure this recipe on."""
        return Cluster(loopback=bool(self.each("remote")), work_mem=self.work_mem, **settings)

    def load_remote(self, cluster: Cluster, scale: float) -> None:
        if self.each("remote"):
            with cluster.session() as admin:
                create_database(admin, "remote")
            with cluster.session("remote", scale=scale) as remote:
                remote.run(f"CREATE EXTENSION joinery;\n{self.sql('remote')}\n;VACUUM (ANALYZE)")

    def load_stock(self, db: Session) -> None:
        db.run(f"{self.sql('setup')}\n;{self.sql('stock')}\n;VACUUM (ANALYZE)")

    @contextlib.contextmanager
    def loaded(self, scale: float) -> Iterator[Cluster]:
        """A server whose database "postgres" has the tables and the indexes of both sides."""
        with contextlib.ExitStack() as stack:
            cluster = stack.enter_context(self.cluster(session_preload_libraries="joinery"))
            if "delay-ms" in self.header:
                relay = Relay(cluster.port, float(self.header["delay-ms"]) / 1000)
                cluster.variables["delayed_port"] = stack.enter_context(relay).port
            self.load_remote(cluster, scale)
            with cluster.session(scale=scale) as db:
                db.run("CREATE EXTENSION joinery")
                self.load_stock(db)
                db.run(self.sql("joinery"))
            yield cluster


def create_database(admin: Session, name: str) -> None:
    admin.run(f"DROP DATABASE IF EXISTS {name} (FORCE); CREATE DATABASE {name}")


def is_selected(name: str, patterns: Sequence[str]) -> bool:
    return not patterns or any(fnmatch(name, f"*{pattern}*") for pattern in patterns)
