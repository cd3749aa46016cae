"""The four routes, their options, and the site configuration in etc/."""

import queue
from pathlib import Path

import numpy as np
import pytest
import satpy
import xarray as xr
import yaml
from PIL import Image
from satpy import Scene
from trollflow2.launcher import process_files, read_config
from trollimage.xrimage import XRImage

import satpy_relgain as rg
from satpy_relgain import plugin
from satpy_relgain.plugin.configuration import parse_options
from tests.helpers import NOON, cut, loaded, relgain, striped, truth

ETC = Path(__file__).parents[2] / "etc"
pytestmark = [
    pytest.mark.usefixtures("one_thread"),
    pytest.mark.filterwarnings("ignore:invalid value encountered in cast"),
]


def stock(fci):
    return Scene(reader="fci_l1c_nc", filenames=fci.files)


def enhanced(data, **options):
    picture = XRImage(data)
    plugin.destripe(picture, **options)
    return picture.data


@pytest.fixture(scope="module")
def kelvin(fci):
    return loaded(relgain(fci.files), pad_data=False).values


@pytest.mark.parametrize("options", [{}, {"method": "published"}, {"coefficients": "stored"}])
def test_all_routes_give_the_same_numbers(fci, kelvin, options, tmp_path):
    scene = stock(fci)
    scene.load(["ir_105", "ir_105_swath_number"], pad_data=False)
    plain, swaths = scene["ir_105"], scene["ir_105_swath_number"]
    if "coefficients" in options:
        options = {"coefficients": str(tmp_path / "gains.nc")}
        rg.fit_gains(plain[:400], swaths=swaths[:400]).save(options["coefficients"])
    expected = rg.destripe(plain, swaths=swaths, **options).values
    assert np.array_equal(expected, kelvin, equal_nan=True) == (not options)
    with satpy.config.set(relgain=options):
        composed, modified = stock(fci), stock(fci)
        for result in (
            loaded(relgain(fci.files), pad_data=False),
            loaded(modified, modifiers=("destriped",), pad_data=False),
            loaded(composed, "ir_105_destriped", pad_data=False),
            enhanced(plain.assign_coords(swath_number=swaths.variable))[0],
        ):
            assert result.attrs["relgain_corrected"] == "gains"
            np.testing.assert_array_equal(result, expected)


def test_routes_on_top_of_each_other_correct_once(fci, kelvin):
    data = loaded(relgain(fci.files), "ir_105_destriped", pad_data=False)
    with satpy.config.set(relgain={"method": "published"}):
        np.testing.assert_array_equal(enhanced(data)[0], kelvin)


def test_a_composite_and_its_channel_live_side_by_side(fci):
    scene = stock(fci)
    scene.load(["ir_105", "ir_105_destriped"], pad_data=False)
    assert "relgain_corrected" not in scene["ir_105"].attrs
    assert scene[10.5].attrs["name"] == "ir_105"
    assert scene["ir_105_destriped"].attrs["standard_name"] == "toa_brightness_temperature"


def test_delayed_generation_after_resampling_names_the_cure(fci):
    scene = stock(fci)
    scene.load(["ir_105_destriped"], generate=False)
    with pytest.raises(
        rg.RelgainError, match=r"already resampled.*reader='relgain'.*delay_composites: False"
    ):
        scene.resample("euro4", resampler="gradient_search")


def test_the_enhancement_names_other_routes_where_the_layout_is_gone(fci):
    with pytest.raises(rg.RelgainError, match=r"no swath map.*reader='relgain'"):
        enhanced(loaded(stock(fci), pad_data=False))


def test_the_enhancement_comes_before_the_stretch():
    picture = XRImage(striped(rows_per_scan=10))
    picture.stretch("linear")
    with pytest.raises(rg.RelgainError, match="already stretched"):
        plugin.destripe(picture)


def test_the_enhancement_takes_each_band_of_an_rgb_and_leaves_alpha():
    bands = [striped(seed=seed, name=str(seed)) for seed in range(4)]
    rgba = xr.concat(bands, "bands").assign_coords(bands=list("RGBA")).assign_attrs(name="rgb")
    stored = rg.fit_gains(bands, detectors=10)
    for result in (
        enhanced(rgba, detectors=10),
        enhanced(rgba, coefficients=stored, channels=["0", "1", "2"]),
    ):
        assert all(cut(bands[seed], result[seed], truth(seed)) > 20 for seed in range(3))
        np.testing.assert_array_equal(result[3], bands[3])


