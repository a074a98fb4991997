"""``model=scattering``: Bruna and Mallat's wavelet features, as Tramèr and Boneh use them.

Two scales and eight angles give 81 channels for each of an image's, at a quarter of its size.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from decentral_torch.training.backbones.fixed import FixedFeatures, as_read
from decentral_torch.training.declarations import Model, Recipe

ANGLES = 8
_STRIDE = 4
_GROUPS = 27
_MOST_SIDE = 128


@Model(
    recipe=Recipe(lr=0.002, batch_size=64),
    private_recipe=Recipe(2.0, batch_size="full", sample_rate=0.2, momentum=0.9),
    has_fixed_features=True,
    is_shallow=True,
)
def scattering(
    shape: Sequence[int], outputs: int, pixels: dict[str, list[float]] | None = None
) -> nn.Module:
    if len(shape) != 3 or not 8 <= min(shape[1:]) <= max(shape[1:]) <= _MOST_SIDE:
        raise ValueError(
            f"model=scattering needs images of 8 to {_MOST_SIDE} pixels a side, and these rows "
            f"are {list(shape)}"
        )
    width = 81 * shape[0] * math.prod(math.ceil(side / _STRIDE) for side in shape[1:])
    return FixedFeatures(_Normalised(shape[1:], pixels), width, outputs)


class _Normalised(nn.Module):
    """Each image by itself, so that no statistic of the rows is needed."""

    def __init__(self, size: Sequence[int], pixels: dict[str, list[float]] | None) -> None:
        super().__init__()
        self.transform = Scattering(size)
        self._pixels = pixels

    def forward(self, x: Tensor) -> Tensor:
        return F.group_norm(self.transform(as_read(x, self._pixels)), _GROUPS).flatten(1)


class Scattering(nn.Module):
    """A mean of the image, of its wavelets' moduli, and of the coarse ones' moduli of the fine."""

    low: Tensor
    fine: Tensor
    coarse: Tensor

    def __init__(self, size: Sequence[int]) -> None:
        super().__init__()
        self._padded = padded = [(math.ceil(side / _STRIDE) + 2) * _STRIDE for side in size]
        angles = [math.pi * each / ANGLES for each in range(ANGLES)]
        self.register_buffer("low", torch.fft.fft2(gabor(padded, 1.6, 0, 0, 1)).real.float())
        for name, scale in (("fine", 1), ("coarse", 2)):
            filters = torch.stack([morlet(padded, scale, angle) for angle in angles])
            self.register_buffer(name, torch.fft.fft2(filters).real.float())

    def forward(self, x: Tensor) -> Tensor:
        more = [new - old for new, old in zip(self._padded, x.shape[2:], strict=True)]
        ends = [end for each in reversed(more) for end in (each // 2, each - each // 2)]
        image = torch.fft.fft2(F.pad(x, ends, "reflect"))[:, :, None]
        fine = torch.fft.fft2(torch.fft.ifft2(image * self.fine).abs())
        coarse = self._coarse_moduli(image)
        both = self._coarse_moduli(fine[:, :, :, None]).flatten(2, 3)
        half_low = _cropped(self.low)
        means = [_folded(each * self.low, _STRIDE) for each in (image, fine)]
        means += [_folded(each * half_low, 2) for each in (coarse, both)]
        return torch.fft.ifft2(torch.cat(means, 2)).real[..., 1:-1, 1:-1].flatten(1, 2)  # type: ignore[no-any-return]

    def _coarse_moduli(self, spectra: Tensor) -> Tensor:
        """At half the size, where nothing of them is lost."""
        return torch.fft.fft2(torch.fft.ifft2(_folded(spectra * self.coarse, 2)).abs())  # type: ignore[no-any-return]


def gabor(
    size: Sequence[int], width: float, angle: float, frequency: float, slant: float
) -> Tensor:
    """A wave under a Gaussian, centred on the first pixel of a grid that wraps around."""
    places = [torch.arange(-2 * side, 2 * side, dtype=torch.float64) for side in size]
    rows, columns = torch.meshgrid(places, indexing="ij")
    along = rows * math.cos(angle) + columns * math.sin(angle)
    across = columns * math.cos(angle) - rows * math.sin(angle)
    wave = torch.exp(-(along**2 + (slant * across) ** 2) / (2 * width**2) + 1j * frequency * along)
    return wave.view(4, size[0], 4, size[1]).sum((0, 2)) * slant / (2 * math.pi * width**2)


def morlet(size: Sequence[int], scale: int, angle: float) -> Tensor:
    """Less as much of its envelope as gives it a mean of zero."""
    wave, envelope = (
        gabor(size, 0.8 * scale, angle, frequency, 4 / ANGLES)
        for frequency in (0.75 * math.pi / scale, 0)
    )
    return wave - wave.sum() / envelope.sum() * envelope


def _folded(spectra: Tensor, stride: int) -> Tensor:
    """The spectra of every so many pixels."""
    rows = sum(spectra.chunk(stride, -2)[1:], spectra.chunk(stride, -2)[0])
    return sum(rows.chunk(stride, -1)[1:], rows.chunk(stride, -1)[0]) / stride**2


def _cropped(spectrum: Tensor) -> Tensor:
    """A smooth filter's, for an image of half the size."""
    rows, columns = (
        torch.fft.fftfreq(side // 2, 2 / side).round().long() for side in spectrum.shape
    )
    return spectrum[rows][:, columns]
