"""What all sections of the study file share."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Positive = Annotated[int, Field(ge=1)]
Count = Annotated[int, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Months = list[Annotated[int, Field(ge=1, le=12)]]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)
