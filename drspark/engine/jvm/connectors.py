"""Spark and S3: setting up Hadoop's connector, and knowing when Python reaches the same store without it."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from drspark.engine.jvm.jars import connector_advice, s3_jars, spark_home
from drspark.engine.object_store import ObjectFiles, Options, allows_http, native_url
from drspark.errors import SetupError
from drspark.inputs.formats.files import fixed_part
from drspark.settings.secrets import remember

S3A = "org.apache.hadoop.fs.s3a.S3AFileSystem"
# obstore's and delta-rs's name for each of Hadoop's settings.
OPTION_OF = {
    "endpoint": "aws_endpoint",
    "endpoint.region": "aws_region",
    "access.key": "aws_access_key_id",
    "secret.key": "aws_secret_access_key",
    "session.token": "aws_session_token",
}
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_DEFAULT_REGION = "us-east-1"
# Any other setting, such as encryption, a role or an access point, is one that Python would not honour.
_TUNING = re.compile(
    r"path\.style\.access|(connection|threads|committer|vectored|fast|multipart|block|buffer|retry|attempts|downgrade"
    r"|input|readahead|experimental|max|paging|directory|bucket)\..*"
)
_USUAL = {
    "impl": re.escape(S3A),
    "aws.credentials.provider": r"org\.apache\.hadoop\.fs\.s3a\.(Simple|Temporary)AWSCredentialsProvider",
}


def is_s3(url: str) -> bool:
    return native_url(url).startswith("s3://")


def hadoop_file_system(url: str, spark: Any) -> Any:
    hadoop = spark._jvm.org.apache.hadoop
    try:
        return hadoop.fs.Path(url).getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
    except Exception as error:
        if not re.search("ClassNotFound|NoClassDefFound|No FileSystem for scheme", str(error)):
            raise
        advice = connector_advice(url, hadoop.util.VersionInfo.getVersion())
        raise SetupError(f"{url}: Spark has no connector for this URL. {advice}") from None


def as_options(setting: Callable[[str], str | None]) -> dict[str, str]:
    """Hadoop's endpoint and keys, for Python. `setting` takes a name without `fs.s3a.`."""
    options = {option: value for name, option in OPTION_OF.items() if (value := setting(name))}
    if "://" not in (endpoint := options.get("aws_endpoint", "://")):
        scheme = "http" if setting("connection.ssl.enabled") == "false" else "https"
        options["aws_endpoint"] = f"{scheme}://{endpoint}"
    remember(options, None)
    return options


class S3Connector:
    """For one session, which is to reach `urls`. `conf` is the study's."""

    def __init__(self, urls: Sequence[str], conf: Mapping[str, str]) -> None:
        self._urls, self._conf = list(filter(is_s3, urls)), conf
        self._options: dict[str, Options | None] = {}  # by bucket

    def jars(self, folder: str | None) -> list[Path]:
        """For a session that drspark starts, unless the study or the site brings a connector."""
        named = " ".join([*self._conf.values(), _site_defaults()])
        return s3_jars(folder) if self._urls and "hadoop-aws" not in named else []

    def settings(self) -> dict[str, str]:
        """For a session that drspark starts. Spark itself takes the keys from the environment."""
        given = self._given()
        added: dict[str, str] = {}
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        if "fs.s3a.endpoint" not in given and (endpoint := next(iter(_endpoints()), None)):
            added |= {"fs.s3a.endpoint": endpoint, "fs.s3a.path.style.access": "true"}
            region = region or _DEFAULT_REGION
        if region:
            added["fs.s3a.endpoint.region"] = region
        if "fs.s3a.access.key" in given and "AWS_SESSION_TOKEN" in os.environ:  # it belongs to other keys
            added["fs.s3a.session.token"] = ""
        if not _has_site_settings():
            added |= {f"fs.{scheme}.impl": S3A for scheme in ("s3", "s3n")}
        return {f"spark.hadoop.{key}": value for key, value in added.items() if key not in given}

    def options(self, url: str, session: Callable[[], Any], is_ours: bool) -> Options | None:
        """With which Python reaches just what Spark does, if there are any. Of our own session we know beforehand."""
        if (bucket := _bucket(url)) not in self._options:
            if is_ours:
                self._refuse_plain_http(url)
            is_foreseen = is_ours and not _has_site_settings()
            found = _same_store(bucket, self._foreseen() if is_foreseen else _of_session(url, session()))
            self._options[bucket] = found if found and _answers(url, found) else None
        return self._options[bucket]

    def confirm(self, spark: Any) -> None:
        """Our own session has its connector, and goes where Python has been going."""
        for url in {_bucket(url): url for url in self._urls}.values():
            self._refuse_plain_http(url)
            used = self._options.get(_bucket(url))
            actual = as_options(_for_bucket(_bucket(url), _of_session(url, spark)).get)
            if used and used.get("aws_endpoint") != actual.get("aws_endpoint"):
                raise SetupError(
                    f"{url}: Spark started with an fs.s3a.endpoint that is neither the study's nor the environment's, "
                    "so it may be using another store. Put its fs.s3a settings in the study's spark.conf."
                )

    def _given(self) -> dict[str, str]:
        return {key.removeprefix("spark.hadoop."): value for key, value in self._conf.items()}

    def _foreseen(self) -> dict[str, str]:
        names = {"access.key": "ACCESS_KEY_ID", "secret.key": "SECRET_ACCESS_KEY", "session.token": "SESSION_TOKEN"}
        keys = {f"fs.s3a.{name}": os.environ.get(f"AWS_{variable}", "") for name, variable in names.items()}
        added = {key.removeprefix("spark.hadoop."): value for key, value in self.settings().items()}
        return keys | added | self._given()

    def _refuse_plain_http(self, url: str) -> None:
        is_stated = f"fs.s3a.bucket.{_bucket(url)}.endpoint" in self._given()
        endpoint = "" if is_stated else self.settings().get("spark.hadoop.fs.s3a.endpoint", "")
        if endpoint.startswith("http:") and not allows_http({}):
            raise SetupError(f"{url}: AWS_ENDPOINT_URL names a server without TLS. Set AWS_ALLOW_HTTP=true to use it.")


