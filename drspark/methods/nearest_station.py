"""The nearest weather station, by great-circle distance."""

import numpy as np

EARTH_RADIUS_KM = 6371.0


def nearest_station(
    latitude: np.ndarray, longitude: np.ndarray, station_latitude: np.ndarray, station_longitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the index of a station and the kilometres to it, which are NaN where the place is."""
    cosines = _on_sphere(latitude, longitude) @ _on_sphere(station_latitude, station_longitude).T
    return cosines.argmax(axis=1), EARTH_RADIUS_KM * np.arccos(cosines.max(axis=1).clip(-1, 1))


def _on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1)
