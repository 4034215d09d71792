"""Finding the jars of Delta Lake and of the S3 connector, behind a mirror or an air gap too."""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import pyspark
from pyspark.find_spark_home import _find_spark_home

from drspark.errors import InputError, SetupError

MIRROR_VARIABLE = "DEFAULT_ARTIFACT_REPOSITORY"
# Delta's other dependencies are in Spark already, in versions that must not be shadowed.
DELTA_GROUPS = ("io.delta", "io.unitycatalog")
S3_GROUPS = ("org.apache.hadoop_hadoop-aws", "software.amazon", "com.amazonaws")
SUPPLIED_BY_SPARK = (
    "org.apache.hadoop:hadoop-client-api",
    "org.apache.hadoop:hadoop-client-runtime",
    "org.apache.parquet:parquet-hadoop",
    "org.apache.logging.log4j:log4j-slf4j2-impl",
    "org.apache.logging.log4j:log4j-api",
    "com.fasterxml.jackson.core:jackson-databind",
    "com.fasterxml.jackson.datatype:jackson-datatype-jdk8",
    "org.roaringbitmap:RoaringBitmap",
)


def spark_home() -> Path:
    return Path(_find_spark_home())


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "drspark"


def delta_coordinate() -> str:
    delta = version("delta-spark")
    scala = "2.12" if any((spark_home() / "jars").glob("scala-library-2.12*")) else "2.13"
    if delta.startswith(("3.", "4.0.")):  # each of these serves one release of Spark
        return f"io.delta:delta-spark_{scala}:{delta}"
    return f"io.delta:delta-spark_{'.'.join(pyspark.__version__.split('.')[:2])}_{scala}:{delta}"


def connector_advice(url: str, hadoop_version: str) -> str:
    """What Spark needs to reach a URL. A Hadoop connector must be of Spark's own Hadoop version."""
    scheme = url.partition(":")[0]
    package = {
        "s3": f"org.apache.hadoop:hadoop-aws:{hadoop_version}",
        "ab": f"org.apache.hadoop:hadoop-azure:{hadoop_version}",
        "gs": "com.google.cloud.bigdataoss:gcs-connector, in its shaded build for Hadoop 3",
    }.get(scheme[:2])
    if package is None:
        return f"Check the scheme '{scheme}', or add its Hadoop file system to Spark's jars."
    advice = f"Add {package}, with its dependencies, as in `spark-submit --packages` or `spark.jars.packages`."
    if scheme in ("s3", "s3n"):
        advice += " Write the URL with s3a://."
    return f"{advice} Or use --engine embedded, which needs no jars."


def delta_jars(folder: str | None = None) -> list[Path]:
    """The jars to add to Spark: none if it has Delta, else those in a folder the user names, else fetched ones."""
    if any((spark_home() / "jars").glob("*delta-spark*.jar")):
        return []
    if folder := folder or os.environ.get("DRSPARK_JARS"):
        if not any(Path(folder).glob("*delta-spark*.jar")):
            raise InputError(f"{folder}: no delta-spark jar in this folder. It should hold {delta_coordinate()}.")
        return sorted(Path(folder).resolve().glob("*.jar"))
    return _cached(delta_coordinate(), DELTA_GROUPS)


def s3_jars(folder: str | None = None) -> list[Path]:
    """From the same places. If they are in none, the session names what it lacks."""
    own = spark_home() / "jars"
    hadoop = next(own.glob("hadoop-client-api-*.jar"), None)
    if hadoop is None or any(own.glob("*hadoop-aws*.jar")):  # Hadoop is the site's own, or has its connector
        return []
    if folder := folder or os.environ.get("DRSPARK_JARS"):
        return sorted(Path(folder).resolve().glob("*.jar"))
    return _cached(f"org.apache.hadoop:hadoop-aws:{hadoop.stem.removeprefix('hadoop-client-api-')}", S3_GROUPS)


def _cached(coordinate: str, groups: tuple[str, ...]) -> list[Path]:
    cached = cache_folder() / coordinate.replace(":", "-")
    if not cached.is_dir():
        _fetch(coordinate, groups, cached)
    return sorted(cached.glob("*.jar"))


def maven_mirror(settings_files: list[Path]) -> str | None:
    """The mirror of Central in the first of Maven's settings files that names one. Spark's resolver ignores them."""
    for file in settings_files:
        try:
            mirrors = ElementTree.parse(file).findall(".//{*}mirror")
        except (OSError, ElementTree.ParseError):
            continue
        for wanted in ({"central"}, {"*", "external:*"}):
            for mirror in mirrors:
                covers = {name.strip() for name in mirror.findtext("{*}mirrorOf", "").split(",")}
                if covers & wanted and "!central" not in covers:
                    return mirror.findtext("{*}url", "").strip() or None
    return None


def _maven_settings_files() -> list[Path]:
    files = [Path.home() / ".m2" / "settings.xml"]
    if maven := shutil.which("mvn"):
        files.append(Path(maven).resolve().parents[1] / "conf" / "settings.xml")
    return files


def _fetch(coordinate: str, groups: tuple[str, ...], target: Path) -> None:
    """Have Spark's resolver fetch the jars once. Resolving at every start would cost seconds and need the network."""
    environment = dict(os.environ, PYSPARK_PYTHON=sys.executable)
    if MIRROR_VARIABLE not in environment and (mirror := maven_mirror(_maven_settings_files())):
        environment[MIRROR_VARIABLE] = mirror
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        work = Path(name)
        (work / "nothing.py").touch()
        submit = spark_home() / "bin" / ("spark-submit.cmd" if os.name == "nt" else "spark-submit")
        options = ["--packages", coordinate, "--exclude-packages", ",".join(SUPPLIED_BY_SPARK)]
        command = [str(submit), *options, "--conf", f"spark.jars.ivy={work}", str(work / "nothing.py")]
        result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        jars = [jar for jar in work.glob("jars/*.jar") if jar.name.startswith(groups)]
        if result.returncode or not jars:
            cause = next((line for line in result.stderr.splitlines() if "Exception" in line), result.stderr[-300:])
            raise SetupError(
                f"Could not fetch {coordinate} from Maven: {cause.strip()}\n"
                f"Set {MIRROR_VARIABLE} to your Maven mirror, or DRSPARK_JARS to a folder that holds its jars."
            )
        (work / "ready").mkdir()
        for jar in jars:
            jar.rename(work / "ready" / jar.name)
        try:
            (work / "ready").rename(target)
        except OSError:
            if not target.is_dir():  # otherwise another process got there first
                raise
