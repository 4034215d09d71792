"""[spark]"""

from typing import Literal

from drspark.settings.paths import StudyPath
from drspark.settings.section import Section

ENGINES = ("embedded", "spark")


class Spark(Section):
    engine: Literal["embedded", "spark"] | None = None
    master: str | None = None
    jars: StudyPath | None = None
    conf: dict[str, str | int | bool] = {}
