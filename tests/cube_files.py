"""A pushbroom's cube with a known smile, in each format that users have it in."""

from functools import cache

import netCDF4
import numpy as np
import rasterio
import xarray as xr

from satpy_relgain.simulate.spectra import landscape, observed

BANDS, LINES, COLUMNS = 40, 64, 50
STEP = 7.0
NM = 420 + STEP * np.arange(BANDS)
SMILE_NM = 2.0
FILL = -9999
_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}
_TYPES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13}


@cache
def spectra(smile_nm=SMILE_NM):
    parabola = np.linspace(-1, 1, COLUMNS) ** 2
    shifts = smile_nm / STEP * (parabola - parabola.mean())
    seen = observed(landscape(BANDS, (LINES, COLUMNS), noise=0), np.arange(COLUMNS), shifts)
    return seen + np.random.default_rng(0).normal(0, 0.0003, seen.shape)


def write_envi(path, stored, dtype="<f4", interleave="bsq", end="\n", header=None, **fields):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"12345" + stored.transpose(_AXES[interleave]).astype(dtype).tobytes())
    fields = {
        "description": "{Flight 7,\n line 2}",
        "samples": stored.shape[2],
        "lines": stored.shape[1],
        "bands": len(stored),
        "header_offset": 5,
        "data_type": _TYPES[dtype[1:]],
        "interleave": interleave,
        "byte_order": int(dtype[0] == ">"),
        "wavelength_units": "Micrometers",
        "wavelength": "{" + ",\n".join(map(str, NM / 1000)) + "}",
    } | fields
    text = "".join(f"{key.replace('_', ' ')} = {value}\n" for key, value in fields.items())
    header = header or path.with_suffix(".hdr")
    header.write_bytes(f"ENVI\n{text}".replace("\n", end).encode())
    return path


def read_envi(path, dtype="<f4", interleave="bsq"):
    axes = _AXES[interleave]
    shape = np.take([BANDS, LINES, COLUMNS], axes)
    return np.fromfile(path, dtype, offset=5).reshape(shape).transpose(np.argsort(axes))


def write_geotiff(path, values, **profile):
    shape = {"count": BANDS, "height": LINES, "width": COLUMNS}
    form = {"dtype": "uint16", "nodata": 0, "compress": "deflate", "predictor": 2} | profile
    with rasterio.open(path, "w", "GTiff", **shape, **form) as file:
        file.write(np.nan_to_num(np.rint(values / 1e-4)).astype("u2"))
        file.scales = [1e-4] * BANDS
        for band, nm in enumerate(NM, 1):
            file.update_tags(band, wavelength=nm, wavelength_units="nm")
    return path


def write_emit(folder, values):
    path = folder / "EMIT_L1B_RAD_001_20250901T120000_2524408_003.nc"
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"downtrack": LINES, "crosstrack": COLUMNS, "bands": BANDS}.items():
            file.createDimension(name, size)
        file.setncatts({"platform": "ISS", "time_coverage_start": "2025-09-01T12:00:00+0000"})
        file.time_coverage_end = "2025-09-01T12:00:12+0000"
        cube = file.createVariable("radiance", "f4", tuple(file.dimensions), fill_value=FILL)
        cube[:] = np.ma.masked_invalid(values.transpose(1, 2, 0))
        for name, own in {"wavelengths": NM, "fwhm": 8.5 + 0 * NM}.items():
            variable = file.createVariable(f"sensor_band_parameters/{name}", "f4", ("bands",))
            variable[:], variable.units = own, "nm"
        for name, own in zip(("lat", "lon"), 0.001 * np.indices((LINES, COLUMNS)), strict=True):
            file.createVariable(f"location/{name}", "f8", ("downtrack", "crosstrack"))[:] = own
    return path


def write_netcdf(path, values, file_format="NETCDF4"):
    dims = "time", "spectral_channel", "scanline", "ground_pixel"
    dataset = xr.Dataset({"L": (dims, values[None]), "wavelength": (dims[1], NM, {"units": "nm"})})
    packed = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 1.0, "_FillValue": FILL}
    dataset.transpose(*dims[::-1]).to_netcdf(path, format=file_format, encoding={"L": packed})
    return path
