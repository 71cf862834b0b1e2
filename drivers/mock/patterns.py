"""The mock's antennas, from a file of their far fields as a solver or a chamber gives them."""

from functools import lru_cache
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from drivers.array.geometry import wavenumber_rad_m
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats

_KEYS = ("positions_m", "azimuth_deg", "polar_deg", "carrier_hz", "e_theta", "e_phi")
_MAX_BYTES = 1 << 30
_SAME_PLACE_WAVELENGTHS = 0.02


class FarFields:
    """Each antenna's field over that of a point in its place, with a median magnitude of 1.

    The source is upright, or lies along x or y: whichever the antennas receive best.
    """

    def __init__(self, path: Path) -> None:
        from scipy.interpolate import make_interp_spline

        self._path = path
        self._positions_m, azimuths, self._polars, carrier_hz, theta, phi = _read(path)
        self._wavenumber = wavenumber_rad_m(float(carrier_hz))
        cosine, sine = (own(np.radians(azimuths))[:, None] for own in (np.cos, np.sin))
        choices = (theta, theta * cosine - phi * sine, theta * sine + phi * cosine)
        fields = max(choices, key=np.linalg.norm)
        along_m = np.tensordot(self._positions_m, [cosine, sine], 1) * np.sin(
            np.radians(self._polars)
        )
        # Without the geometry's own phase, what is left is smooth enough to interpolate.
        fields = fields * np.exp(-1j * self._wavenumber * along_m) / np.median(np.abs(fields))
        turns = np.concatenate([azimuths - 360.0, azimuths, azimuths + 360.0])
        self._by_azimuth = make_interp_spline(turns, np.tile(fields, (1, 3, 1)), axis=1)
        count = len(self._polars)
        self._by_polar = make_interp_spline(self._polars, np.eye(count), min(3, count - 1))

    def numbers(self, positions_m: Floats) -> list[int]:
        """Which of the file's antennas is at each of these places."""
        apart_m = np.linalg.norm(positions_m[:, None] - self._positions_m, axis=2)
        nearest_m = apart_m.min(axis=1)
        if nearest_m.max() * self._wavenumber > 2.0 * np.pi * _SAME_PLACE_WAVELENGTHS:
            x_mm, y_mm = 1e3 * positions_m[nearest_m.argmax()]
            raise InputError(
                f"{self._path}: has no antenna at the rig's ({x_mm:.1f}, {y_mm:.1f}) mm. Make the "
                "array section match its positions_m."
            )
        return list(apart_m.argmin(axis=1))

    def towards(self, vectors: Floats) -> Complexes:
        """A row per antenna, and a column per direction. Beyond its polar angles, the nearest."""
        azimuths = np.degrees(np.arctan2(vectors[:, 1], vectors[:, 0])) % 360.0
        polars = np.degrees(np.arctan2(np.hypot(*vectors[:, :2].T), vectors[:, 2]))
        weights = self._by_polar(polars.clip(self._polars[0], self._polars[-1]))
        return np.asarray((self._by_azimuth(azimuths) * weights).sum(axis=2))


def far_fields(path: Path) -> FarFields:
    try:
        return _cached(path.resolve(), path.stat().st_mtime_ns)
    except OSError as error:
        raise InputError(f"{path}: mock.patterns cannot be read: {error.strerror}") from error


@lru_cache(maxsize=2)
def _cached(path: Path, _changed_ns: int) -> FarFields:
    return FarFields(path)


def _read(path: Path) -> list[np.ndarray]:
    try:
        with np.load(path) as file:
            if sum(entry.file_size for entry in file.zip.infolist()) > _MAX_BYTES:
                raise ValueError("it unpacks to over 1 GiB")
            positions, azimuths, polars, carrier, theta, phi = arrays = [file[key] for key in _KEYS]
        if not all(np.isfinite(own).all() for own in arrays) or not float(carrier) > 0.0:
            raise ValueError("a value is not finite, or the carrier is not positive")
        shape = (len(positions), len(azimuths), len(polars))
        if positions.shape[1:] != (2,) or not theta.shape == phi.shape == shape:
            raise ValueError("the fields must be (element, azimuth, polar), and positions (x, y)")
        if any(own.ndim != 1 or (np.diff(own) <= 0).any() for own in (azimuths, polars)):
            raise ValueError("the angles must rise")
        if len(azimuths) < 4 or np.ptp(azimuths) >= 360.0 or not np.median(abs(theta) + abs(phi)):
            raise ValueError("it needs a field at four or more azimuths, within one turn")
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, BadZipFile) as error:
        raise InputError(
            f"{path}: is not an .npz file of patterns with {', '.join(_KEYS)}: {error}"
        ) from error
    return arrays
