"""The Spark session: the caller's, spark-submit's, or a quiet embedded one."""

import os
import sys

from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from drspark.errors import SetupError
from drspark.lake.jars import delta_coordinate, delta_jars
from drspark.lake.java import require_java
from drspark.lake.jvm_log import children_write_to_log, log_file
from drspark.study import Spark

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


def get_session(settings: Spark, given: SparkSession | None = None) -> SparkSession:
    found = given or SparkSession.getActiveSession()
    spark = found or _start(settings)
    if found or "PYSPARK_GATEWAY_PORT" in os.environ or (settings.master or "").startswith("sc://"):
        _require_delta(spark)
    return spark


def _start(settings: Spark) -> SparkSession:
    builder = SparkSession.builder.appName("drspark")
    chosen = {
        key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in settings.conf.items()
    }
    master = settings.master or "local[*]"
    if master.startswith("sc://"):
        return builder.remote(master).config(map=dict(chosen)).getOrCreate()
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        return builder.config(map={**_added_to_submitted(), **chosen}).getOrCreate()

    require_java()
    jars = [str(jar) for jar in delta_jars(settings.jars)]
    conf = {**DELTA, **EVERYWHERE, "spark.driver.extraClassPath": os.pathsep.join(jars)}
    if master.startswith("local"):
        conf |= local_settings()
        os.environ["PYSPARK_PYTHON"] = sys.executable
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    else:
        conf["spark.jars"] = ",".join(jars)
    try:
        with children_write_to_log():
            return builder.master(master).config(map={**conf, **chosen}).getOrCreate()
    except Exception as error:
        raise SetupError(f"Spark did not start: {str(error)[:300]}\nIts log is {log_file()}") from error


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
