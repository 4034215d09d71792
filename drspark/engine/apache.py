"""Apache Spark with delta-spark: the caller's session, spark-submit's, a Connect server's, or a quiet local one."""

import atexit
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from math import ceil
from pathlib import Path
from typing import cast

import pyarrow as pa
from pyspark import SparkConf, SparkContext
from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType
from threadpoolctl import threadpool_limits

from drspark.engine.base import IS_PYSPARK_4, Batches, Engine, arrow_schema, spark_schema
from drspark.engine.connect_mode import set_connect_mode
from drspark.engine.environment import environment
from drspark.engine.grouping import groups_of_sorted, numbers_hashed_to, round_robin_key
from drspark.engine.jvm.connectors import S3Connector, is_s3
from drspark.engine.jvm.jars import delta_coordinate, delta_jars
from drspark.engine.jvm.java import require_java
from drspark.engine.jvm.log import children_write_to_log, log_file
from drspark.engine.object_store import Options
from drspark.engine.spill import WorkFolder
from drspark.errors import SetupError
from drspark.settings.paths import literal_path
from drspark.settings.secrets import sounds_secret
from drspark.settings.spark import Spark

ROWS_AT_ONCE = 100_000
DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
# Spark gives each task one core, so each task's libraries get one thread.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
UNREPEATING_COLUMNS = (
    "packed",
    "steps_packed",
    "shape_kwh",
    "hourly_observed_kwh.list.element",
    "hourly_counterfactual_kwh.list.element",
)
EVERYWHERE = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.ui.showConsoleProgress": "false",
    **{f"spark.executorEnv.{variable}": "1" for variable in THREAD_VARIABLES},
    # Otherwise glibc returns each large array's pages to the kernel, and faults them in again for the next.
    "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(128 << 20),
    # A task holds a whole file to work out its checksum.
    "spark.databricks.delta.optimize.maxFileSize": str(128 << 20),
    "spark.buffer.size": str(1 << 20),  # between the JVM and Python
    **{f"spark.hadoop.parquet.enable.dictionary#{column}": "false" for column in UNREPEATING_COLUMNS},
}
MAX_LOCAL_HEAP_MB = 4096
LOCAL_JVM_OPTIONS = (
    "-XX:+UseParallelGC",
    # Left alone, the optimising compiler spends minutes of a core on Spark's planner while the tasks' loops wait.
    "-XX:Tier4InvocationThreshold=100000",
    "-XX:Tier4MinInvocationThreshold=20000",
    "-XX:Tier4CompileThreshold=200000",
    "-XX:Tier4BackEdgeThreshold=300000",
    "-XX:Tier3InvocationThreshold=1000",
    "-XX:Tier3MinInvocationThreshold=300",
    "-XX:Tier3CompileThreshold=5000",
    "-Darrow.enable_unsafe_memory_access=true",
)


def local_settings() -> dict[str, str]:
    """Spark's and Delta's defaults suit a cluster, and make a small local run crawl."""
    return {
        "spark.driver.memory": f"{_heap_mb()}m",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": " ".join(LOCAL_JVM_OPTIONS),
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": str(2 * (os.cpu_count() or 1)),
        "spark.sql.sources.parallelPartitionDiscovery.parallelism": str(os.cpu_count() or 1),
        # Shuffles are mostly packed numbers, and cross no network.
        "spark.shuffle.compress": "false",
        "spark.shuffle.spill.compress": "false",
        "spark.shuffle.checksum.enabled": "false",
        "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch": "false",
        "spark.python.unix.domain.socket.enabled": str(sys.platform == "linux").lower(),
        "spark.shuffle.file.buffer": "128k",
        "spark.databricks.delta.snapshotPartitions": "1",
        "spark.databricks.delta.writeChecksumFile.enabled": "false",
        # Isolation gives each session copy a class loader of its own, which empties the cache of generated code.
        "spark.sql.artifact.isolation.enabled": "false",
        "spark.sql.codegen.cache.maxEntries": "2000",
    }


