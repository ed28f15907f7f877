"""Real PostgreSQL, PgBouncer, MariaDB and Spark on loopback, for tests and benchmarks."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

PASSWORD = "correct-horse-battery"


class Unavailable(Exception):
    """This machine lacks what the server needs."""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _postgres_programs():
    on_path = shutil.which("initdb")
    found = [Path(on_path)] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not found:
        raise Unavailable("PostgreSQL's server is not installed")
    return found[-1].parent


class PostgresServer:
    """A server in a temporary folder. Its superuser `owner` needs `PASSWORD`."""

    def __init__(self, durable=False):
        try:
            import psycopg  # noqa: F401
        except ImportError:
            raise Unavailable("psycopg is not installed (the postgres extra)") from None
        self.programs = _postgres_programs()
        self.folder = Path(tempfile.mkdtemp(prefix="relearn-postgres-"))
        self.port = free_port()
        self.durable = durable
        self.user = "nobody" if os.geteuid() == 0 else None  # The server refuses to run as root.
        (self.folder / "password").write_text(PASSWORD)
        if self.user:
            for path in (self.folder, self.folder / "password"):
                shutil.chown(path, self.user)
        options = "-D data -U owner -A scram-sha-256 --pwfile password -E UTF8 --no-sync"
        # A language's collation, unlike byte order, shows any dependence on the order of text.
        self._run(
            "initdb", *options.split(), "--locale=C", "--locale-provider=icu", "--icu-locale=en"
        )
        self.start()

    def _run(self, program, *arguments):
        command = [self.programs / program, *arguments]
        subprocess.run(command, cwd=self.folder, user=self.user, check=True, capture_output=True)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k '' -c shared_buffers=256MB"
        options += "" if self.durable else " -F"
        self._run("pg_ctl", "-D", "data", "-l", "log", "-o", options, "-w", "start")

    def stop(self):
        self._run("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")

    def remove(self):
        if (self.folder / "data" / "postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self.folder)

    def url(self, database, user="owner", password=PASSWORD):
        secret = f":{password}" if password else ""
        return f"postgresql://{user}{secret}@127.0.0.1:{self.port}/{database}"

    def connect(self, database, **options):
        import psycopg

        return psycopg.connect(self.url(database), **{"autocommit": True, **options})

    def new_database(self, options=""):
        name = f"test_{os.urandom(4).hex()}"
        with self.connect("postgres") as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return name


def start_spark(folder, connect_port=None, tuned_for_tests=True):
    """A local session whose tables lie in `folder`, also served by Spark Connect if asked."""
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise Unavailable("pyspark is not installed (the spark extra)") from None
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        raise Unavailable("Java is not installed")
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "3g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(folder),
    }
    if tuned_for_tests:  # On tiny tables, compiling and scheduling are all that takes time.
        settings |= {
            "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
            "spark.sql.shuffle.partitions": "1",
            "spark.sql.codegen.wholeStage": "false",
            "spark.sql.codegen.factoryMode": "NO_CODEGEN",
            "spark.sql.adaptive.enabled": "false",
            "spark.sql.constraintPropagation.enabled": "false",
            "spark.sql.ui.explainMode": "simple",
            "spark.default.parallelism": "1",
        }
    if connect_port:
        settings |= {
            "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
            "spark.connect.grpc.binding.address": "127.0.0.1",
            "spark.connect.grpc.binding.port": str(connect_port),
        }
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()


def _program(name, package):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if found is None:
        raise Unavailable(f"{package} is not installed")
    return found


class _Process:
    """A server that runs in the foreground of a temporary folder, until it is removed."""

    def __init__(self, prefix):
        self.folder = Path(tempfile.mkdtemp(prefix=f"relearn-{prefix}-"))
        self.port = free_port()
        self.user = "nobody" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(self.folder, self.user)

    def serve(self, *command):
        with (self.folder / "log").open("wb") as log:
            self.process = subprocess.Popen(
                command, cwd=self.folder, user=self.user, stdout=log, stderr=log
            )
        deadline = time.monotonic() + 120
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
                return
            time.sleep(0.05)
        said = (self.folder / "log").read_text()
        self.remove()
        raise RuntimeError(f"{command[0]} did not start:\n{said}")

    def remove(self):
        self.process.kill()
        self.process.wait()
        shutil.rmtree(self.folder)


class PgBouncer(_Process):
    """In transaction mode before a `PostgresServer`. All clients share one server connection."""

    def __init__(self, server):
        program = _program("pgbouncer", "PgBouncer")
        super().__init__("pgbouncer")
        (self.folder / "users").write_text(f'"owner" "{PASSWORD}"\n')
        (self.folder / "pool.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={server.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\n"
            "unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\n"
            "pool_mode = transaction\ndefault_pool_size = 1\n"
        )
        self.serve(program, "pool.ini")

    def url(self, database):
        return f"postgresql://owner:{PASSWORD}@127.0.0.1:{self.port}/{database}"


class MariaDBServer(_Process):
    """Its user `owner` needs `PASSWORD`. Its time zone is not UTC."""

    def __init__(self):
        programs = [_program(name, "MariaDB") for name in ("mariadb-install-db", "mariadbd")]
        if not all(map(find_spec, ("sqlalchemy", "pymysql"))):
            raise Unavailable("SQLAlchemy or PyMySQL is not installed (the test extra)")
        super().__init__("mariadb")
        options = ["--no-defaults", f"--datadir={self.folder}/data", "--innodb-log-file-size=8M"]
        subprocess.run(
            [programs[0], *options, "--skip-test-db"],
            cwd=self.folder,
            user=self.user,
            check=True,
            capture_output=True,
        )
        (self.folder / "start.sql").write_text(
            f"GRANT ALL ON *.* TO owner@'127.0.0.1' IDENTIFIED BY '{PASSWORD}' WITH GRANT OPTION;\n"
        )
        self.serve(
            programs[1],
            *options,
            *(f"--port={self.port}", "--bind-address=127.0.0.1", f"--socket={self.folder}/socket"),
            *(f"--init-file={self.folder}/start.sql", "--skip-name-resolve"),
            *("--default-time-zone=+05:00", "--character-set-server=utf8mb4"),
        )

    def url(self, database, scheme="mysql+pymysql"):
        return f"{scheme}://owner:{PASSWORD}@127.0.0.1:{self.port}/{database}"
