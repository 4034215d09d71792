"""Weather observations to one value an hour, and the station nearest to each meter."""

import numpy as np


def hourly_means(
    hours: np.ndarray, values: np.ndarray, span: range, max_gap_hours: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the weather observations in each hour, with short gaps filled by linear interpolation.

    `hours` and `values` are (observations,), and none is after `span`. Returns the means, in the unit of `values`, and
    which were interpolated, both (hours of span,). A gap longer than `max_gap_hours` stays NaN.

    Source: drspark's own; see docs/inputs.md.
    """
    observed = np.isfinite(values) & (hours >= span.start)
    # Sorted, so that the sum does not depend on the order of the rows.
    order = np.argsort(values[observed])
    index, values = hours[observed][order] - span.start, values[observed][order]
    counts = np.bincount(index, minlength=len(span))
    means = np.bincount(index, values, minlength=len(span)) / np.where(counts > 0, counts, np.nan)
    known = np.flatnonzero(counts)
    bridged = np.zeros(len(span), dtype=bool)
    if len(known) > 1:
        gaps = np.diff(known)
        bridged[known[0] : known[-1]] = np.repeat(gaps - 1 <= max_gap_hours, gaps)
        bridged[known] = False
        means[bridged] = np.interp(np.flatnonzero(bridged), known, means[known])
    return means, bridged


def relative_humidity(temp_c: np.ndarray, dew_point_c: np.ndarray) -> np.ndarray:
    """Relative humidity in percent, from temperature and dew point in °C, element by element.

    Source: the Magnus formula for saturation vapour pressure.
    """
    exponents = [17.625 * celsius / (243.04 + celsius) for celsius in (dew_point_c, temp_c)]
    return 100 * np.exp(exponents[0] - exponents[1])


EARTH_RADIUS_KM = 6371.0


def nearest_station(
    latitude: np.ndarray, longitude: np.ndarray, station_latitude: np.ndarray, station_longitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest weather station to each place, by great-circle distance.

    Coordinates are degrees, of shape (places,) and (stations,). Returns each place's station index and its distance in
    km, both (places,). The distance is NaN for a place without coordinates.
    """
    cosines = _on_sphere(latitude, longitude) @ _on_sphere(station_latitude, station_longitude).T
    return cosines.argmax(axis=1), EARTH_RADIUS_KM * np.arccos(cosines.max(axis=1).clip(-1, 1))


def _on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1)