class ApacheSpark(Engine):
    name, is_spark = "spark", True

    def __init__(self, settings: Spark, given: SparkSession | None = None, urls: Sequence[str] = ()) -> None:
        """A session that it starts gets what it needs to reach `urls`."""
        self._settings, self._given = settings, given
        self._s3, self._has_started_it = S3Connector(urls, _conf_of(settings)), False
        self._numbers_of_tasks: dict[int, list[int]] = {}

    def start(self) -> SparkSession:
        set_connect_mode(is_connect(self._session))
        return self._session

    @cached_property
    def _session(self) -> SparkSession:
        found = self._given or active_session()
        spark = found or _start(self._settings, self._s3)
        if found or is_submitted() or is_connect(spark):
            _require_delta(spark)
        else:
            self._s3.confirm(spark)
            self._has_started_it = True
        return spark

    def store_options(self, url: str) -> Options | None:
        if not is_s3(url):
            return None
        is_theirs = self._given or active_session() or is_submitted() or _master(self._settings).startswith("sc://")
        is_ours = self._has_started_it or not is_theirs
        if not is_ours and is_connect(self.start()):  # its server does not show all of its settings
            return None
        return self._s3.options(url, self.start, is_ours)

    @cached_property
    def cores(self) -> int:
        """Spark Connect and clusters that grow on demand say so in settings, or show it in how they split a range."""
        spark = self.start()
        if (stated := readable_setting(spark, "spark.default.parallelism") or "").isdigit() and int(stated):
            return int(stated)
        if not is_connect(spark):
            with suppress(Exception):  # a shared cluster keeps its SparkContext to itself
                return spark.sparkContext.defaultParallelism
        return spark.range(1_000_000).select(F.spark_partition_id()).distinct().count()

    @cached_property
    def local_folder(self) -> Path | None:
        spark = self.start()
        is_local = (readable_setting(spark, "spark.master") or "").startswith("local") and not is_connect(spark)
        if not is_local or "DATABRICKS_RUNTIME_VERSION" in os.environ:  # there a plain path is in DBFS
            return None
        folder = WorkFolder()
        atexit.register(folder.delete)
        return folder.path

    def tasks_done(self) -> tuple[int, int] | None:
        if "_session" not in vars(self) or is_connect(self._session):
            return None
        with suppress(Exception):  # a shared cluster keeps its SparkContext to itself
            tracker = self._session.sparkContext.statusTracker()
            if stages := list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))):
                return sum(stage.numCompletedTasks for stage in stages), sum(stage.numTasks for stage in stages)
        return None

    def path(self, path: str) -> str:
        """Databricks mounts DBFS at /dbfs for Python alone."""
        return re.sub("^/dbfs/", "dbfs:/", path) if "DATABRICKS_RUNTIME_VERSION" in os.environ else path

    def read_parquet(self, paths: Sequence[str], schema: StructType) -> DataFrame:
        return self.start().read.schema(schema).parquet(*(literal_path(self.path(each)) for each in paths))

    def map_batches(self, frame: DataFrame, work: Callable[[Batches], Batches], schema: pa.Schema) -> DataFrame:
        def run(batches: Batches) -> Iterator[pa.RecordBatch]:
            _use_one_thread()
            yield from work(batches)

        return frame.mapInArrow(run, spark_schema(schema))

    def map_tasks(self, tasks: int, work: Callable[[int], Batches], schema: pa.Schema) -> DataFrame:
        def run(batches: Batches) -> Iterator[pa.RecordBatch]:
            for task in (number for batch in batches for number in batch["id"].to_pylist()):
                yield from work(task)

        return self.map_batches(self.start().range(0, tasks, 1, max(tasks, 1)), run, schema)

    def map_groups(
        self, frame: DataFrame, key: str, tasks: int, work: Callable[[pa.Table], Batches], schema: pa.Schema
    ) -> DataFrame:
        def run(rows: pa.Table) -> pa.Table:
            _use_one_thread()
            return pa.Table.from_batches(work(rows.drop_columns("_task")), schema)

        def run_on_sorted(batches: Batches) -> Iterator[pa.RecordBatch]:
            for rows in groups_of_sorted(batches, key):
                yield from work(rows)

        if tasks not in self._numbers_of_tasks:
            self._numbers_of_tasks[tasks] = numbers_hashed_to(self.start(), tasks)
        task = round_robin_key(key, self._numbers_of_tasks[tasks])
        dealt = frame.withColumn("_task", task).repartition(tasks, "_task")
        if IS_PYSPARK_4:
            return dealt.groupBy("_task", key).applyInArrow(run, spark_schema(schema))
        return self.map_batches(dealt.drop("_task").sortWithinPartitions(key), run_on_sorted, schema)

    def rebalanced(self, frame: DataFrame, partitions: Sequence[str]) -> DataFrame:
        if IS_PYSPARK_4 and not self.start().version.startswith("3."):
            return frame.hint("rebalance", *partitions)
        return frame.repartitionByRange(*partitions, "meter_id")

    def to_arrow(self, frame: DataFrame) -> pa.Table:
        if IS_PYSPARK_4:
            return frame.toArrow()
        schema = arrow_schema(frame)
        return pa.Table.from_batches(_from_bytes(frame.mapInArrow(_as_bytes, "batch binary").collect(), schema), schema)

    def in_order(self, frame: DataFrame, order: Sequence[str]) -> Iterator[pa.RecordBatch]:
        parts = ceil(frame.count() / ROWS_AT_ONCE)
        if parts <= 1:
            return iter(self.to_arrow(frame.orderBy(*order)).to_batches())
        ordered = frame.repartitionByRange(parts, *order).sortWithinPartitions(*order)
        return _from_bytes(ordered.mapInArrow(_as_bytes, "batch binary").toLocalIterator(), arrow_schema(frame))


def readable_setting(spark: SparkSession, key: str) -> str | None:
    """A managed platform may refuse to say, even when given a default."""
    with suppress(Exception):
        return spark.conf.get(key, None)
    return None


