"""Reads audio files into 32 x 32 MFCCs."""

import re
from dataclasses import dataclass
from functools import cached_property
from io import BufferedReader
from typing import Any, Self

import numpy as np
import soundfile
import torch
from numpy.typing import NDArray

from ..core.config import DataConfig
from ..core.seeds import repeatable
from .cache import Decoder, UnreadableError, check_within
from .folders import AUDIO_SUFFIXES

MAX_SECONDS = 1800
MAX_SAMPLE_RATE = 384_000
MAX_VALUES = 200_000_000

_SIDE = 32
_BLOCK_VALUES = 2**20


@dataclass(frozen=True)
class AudioDecoder(Decoder):
    """Decodes an audio file into the MFCCs of a clip of `seconds`, at the sample rate `rate`."""

    kind = "audio"
    suffixes = AUDIO_SUFFIXES
    dtype = "float32"
    shape = (1, _SIDE, _SIDE)
    value_range = (-4, 4)

    rate: int
    seconds: float

    @classmethod
    def of(cls, data: DataConfig) -> Self:
        return cls(data.sample_rate, data.seconds)

    def decode(self, file: BufferedReader) -> NDArray[Any]:
        wave, rate = _mono(file)
        clip = _fitted(wave, max(1, round(self.seconds * rate)))
        length = round(self.seconds * self.rate)
        if len(clip) != length:
            # Resampling a short clip in the frequency domain costs the same for any pair of sample rates.
            clip = np.fft.irfft(np.fft.rfft(clip), length)
        clip = clip / (np.abs(clip).max() or 1)
        with repeatable(0):
            bands = self._mfcc(torch.from_numpy(clip).float())[:, :_SIDE].numpy()
        # Each coefficient is standardised within its clip, so no statistic of other clips is needed.
        bands = (bands - bands.mean(1, keepdims=True)) / (bands.std(1, keepdims=True) + 1)
        return np.asarray(bands.clip(*self.value_range)[None])

    @cached_property
    def _mfcc(self) -> Any:
        from torchaudio.transforms import MFCC

        hop = round(self.seconds * self.rate) // (_SIDE - 1)
        return MFCC(self.rate, _SIDE, melkwargs={"n_fft": 2 * hop, "hop_length": hop, "n_mels": 40})


def _mono(file: BufferedReader) -> tuple[NDArray[np.float32], int]:
    # `torchaudio.load` would need FFmpeg.
    try:
        with soundfile.SoundFile(file) as audio:
            check_within(audio.samplerate, MAX_SAMPLE_RATE, "samples a second")
            check_within(audio.frames / audio.samplerate, MAX_SECONDS, "seconds")
            check_within(audio.frames * audio.channels, MAX_VALUES, "samples")
            # libsndfile reads a truncated WAV or AIFF without complaint, but notes it in its log.
            note = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", audio.extra_info)
            wave, filled, rate = np.empty(audio.frames, np.float32), 0, audio.samplerate
            while len(block := audio.read(_BLOCK_VALUES // audio.channels, "float32", always_2d=True)):
                wave[filled : filled + len(block)] = block.mean(1)
                filled += len(block)
    except (soundfile.SoundFileError, ValueError) as error:
        why = getattr(error, "error_string", error)
        raise UnreadableError(f"it is damaged, or not audio of a known format: {why}") from error
    # An MP3's length is only an estimate. A recorder that streams puts a huge number in place of a length.
    if filled < 0.9 * len(wave) or (note and int(note[2]) + 1 < int(note[1]) < 0x7F000000):
        raise UnreadableError("it is truncated")
    if not filled:
        raise UnreadableError("it holds no audio")
    if not np.isfinite(wave[:filled]).all():
        raise UnreadableError("some of its samples are not finite numbers")
    return wave[:filled], rate


def _fitted(wave: NDArray[np.float32], length: int) -> NDArray[np.float64]:
    """A short clip amid silence, or the loudest stretch of a long one."""
    spare = length - len(wave)
    if spare >= 0:
        return np.pad(wave.astype(np.float64), (spare // 2, spare - spare // 2))
    step = max(1, length // 100)
    slices = wave[: len(wave) // step * step].reshape(-1, step)
    energy = np.convolve(np.einsum("ij,ij->i", slices, slices), np.ones(length // step), "valid")
    start = min(int(energy.argmax()) * step, -spare)
    return wave[start : start + length].astype(np.float64)
