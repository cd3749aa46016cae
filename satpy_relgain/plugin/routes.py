"""The routes for stock readers: the ``destriped`` modifier, the compositor and the enhancement."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from satpy.composites.core import CompositeBase
from satpy.dataset import DataQuery
from satpy.modifiers.base import ModifierBase

from satpy_relgain.errors import RelgainError, check_choice
from satpy_relgain.options import Options
from satpy_relgain.plugin.configuration import parse_options, split_options
from satpy_relgain.sensors import swath_channel

_BESIDE = "swath_number", "pixel_quality"

_OTHER_ROUTES = (
    "Use reader='relgain', the 'destriped' modifier or the compositor, which correct each channel."
)


class DestripeModifier(ModifierBase):
    """Destripe the channel that the modifier is applied to.

    Its YAML entry takes any of the options.
    """

    def __init__(self, name: str, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        _ask_for_swaths(self.attrs, name, kwargs.get("resolution"))

    def __call__(
        self,
        datasets: Sequence[xr.DataArray],
        optional_datasets: Sequence[xr.DataArray] | None = None,
        **info: Any,
    ) -> xr.DataArray:
        """Correct the channel.

        Args:
            datasets: The channel (y, x), as the only item.
            optional_datasets: Its swath numbers (y, x), if the reader has them.
            **info: Satpy's further keywords, which are ignored.

        Returns:
            The lazy corrected channel, in its own units, with this modifier among its modifiers.
        """
        result = _correct(datasets[0], optional_datasets, split_options(self.attrs)[0])
        self.apply_modifier_info(datasets[0], result)
        return result


class DestripeCompositor(CompositeBase):
    """Destripe the one prerequisite.

    Its YAML entry takes any of the options, and ``output: stripes``.
    """

    def __init__(self, name: str, prerequisites: list[Any] | None = None, **kwargs: Any) -> None:
        super().__init__(name, prerequisites, **kwargs)
        for wanted in self.attrs["prerequisites"][:1]:
            query = wanted.to_dict() if isinstance(wanted, DataQuery) else {"name": wanted}
            channel = query.get("name", query.get("wavelength"))
            _ask_for_swaths(self.attrs, channel, query.get("resolution"))

    def __call__(
        self,
        datasets: Sequence[xr.DataArray],
        optional_datasets: Sequence[xr.DataArray] | None = None,
        **info: Any,
    ) -> xr.DataArray:
        """Give the corrected channel, or what the correction removes from it.

        Args:
            datasets: The channel (y, x), as the only item.
            optional_datasets: Its swath numbers (y, x), if the reader has them.
            **info: Satpy's attributes for the result.

        Returns:
            The lazy image (y, x), in the channel's units.
        """
        # Options are checked here and not on construction, where an error would take down every
        # other composite.
        given, metadata = split_options(self.attrs, "output")
        output = check_choice("output", given.pop("output", "corrected"), ("corrected", "stripes"))
        if len(datasets) != 1:
            raise RelgainError(
                f"{self.attrs['name']} has {len(datasets)} prerequisites, but the compositor "
                "corrects one. Use it inline, once for each band of an RGB."
            )
        result = _correct(datasets[0], optional_datasets, given)
        if output == "stripes":
            result = result.copy(deep=False, data=datasets[0].data - result.data)
            result.attrs = {**result.attrs, "standard_name": "relgain_stripes"}
        result.attrs = {
            **info,
            **result.attrs,
            **{key: value for key, value in metadata.items() if value is not None},
        }
        result.attrs["resolution"] = datasets[0].attrs.get("resolution")
        return result


def _ask_for_swaths(attrs: dict[str, Any], channel: Any, resolution: Any) -> None:
    """Add a channel's swath numbers and quality flags to the optional prerequisites."""
    name = swath_channel(channel)
    if name is not None:
        queries = [
            DataQuery(name=f"{name}_{suffix}", resolution=resolution or "*", modifiers=())
            for suffix in _BESIDE
        ]
        attrs["optional_prerequisites"] = [*attrs["optional_prerequisites"], *queries]


def _correct(
    image: xr.DataArray, optional: Sequence[xr.DataArray] | None, given: dict[str, Any]
) -> xr.DataArray:
    from satpy_relgain.plugin.correct import correct, with_own_flags
    from satpy_relgain.plugin.fci import stock

    by_name = {dataset.attrs.get("name"): dataset for dataset in optional or ()}
    swaths, flags = (by_name.get(f"{image.attrs.get('name')}_{suffix}") for suffix in _BESIDE)
    if swaths is not None and swaths.attrs.get("reader") == "fci_l1c_nc":
        swaths = stock.block_by_block(swaths, stock.swath_numbers)
    return correct(with_own_flags(image, lambda: flags), parse_options(given), swaths)


def destripe(img: Any, wavelengths: Sequence[float | None] | None = None, **given: Any) -> None:
    """Destripe each band of a trollimage ``XRImage``.

    Like every enhancement, it replaces ``img.data``.

    Args:
        img: The image, not yet stretched.
        wavelengths: For an RGB, the wavelength in µm of each band that is in kelvin, and None for
            the others.
        **given: Any of the options. For an RGB with stored gains, ``channels`` names the channel of
            each band.
    """
    from satpy_relgain.plugin.correct import guarded

    options = parse_options(given)
    names = options.channels if given.get("channels") else None
    img.data = guarded(
        lambda: _destripe_bands(img.data, options, names, wavelengths), img.data, options
    )


def _destripe_bands(
    data: xr.DataArray,
    options: Options,
    names: Sequence[str] | None,
    wavelengths: Sequence[float | None] | None,
) -> xr.DataArray:
    from satpy_relgain.pipeline.marks import MARK
    from satpy_relgain.plugin.correct import colours, correct, each_colour, own_name

    if MARK in data.attrs:
        return data
    if data.attrs.get("enhancement_history") or "P" in data["bands"].values:
        raise RelgainError(
            "The image is already stretched or paletted. Put the destripe operation first."
        )
    count = len(colours(data))
    for key, values in (("channels", names), ("wavelengths", wavelengths)):
        one_each = isinstance(values, list | tuple) and len(values) == count
        if values is not None and not one_each:
            raise RelgainError(
                f"{key}={values!r} does not fit an image of {count} bands. List one for each."
            )
    if count > 1 and options.coefficients is not None and names is None:
        raise RelgainError(
            f"Stored gains need 'channels' to name the channel of each band. {_OTHER_ROUTES}"
        )

    def corrected(place: int, band: xr.DataArray) -> xr.DataArray:
        described: dict[str, Any] = {"name": names[place]} if names else {}
        if wavelengths and wavelengths[place]:
            described |= {"units": "K", "wavelength": wavelengths[place]}
        return correct(own_name(band, data, place, options).assign_attrs(described), options)

    return each_colour(data, corrected)
