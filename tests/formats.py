"""Write files in the formats of MODIS, VIIRS, MERSI and OLCI, for Satpy's stock readers."""

import datetime as dt

import h5py
import netCDF4
import numpy as np
import xarray as xr
from pyhdf.SD import SD, SDC

from tests.helpers import NOON


def _places(rows, columns, step=0.01):
    row, column = np.indices((rows, columns), np.float32)
    return 10 + step * column, 50 + step * row


def _odl(name, content, kind="GROUP"):
    if not isinstance(content, dict):
        return f'OBJECT = {name}\nVALUE = "{content}"\nEND_OBJECT = {name}\n'
    return (
        f"{kind} = {name}\n"
        + "".join(_odl(*item) for item in content.items())
        + f"END_{kind} = {name}\n"
    )


def write_modis(folder, radiance, start=NOON):
    """Write a 1 km granule (rows, 1354) whose bands 28 and 31 hold ``radiance``, under 16."""
    path = str(folder / f"MOD021KM.A{start:%Y%j.%H%M}.061.2025250000000.hdf")
    file = SD(path, SDC.WRITE | SDC.CREATE)
    times = {"RANGEBEGINNINGDATE": f"{start:%Y-%m-%d}", "RANGEBEGINNINGTIME": f"{start:%H:%M:%S}"}
    inventory = {"COLLECTIONDESCRIPTIONCLASS": {"SHORTNAME": "MOD021KM"}, "RANGEDATETIME": times}
    setattr(file, "CoreMetadata.0", _odl("INVENTORYMETADATA", inventory) + "END\n")

    def add(name, values, kind, **attrs):
        dataset = file.create(name, kind, values.shape)
        dataset[:] = values
        for key, value in attrs.items():
            setattr(dataset, key, value)
        dataset.endaccess()

    longitude, latitude = _places(len(radiance) // 5, 271, 0.05)
    for name, values in {
        "Longitude": longitude,
        "Latitude": latitude,
        "SensorZenith": 0 * latitude + np.abs(np.linspace(-65, 64, 271, dtype="f4")),
    }.items():
        add(name, values, SDC.FLOAT32)
    counts = np.nan_to_num(np.rint(radiance / 0.0005), nan=65535).astype(np.uint16)
    groups = {
        "250_Aggr1km_RefSB": "1,2",
        "500_Aggr1km_RefSB": "3,4",
        "1KM_RefSB": "8,9",
        "1KM_Emissive": "28,31",
    }
    for name, bands in groups.items():
        scales = {f"{kind}_scales": [0.0005] * 2 for kind in ("radiance", "reflectance")}
        offsets = {f"{kind}_offsets": [0.0] * 2 for kind in ("radiance", "reflectance")}
        described = {
            "band_names": bands,
            "valid_range": [0, 32767],
            "radiance_units": "W m-2 um-1 sr-1",
        }
        add(f"EV_{name}", np.stack([counts] * 2), SDC.UINT16, **described, **scales, **offsets)
        add(f"EV_{name}_Uncert_Indexes", np.zeros((2, *counts.shape), np.uint8), SDC.UINT8)
    file.end()
    return path


def write_viirs_l1b(folder, radiance, start=NOON):
    """Write a NASA M-band granule whose M15 holds ``radiance``, under 16, and its geolocation."""
    longitude, latitude = _places(*radiance.shape)
    counts = np.nan_to_num(np.rint(radiance / 0.00025), nan=65533).astype(np.uint16)
    packing = {
        "scale_factor": np.float32(0.00025),
        "add_offset": np.float32(0),
        "valid_min": 0,
        "valid_max": 65527,
    }
    contents = {
        "02": {
            "observation_data/M15": (counts, packing | {"units": "Watts/m^2/micrometer/steradian"})
        },
        "03": {
            "geolocation_data/longitude": (longitude, {}),
            "geolocation_data/latitude": (latitude, {}),
        },
    }
    paths = []
    for product, variables in contents.items():
        paths.append(str(folder / f"VNP{product}MOD.A{start:%Y%j.%H%M}.002.2025250000000.nc"))
        with netCDF4.Dataset(paths[-1], "w") as file:
            sizes = {"number_of_scans": len(counts) // 16, "number_of_lines": len(counts)}
            for dim, size in (sizes | {"number_of_pixels": counts.shape[1]}).items():
                file.createDimension(dim, size)
            time = f"{start:%Y-%m-%dT%H:%M:%S}.000Z"
            file.setncatts(
                {"time_coverage_start": time, "time_coverage_end": time, "orbit_number": 1}
            )
            file.setncatts({"instrument": "VIIRS", "platform": "Suomi-NPP", "DayNightFlag": "Day"})
            file.setncatts({"startDirection": "Ascending", "endDirection": "Ascending"})
            for name, (values, attrs) in variables.items():
                variable = file.createVariable(
                    name, values.dtype, ("number_of_lines", "number_of_pixels")
                )
                variable[:] = values
                variable.setncatts(attrs)
    return paths


def write_viirs_sdr(folder, kelvin, scans):
    """Write M15 as one file that aggregates granules with the given numbers of scans."""
    path = str(
        folder
        / "GMTCO-SVM15_npp_d20250901_t1200000_e1205000_b00001_c20250901130000000000_noaa_ops.h5"
    )
    longitude, latitude = _places(*kelvin.shape)
    contents = {
        "VIIRS-M15-SDR": {
            "BrightnessTemperature": np.nan_to_num(
                np.rint((kelvin - 150) / 0.003), nan=65533
            ).astype(np.uint16),
            "BrightnessTemperatureFactors": np.array([0.003, 150] * len(scans), np.float32),
        },
        "VIIRS-MOD-GEO-TC": {"Longitude": longitude, "Latitude": latitude},
    }
    with h5py.File(path, "w") as file:
        file.attrs["Platform_Short_Name"] = np.bytes_("NPP")
        for product, variables in contents.items():
            group = file.create_group(f"Data_Products/{product}")
            group.attrs["Instrument_Short_Name"] = np.bytes_("VIIRS")
            summary = group.create_dataset(f"{product}_Aggr", data=[0]).attrs
            summary["AggregateNumberGranules"] = len(scans)
            for end, time in (("Beginning", "120000.000000Z"), ("Ending", "120500.000000Z")):
                summary[f"Aggregate{end}Date"], summary[f"Aggregate{end}Time"] = (
                    np.bytes_("20250901"),
                    np.bytes_(time),
                )
                summary[f"Aggregate{end}OrbitNumber"] = 1
            for index, count in enumerate(scans):
                group.create_dataset(f"{product}_Gran_{index}", data=[0]).attrs[
                    "N_Number_Of_Scans"
                ] = count
            for name, values in variables.items():
                file[f"All_Data/{product}_All/{name}"] = values
    return path


def write_mersi(folder, radiance):
    """Write a MERSI-2 1 km granule whose band 20 holds ``radiance``, which must be under 16."""
    longitude, latitude = _places(*radiance.shape)
    paths = [
        str(folder / f"tf2025244120000.FY3D-X_MERSI_{kind}_L1B.HDF") for kind in ("1000M", "GEO1K")
    ]
    for path, variables in zip(paths, [
        {"Data/EV_1KM_Emissive": np.stack([np.rint(radiance / 0.0005).astype(np.uint16)] * 4)},
        {"Geolocation/Longitude": longitude, "Geolocation/Latitude": latitude},
    ], strict=True):  # fmt: skip
        with h5py.File(path, "w") as file:
            text = {"Satellite Name": "FY-3D", "Sensor Identification Code": "MERSI"}
            for end in ("Beginning", "Ending"):
                text |= {
                    f"Observing {end} Date": "2025-09-01",
                    f"Observing {end} Time": "12:00:00.000",
                }
            file.attrs.update({key: np.bytes_(value) for key, value in text.items()})
            for name, values in variables.items():
                file[name] = values
                if values.ndim == 3:
                    scales = {
                        "Slope": np.full(4, 0.0005, np.float32),
                        "Intercept": np.zeros(4, np.float32),
                    }
                    file[name].attrs.update(
                        scales | {"FillValue": 65535, "valid_range": [0, 40000]}
                    )
    return paths


def write_olci(folder, radiance, detectors, start=NOON, kind="EFR", centres=None):
    """Write a product of 21 bands (bands, y, x), with each pixel's detector index."""
    times = "_".join(f"{start + dt.timedelta(minutes=n):%Y%m%dT%H%M%S}" for n in (0, 3, 60))
    product = folder / f"S3A_OL_1_{kind}____{times}_0179_001_001_0001_MAR_O_NR_002.SEN3"
    product.mkdir()
    grid = ("rows", "columns")
    longitude, latitude = _places(*detectors.shape)
    files = {
        "geo_coordinates": {
            "longitude": (grid, longitude, {"standard_name": "longitude"}),
            "latitude": (grid, latitude, {"standard_name": "latitude"}),
        },
        "instrument_data": {
            "detector_index": (grid, detectors.astype(np.int16), {"_FillValue": np.int16(-1)}),
            "solar_flux": (("bands", "detectors"), np.full((21, 3700), 1500, np.float32)),
        },
    }
    if centres is not None:
        files["instrument_data"]["lambda0"] = ("bands", "detectors"), centres.astype(np.float32)
    for band, values in enumerate(radiance, 1):
        name = f"Oa{band:02d}_radiance"
        files[name] = {name: (grid, values.astype(np.float32), {"units": "mW.m-2.sr-1.nm-1"})}
    for name, variables in files.items():
        xr.Dataset(variables).to_netcdf(product / f"{name}.nc", engine="netcdf4")
    return sorted(map(str, product.iterdir()))


def write_abi(folder, radiance, channel=8, start=NOON, flags=None):
    """Write a 2 km sector of an infrared channel, whose ``radiance`` must be under 160."""
    times = "_".join(
        f"{mark}{start + dt.timedelta(minutes=n):%Y%j%H%M%S}0" for n, mark in enumerate("sec")
    )
    path = str(folder / f"OR_ABI-L1b-RadM1-M6C{channel:02d}_G17_{times}.nc")
    wavenumber = 1e4 / {8: 6.185, 9: 6.95, 13: 10.35}[channel]
    projection = {
        "semi_major_axis": 6378137.0,
        "semi_minor_axis": 6356752.31414,
        "perspective_point_height": 35786023.0,
        "longitude_of_projection_origin": -137.0,
        "latitude_of_projection_origin": 0.0,
        "sweep_angle_axis": "x",
    }
    packing = {
        "scale_factor": np.float32(0.005),
        "add_offset": np.float32(0),
        "_FillValue": np.int16(32767),
    }
    counts = np.nan_to_num(np.rint(radiance / 0.005), nan=32767).astype(np.int16)
    variables = {
        "Rad": (("y", "x"), counts, packing | {"units": "mW m-2 sr-1 (cm-1)-1"}),
        "y": (
            "y",
            np.arange(len(counts), dtype=np.int16),
            {"scale_factor": -5.6e-5, "add_offset": 0.05},
        ),
        "x": (
            "x",
            np.arange(counts.shape[1], dtype=np.int16),
            {"scale_factor": 5.6e-5, "add_offset": -0.02},
        ),
        "goes_imager_projection": ((), 0, projection),
        "planck_fk1": 1.191043e-5 * wavenumber**3,
        "planck_fk2": 1.4387769 * wavenumber,
        "planck_bc1": 0.0,
        "planck_bc2": 1.0,
        "nominal_satellite_subpoint_lat": 0.0,
        "nominal_satellite_subpoint_lon": -137.2,
        "nominal_satellite_height": 35786.02,
        "yaw_flip_flag": 0,
    }
    if flags is not None:
        variables["DQF"] = ("y", "x"), flags.astype(np.int8), {"_FillValue": np.int8(-1)}
    time = f"{start:%Y-%m-%dT%H:%M:%S}.0Z"
    xr.Dataset(variables, attrs={"time_coverage_start": time, "time_coverage_end": time}).to_netcdf(
        path
    )
    return path
