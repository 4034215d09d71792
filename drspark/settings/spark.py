"""[spark]"""

from typing import Literal

from pydantic import model_validator

from drspark.settings.paths import StudyPath
from drspark.settings.secrets import remember
from drspark.settings.section import Section

ENGINES = ("embedded", "spark")


class Spark(Section):
    """Which engine runs the study, and how drspark starts Spark when there is no session already. See
    docs/engines.md.
    """

    engine: Literal["embedded", "spark"] | None = None
    """`"embedded"` runs on this machine and needs no Java; `--engine`, or `engine=` in Python, overrides this key. By
    default Python uses Spark, and the command line uses the embedded engine unless something asks for Spark, as any
    other key of this section does.
    """
    master: str | None = None
    """Where Spark runs, such as `"local[4]"`, or `"sc://HOST:15002"` for Spark Connect. By default it is `SPARK_REMOTE`
    if that variable is set, or else all cores of this machine, and `spark-submit` ignores it.
    """
    jars: StudyPath | None = None
    """A folder that holds the Delta Lake jars, for a machine that cannot reach Maven."""
    conf: dict[str, str | int | bool] = {}
    """Spark's own settings, such as `{ "spark.driver.memory" = "8g" }`."""

    @model_validator(mode="after")
    def _remember_secrets(self) -> "Spark":
        remember(self.conf, self.master)
        return self