def _bucket(url: str) -> str:
    return url.split("/")[2]


def _endpoints() -> list[str]:
    return [value.rstrip("/") for name in _ENDPOINT_VARIABLES if (value := os.environ.get(name))]


def _site_folder() -> Path:
    return Path(os.environ.get("SPARK_CONF_DIR") or spark_home() / "conf")


def _site_defaults() -> str:
    file = _site_folder() / "spark-defaults.conf"
    return (file.read_text(errors="replace") if file.is_file() else "") + os.environ.get("PYSPARK_SUBMIT_ARGS", "")


def _has_site_settings() -> bool:
    """Then only a running Spark can say what its settings are."""
    files = (_site_folder() / name for name in ("spark-env.sh", "core-site.xml", "hive-site.xml"))
    variables = ("HADOOP_CONF_DIR", "YARN_CONF_DIR", "SPARK_DIST_CLASSPATH")
    return bool(_site_defaults()) or any(map(Path.exists, files)) or any(map(os.environ.get, variables))


def _of_session(url: str, spark: Any) -> dict[str, str]:
    """The settings that the bucket's file system was made with, but for Hadoop's defaults."""
    try:
        system = hadoop_file_system(fixed_part(url), spark)
        if system.getClass().getName() != S3A:  # a platform's own, as on Databricks and EMR
            return {}
        conf = system.getConf()
        found = dict(conf.getValByRegex(r"^fs\.s3a\."))
        return {
            key: value for key, value in found.items() if list(conf.getPropertySources(key)) != ["core-default.xml"]
        }
    except SetupError:
        raise
    except Exception:  # a shared cluster may not say
        return {}


def _for_bucket(bucket: str, conf: Mapping[str, str]) -> dict[str, str]:
    settings = {
        key.removeprefix(prefix): value
        for prefix in ("fs.s3a.", f"fs.s3a.bucket.{bucket}.")
        for key, value in conf.items()
        if key.startswith(prefix)
    }
    # Spark 3 spells out Amazon's endpoint, which stands for that of any region.
    return {name: value for name, value in settings.items() if value and value != "s3.amazonaws.com"}


def _is_followed(name: str, value: str) -> bool:
    if name in OPTION_OF:
        return "${" not in value  # only Hadoop fills those in
    return bool(_TUNING.fullmatch(name) or re.fullmatch(_USUAL.get(name, ""), value))


def _same_store(bucket: str, conf: Mapping[str, str]) -> Options | None:
    """None without keys, since Python would otherwise look for credentials that only the JVM may have."""
    settings = _for_bucket(bucket, conf)
    if conf.get("fs.s3.impl", S3A) != S3A or not all(_is_followed(*each) for each in settings.items()):
        return None
    options = {"aws_region": _DEFAULT_REGION, "aws_virtual_hosted_style_request": "false"} | as_options(settings.get)
    # obstore and delta-rs read the environment too, and cannot be told to ignore it.
    is_led_astray = any(each != options.get("aws_endpoint", "").rstrip("/") for each in _endpoints()) or (
        "AWS_SESSION_TOKEN" in os.environ and "aws_session_token" not in options
    )
    return options if {"aws_access_key_id", "aws_secret_access_key"} <= set(options) and not is_led_astray else None


def _answers(url: str, options: Options) -> bool:
    """Hadoop may get through where Python does not: it finds a bucket's region, and has Java's certificates."""
    try:
        ObjectFiles(fixed_part(url), options).read("_drspark.json")
    except SetupError:
        return False
    return True