def is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def is_connect(spark: SparkSession) -> bool:
    return not hasattr(spark, "_jsparkSession")


def has_jvm_session() -> bool:
    return SparkContext._active_spark_context is not None


def active_session() -> SparkSession | None:
    """Of either kind, whichever PySpark is set to at the moment."""
    if has_jvm_session():
        set_connect_mode(False)
        return SparkSession.getActiveSession() or SparkSession._instantiatedSession  # another thread may have made it
    connect = sys.modules.get("pyspark.sql.connect.session")
    return connect.SparkSession.getActiveSession() if connect else None


@cache
def _use_one_thread() -> None:
    """Spark runs a task on every core, so more threads only fight. A caller's session may not have said so."""
    threadpool_limits(1)
    pa.set_cpu_count(1)


def _as_bytes(batches: Batches) -> Iterator[pa.RecordBatch]:
    """Where Spark gives the driver only Python rows, each carries a whole Arrow batch."""
    for batch in batches:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as stream:
            stream.write_batch(batch)
        yield pa.record_batch({"batch": [sink.getvalue().to_pybytes()]})


def _from_bytes(rows: Iterable[Row], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    for row in rows:
        yield from pa.ipc.open_stream(row.batch).read_all().cast(schema).to_batches()


def _conf_of(settings: Spark) -> dict[str, str]:
    return {key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in settings.conf.items()}


def _master(settings: Spark) -> str:
    return settings.master or os.environ.get("SPARK_REMOTE") or "local[*]"


def _start(settings: Spark, s3: S3Connector) -> SparkSession:
    set_connect_mode(False)
    builder = SparkSession.builder.appName("drspark")
    chosen, master = _conf_of(settings), _master(settings)
    if master.startswith("sc://"):
        return _connect(master, chosen)
    if is_submitted():
        return builder.config(map={**_added_to_submitted(), **chosen}).getOrCreate()

    require_java()
    jars = [str(jar) for jar in dict.fromkeys([*delta_jars(settings.jars), *s3.jars(settings.jars)])]
    conf = {**DELTA, **EVERYWHERE, **s3.settings(), "spark.driver.extraClassPath": os.pathsep.join(jars)}
    if master.startswith("local"):
        conf |= local_settings()
        os.environ["PYSPARK_PYTHON"] = sys.executable
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    else:
        conf["spark.jars"] = ",".join(jars)
    try:
        with children_write_to_log(), environment({"SPARK_REMOTE": None}):  # the study's master outranks it
            conf = {**conf, "spark.master": master, **chosen}
            # PySpark puts all settings on the command line of a JVM that it launches, where anyone can read them.
            public = [(key, value) for key, value in conf.items() if not sounds_secret(key)]
            SparkContext._ensure_initialized(conf=SparkConf().setAll(public))
            return builder.config(map={**conf}).getOrCreate()
    except Exception as error:
        raise SetupError(f"Spark did not start: {str(error)[:300]}\nIts log is {log_file()}") from error


def _connect(url: str, chosen: dict[str, str]) -> SparkSession:
    from pyspark.sql.connect.session import SparkSession as ConnectSession

    of_session = {key: value for key, value in EVERYWHERE.items() if key.startswith("spark.sql.")}
    spark = ConnectSession.builder.remote(url).config(map={**of_session, **chosen}).getOrCreate()
    # PySpark would print the server's stack trace for each error, even for one that is expected and handled.
    with suppress(ImportError):
        from pyspark.logger import PySparkLogger

        for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            PySparkLogger.getLogger(name).disabled = True
    return cast(SparkSession, spark)


def _added_to_submitted() -> dict[str, str]:
    """Under spark-submit the JVM is running already, and what the operator has set stays."""
    SparkContext._ensure_initialized()
    submitted = dict(SparkConf().getAll())
    added = {key: value for key, value in (DELTA | EVERYWHERE).items() if key not in submitted}
    extensions = [*submitted.get("spark.sql.extensions", "").split(","), DELTA["spark.sql.extensions"]]
    return added | {"spark.sql.extensions": ",".join(dict.fromkeys(filter(None, map(str.strip, extensions))))}


def _require_delta(spark: SparkSession) -> None:
    """A session that someone else started may lack Delta. Say so before the work, not at its first write."""
    try:
        spark.read.format("delta").load("/drspark-probe-for-delta").schema  # noqa: B018
    except Exception as error:
        if any(sign in str(error) for sign in ("DATA_SOURCE_NOT_FOUND", "DELTA_CONFIGURE_SPARK", "ClassNotFound")):
            options = " ".join(f"--conf {key}={value}" for key, value in DELTA.items())
            raise SetupError(
                f"This Spark session has no Delta Lake. Start it with: --packages {delta_coordinate()} {options}"
            ) from None


def _heap_mb() -> int:
    try:
        memory_mb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") >> 20
    except (AttributeError, ValueError):
        return MAX_LOCAL_HEAP_MB // 2
    return max(1024, min(memory_mb // 3, MAX_LOCAL_HEAP_MB + 512 * max(0, (os.cpu_count() or 1) - 4)))
