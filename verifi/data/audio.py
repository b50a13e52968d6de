"""Reads audio files into 32 x 32 MFCCs: users' own, Speech Commands and the Free Spoken Digit Dataset."""

import logging
import re
from dataclasses import dataclass
from functools import cached_property
from io import BufferedReader
from pathlib import Path
from typing import Any, Self

import numpy as np
import soundfile
import torch
from numpy.typing import NDArray
from torch import nn

from ..core.config import DataConfig
from .cache import Decoder, UnreadableError
from .file_set import FileSet, Search
from .file_types import AUDIO_SUFFIXES, lines_of
from .folders import Entry, Listing, children, class_folders, is_folder
from .repeatability import repeatable
from .samples import Skipped

log = logging.getLogger("verifi.data")

MAX_SECONDS = 1800
MAX_SAMPLE_RATE = 384_000
MAX_VALUES = 200_000_000

_SIDE = 32
_BLOCK_VALUES = 2**20

COMMANDS = ("yes", "no", "up", "down", "left", "right", "on", "off", "stop", "go")

_RECORDING = re.compile(r"([0-9])_(.+)_([0-9]+)")
_TEST_TAKES = 5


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
    def _mfcc(self) -> nn.Module:
        from torchaudio.transforms import MFCC

        hop = round(self.seconds * self.rate) // (_SIDE - 1)
        frames = {"n_fft": 2 * hop, "hop_length": hop, "n_mels": 40}
        transform: nn.Module = MFCC(self.rate, _SIDE, melkwargs=frames)
        return transform


def _mono(file: BufferedReader) -> tuple[NDArray[np.float32], int]:
    # `torchaudio.load` would need FFmpeg.
    try:
        with soundfile.SoundFile(file) as audio:
            _check_header(audio)
            wave, filled, rate = np.empty(audio.frames, np.float32), 0, audio.samplerate
            while len(block := audio.read(_BLOCK_VALUES // audio.channels, "float32", always_2d=True)):
                wave[filled : filled + len(block)] = block.mean(1)
                filled += len(block)
    except (soundfile.SoundFileError, ValueError) as error:
        why = getattr(error, "error_string", error)
        raise UnreadableError(f"it is damaged, or not audio of a known format: {why}") from error
    # An MP3's length is only an estimate.
    if filled < 0.9 * len(wave):
        raise UnreadableError("it is truncated")
    if not filled:
        raise UnreadableError("it holds no audio")
    if not np.isfinite(wave[:filled]).all():
        raise UnreadableError("some of its samples are not finite numbers")
    return wave[:filled], rate


def _check_header(audio: soundfile.SoundFile) -> None:
    if (rate := audio.samplerate) > MAX_SAMPLE_RATE:
        raise UnreadableError(f"its sample rate is {rate:,} Hz, and the limit is {MAX_SAMPLE_RATE:,}")
    if (seconds := audio.frames / rate) > MAX_SECONDS:
        raise UnreadableError(f"it claims to last {seconds:,.0f} seconds, and the limit is {MAX_SECONDS:,}")
    if (values := audio.frames * audio.channels) > MAX_VALUES:
        raise UnreadableError(f"it has {values:,} samples, and the limit is {MAX_VALUES:,}")
    # libsndfile reads a truncated WAV or AIFF without complaint, but notes it in its log.
    # A recorder that streams puts a huge number in place of the length.
    note = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", audio.extra_info)
    if note and int(note[2]) + 1 < int(note[1]) < 0x7F000000:
        raise UnreadableError("it is truncated")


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


def _speech_commands(search: Search) -> Listing | None:
    """WORD/SPEAKER_nohash_N.wav, of which those in neither of two lists are for training."""
    version = "speech_commands_v0.02"
    places = (search.root, search.root / version, search.root / "SpeechCommands" / version)
    if not (root := next((place for place in places if (place / "testing_list.txt").is_file()), None)):
        return None
    tests, validation = set(map(str.strip, lines_of(root / "testing_list.txt"))), set()
    if (validation_list := root / "validation_list.txt").is_file():
        validation = set(map(str.strip, lines_of(validation_list)))
    else:
        log.warning("%r is missing, so any validation clips are trained on.", str(validation_list))
    listing = Listing()
    for entry in class_folders(root, search.suffixes, only=search.classes or COMMANDS).train:
        name = Path(entry.path).name
        clip = entry._replace(speaker=name.partition("_nohash_")[0])
        if f"{entry.label}/{name}" in tests:
            listing.test.append(clip)
        elif f"{entry.label}/{name}" not in validation:
            listing.train.append(clip)
    return listing


def _fetch_speech_commands(folder: str) -> None:
    from torchaudio.datasets import SPEECHCOMMANDS

    SPEECHCOMMANDS(folder, download=True)


def _spoken_digits(search: Search) -> Listing | None:
    """recordings/DIGIT_SPEAKER_TAKE.wav, of which the first five takes are the test set."""
    folder = search.root / "recordings"
    listing = Listing()
    for path in children(folder if is_folder(folder) else search.root):
        if path.suffix.lower() in search.suffixes and (name := _RECORDING.fullmatch(path.stem)):
            part = listing.test if int(name[3]) < _TEST_TAKES else listing.train
            part.append(Entry(str(path), name[1], name[2]))
        else:
            listing.skipped.append(Skipped(str(path), "it is not named DIGIT_SPEAKER_TAKE.wav"))
    return listing if listing.train or listing.test else None


AUDIO = FileSet(AudioDecoder, "Put audio files in a folder for each class, such as DATA/yes/1.wav.").source
SPEECH_COMMANDS = FileSet(
    AudioDecoder,
    "Unpack http://download.tensorflow.org/data/speech_commands_v0.02.tar.gz into a folder.",
    _speech_commands,
    _fetch_speech_commands,
).source
SPOKEN_DIGITS = FileSet(
    AudioDecoder,
    "Clone https://github.com/Jakobovski/free-spoken-digit-dataset, which holds recordings/.",
    _spoken_digits,
).source