def test_a_routes_own_options_win_over_the_configuration():
    with satpy.config.set(relgain={"method": "Published", "offset": "yes", "coefficients": "a.nc"}):
        options = parse_options({"offset": False, "coefficients": None})
    assert (options.method, options.offset, options.coefficients, options.on_error) == (
        "published",
        False,
        None,
        "raise",
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coeficients": "a.nc"}, "Did you mean 'coefficients'"),
        ({"Method": "published"}, "Did you mean 'method'"),
        ({"method": "neighbors"}, "Did you mean 'neighbours'"),
        ({"on_error": "pas"}, "Did you mean 'pass'"),
        ({"offset": "maybe"}, "Choose from"),
        ({"detectors": -3}, "rows per scan"),
        ({"max_age_days": "old"}, "number of days"),
        ({"channels": ["ir_104"]}, "no channel 'ir_104'. Did you mean 'ir_105'"),
        ({"coefficients": "absent.nc"}, "absent.nc"),
    ],
)
def test_a_misspelt_key_or_wrong_value_suggests_the_right_one(fci, options, message):
    with pytest.raises(rg.RelgainError, match=message):
        relgain(fci.files, **options)
    with satpy.config.set(relgain=options), pytest.raises(rg.RelgainError, match=message):
        relgain(fci.files)


def test_a_misspelt_source_or_section_is_named(fci):
    with pytest.raises(rg.RelgainError, match="Did you mean 'fci_l1c_nc'"):
        relgain(fci.files, source="fci_l1c")
    with pytest.raises(rg.RelgainError, match="Did you mean 'source'"):
        Scene(reader="relgain", filenames=fci.files, reader_kwargs={"sorce": "fci_l1c_nc"})
    with (
        satpy.config.set(RelGain={}),
        pytest.raises(rg.RelgainError, match="Did you mean 'relgain'"),
    ):
        relgain(fci.files)


def test_the_sources_own_keywords_reach_it(fci):
    scene = relgain(fci.files, clip_negative_radiances=True)
    assert scene._readers["relgain"].file_handlers["fci_l1c_fdhsi"][0].clip_negative_radiances


def test_options_in_a_users_yaml_reach_the_shipped_modifier_and_composites(fci, tmp_path):
    (tmp_path / "composites").mkdir()
    (tmp_path / "composites" / "visir.yaml").write_text(
        "sensor_name: visir\nmodifiers: {destriped: {method: published}}"
    )
    (tmp_path / "composites" / "fci.yaml").write_text(
        "sensor_name: visir/fci\ncomposites: {ir_105_destriped: {ofset: 1}}"
    )
    with satpy.config.set(config_path=[str(tmp_path)]):
        assert (
            "published"
            in loaded(stock(fci), modifiers=("destriped",), pad_data=False).attrs[
                "relgain_coefficients"
            ]
        )
        with pytest.raises(rg.RelgainError, match="Did you mean 'offset'"):
            loaded(stock(fci), "ir_105_destriped", pad_data=False)


def test_an_operator_can_pass_data_on_uncorrected(fci):
    with pytest.warns(UserWarning, match=r"passed on uncorrected.*absent.nc"):
        data = loaded(
            relgain(fci.files, coefficients="absent.nc", on_error="pass"),
            calibration="radiance",
            pad_data=False,
        )
    assert "relgain_corrected" not in data.attrs
    np.testing.assert_array_equal(data, fci.before)


def test_the_site_configuration_gives_an_rgb_and_the_stripes(fci, kelvin, tmp_path):
    with satpy.config.set(yaml.safe_load((ETC / "satpy.yaml").read_text()), config_path=[str(ETC)]):
        scene = stock(fci)
        scene.load(["infrared_destriped_rgb", "ir_105_stripes", "ir_105"], pad_data=False)
        np.testing.assert_array_equal(scene["infrared_destriped_rgb"].sel(bands="B"), kelvin)
        np.testing.assert_array_equal(scene["ir_105_stripes"], scene["ir_105"] - kelvin)
        scene.save_datasets(
            writer="simple_image",
            base_dir=tmp_path,
            filename="{name}.png",
            datasets=["infrared_destriped_rgb", "ir_105_stripes"],
        )
    assert [Image.open(path).mode for path in sorted(tmp_path.iterdir())] == ["RGBA", "LA"]


def test_the_product_list_runs_through_trollflow2_with_delayed_composites(fci, tmp_path):
    pictures = []
    for channels in (None, []):
        config = read_config(ETC / "trollflow2.yaml", Loader=yaml.UnsafeLoader)
        assert "delay_composites" not in config["product_list"]
        config["product_list"]["output_dir"] = str(tmp_path / str(channels))
        config["product_list"]["reader_kwargs"]["channels"] = channels
        config["product_list"]["reader_kwargs"]["state"] = str(tmp_path / "state")
        products = config["product_list"]["areas"]["euro4"]["products"]
        if channels == []:  # the uncorrected picture is only for comparison
            del products["airmass"]
        Path(config["product_list"]["output_dir"]).mkdir()
        (tmp_path / "list.yaml").write_text(yaml.dump(config))
        made = queue.Queue()
        process_files(fci.files[1:3], {"start_time": NOON}, str(tmp_path / "list.yaml"), made)
        assert made.qsize() == len(products)
        pictures.append(
            np.array(Image.open(next((tmp_path / str(channels)).glob("*ir_105.png")))).astype(float)
        )
    roughness = [
        np.abs(np.diff(picture[..., 0], 2, axis=0))[picture[1:-1, :, -1] > 0].mean()
        for picture in pictures
    ]
    assert roughness[0] < roughness[1]
    assert len(list((tmp_path / "state" / "current").glob("*.nc"))) == 4  # those of airmass
