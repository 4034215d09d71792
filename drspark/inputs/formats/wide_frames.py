"""pandas objects that have the times as their index, as `fit_towt` takes them."""

import numpy as np
import pandas as pd

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout

# The columns for the id, the time and the value.
_COLUMNS = {"readings": ("meter_id", "start", "kwh"), "weather": ("station_id", "time", "temp_f")}
_TIMES = {"start", "end", "time", "date"}


def as_rows(given: pd.DataFrame | pd.Series, layout: Layout, label: str) -> pd.DataFrame:
    """Turn a Series, or a column for each meter or station, into a row for each value. Other frames are kept."""
    is_by_time = layout.name in _COLUMNS and isinstance(given.index, pd.DatetimeIndex)
    if isinstance(given, pd.Series) and not is_by_time:
        raise InputError(f"{label}: a Series must be of readings or weather, and have the times as its index.")
    if not is_by_time:
        return given
    id_name, time_name, value_name = _COLUMNS[layout.name]
    frame = given.infer_objects()  # numbers may be held as objects, as after a transposition
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(value_name if frame.name is None else frame.name)
    headers = [str(header) for header in frame.columns]
    meanings = {layout.meaning(header) for header in headers} - {None, id_name}
    has_a_row_a_day = (frame.index == frame.index.normalize()).all()
    if meanings & _TIMES or has_a_row_a_day:
        return frame
    time_header = str(frame.index.name) if layout.meaning(str(frame.index.name)) in _TIMES else time_name
    if meanings or not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        known = [layout.meaning(str(header)) for header in frame.columns]
        if None in known and id_name not in known:
            raise InputError(
                f"{label}: it is unclear whether the columns {', '.join(map(repr, headers[:5]))} are ids or "
                f"quantities. Give a row for each value, with the columns {id_name}, {time_name} and {value_name}."
            )
        frame = frame.rename_axis(time_header)
        return frame if id_name in known else frame.assign(**{id_name: id_name.removesuffix("_id")})

    if frame.columns.nlevels > 1 or len(set(headers)) < len(headers):
        raise InputError(f"{label}: each column needs one name of its own, which is its {id_name}.")
    values = frame.to_numpy(np.float64, na_value=np.nan).T
    column, row = np.nonzero(~np.isnan(values))
    ids = pd.Categorical.from_codes(column, headers)
    return pd.DataFrame({id_name: ids, time_header: frame.index[row], value_name: values[column, row]})
