"""A throwaway PostgreSQL cluster, and psql sessions on it."""

import contextlib
import os
import pwd
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

END_OF_OUTPUT = "__end_of_output__"


class SqlError(Exception):
    """The server refused a statement, or the connection was lost."""


def pg_config(option: str) -> str:
    program = os.environ.get("PG_CONFIG", "pg_config")
    return subprocess.check_output([program, option], text=True).strip()


def memory_mb() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20


def server_account() -> pwd.struct_passwd | None:
    """The server refuses to run as root, so root borrows an unprivileged account."""
    if os.geteuid() != 0:
        return None
    try:
        return pwd.getpwnam("postgres")
    except KeyError:
        return pwd.getpwnam("nobody")


class Session:
    def __init__(self, psql: "subprocess.Popen[str]") -> None:
        self.psql = psql

    def run(self, sql: str) -> str:
        """Runs statements and returns what they print."""
        assert self.psql.stdin and self.psql.stdout
        self.psql.stdin.write(f"{sql}\n;\n\\echo {END_OF_OUTPUT}\n")
        self.psql.stdin.flush()
        lines: list[str] = []
        while (line := self.psql.stdout.readline()).strip() != END_OF_OUTPUT:
            if not line:
                raise SqlError("".join(lines) or "connection lost")
            lines.append(line)
        output = "".join(lines).strip()
        if "ERROR:  " in output or "error: " in output:
            raise SqlError(output)
        return output

    def timed(self, sql: str) -> tuple[float, str]:
        start = time.perf_counter()
        output = self.run(sql)
        return time.perf_counter() - start, output


class Cluster:
    """Lives in a temporary folder for one `with` block; uses the server that $PG_CONFIG names.

    Clients connect through a socket in that folder. With `loopback`, foreign servers connect
    through TCP instead, where their bytes can be counted, and with a password that only the server
    itself knows.
    """

    def __init__(self, loopback: bool = False, **settings: str) -> None:
        self.bin = Path(pg_config("--bindir"))
        self.initdb_options = ["-U", "postgres", "-N", "-E", "UTF8", "--locale=C.UTF-8"]
        self.loopback = loopback
        self.variables: dict[str, object] = {}  # for each session
        self.password = secrets.token_hex()
        self.settings = {
            "listen_addresses": "127.0.0.1" if loopback else "",
            "shared_buffers": f"{min(4096, memory_mb() // 4)}MB",
            "maintenance_work_mem": f"{min(512, memory_mb() // 8)}MB",
            "max_parallel_workers_per_gather": "0",
            "max_wal_size": "20GB",
            "autovacuum": "off",
            "fsync": "off",
            "jit": "off",
            **settings,
        }

    def __enter__(self) -> "Cluster":
        with contextlib.ExitStack() as undo:
            self.home = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="pg")))
            self.data = self.home / "data"
            self.log = self.home / "log"
            self.create()
            undo.callback(self.stop)
            self.start()
            self.undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.undo.close()

    def create(self) -> None:
        self.port = 5432
        if self.loopback:
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", 0))
                self.port = probe.getsockname()[1]
        password_file = self.home / "password"
        password_file.write_text(self.password)
        if account := server_account():
            for path in (self.home, password_file):
                shutil.chown(path, account.pw_uid)
        by_tcp = "md5" if self.loopback else "reject"
        access = ["--auth-local=trust", f"--auth-host={by_tcp}", f"--pwfile={password_file}"]
        self.as_owner("initdb", "-D", self.data, *access, *self.initdb_options)
        settings = {**self.settings, "port": self.port, "unix_socket_directories": self.home}
        with (self.data / "postgresql.conf").open("a") as conf:
            conf.writelines(f"{name} = '{value}'\n" for name, value in settings.items())

    def as_owner(self, program: str, *args: object) -> None:
        account = server_account()
        subprocess.run(
            [str(self.bin / program), *map(str, args)],
            check=True,
            cwd=self.home,
            env={**os.environ, "PGUSER": "postgres", "PGPASSWORD": self.password},
            user=account.pw_uid if account else None,
            group=account.pw_gid if account else None,
            extra_groups=[] if account else None,
            stdout=subprocess.DEVNULL,
        )

    def start(self) -> None:
        self.as_owner("pg_ctl", "-D", self.data, "-l", self.log, "-w", "-t", "300", "start")

    def stop(self, mode: str = "immediate") -> None:
        """By default at once, without the checkpoint that would write every table out."""
        if (self.data / "postmaster.pid").exists():
            self.as_owner("pg_ctl", "-D", self.data, "-m", mode, "-w", "stop")

    def client_args(self) -> list[str]:
        return ["-h", str(self.home), "-p", str(self.port), "-U", "postgres"]

    @contextlib.contextmanager
    def session(self, database: str = "postgres", **variables: object) -> Iterator[Session]:
        """A psql session with these variables, and :host and :port for foreign servers."""
        host = "127.0.0.1" if self.loopback else self.home
        args = [str(self.bin / "psql"), "-XAtq", *self.client_args(), "-d", database]
        for name, value in {"host": host, "port": self.port, **self.variables, **variables}.items():
            args += ["-v", f"{name}={value}"]
        pipe = subprocess.PIPE
        with subprocess.Popen(
            args, encoding="utf-8", stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT
        ) as psql:
            try:
                session = Session(psql)
                session.run("SET client_min_messages = error; SET client_encoding = UTF8")
                yield session
            except BaseException:
                psql.kill()
                raise
