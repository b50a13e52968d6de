import numpy as np
import pytest
import soundfile

from support import warnings_in
from verifi.core.config import DataConfig
from verifi.core.errors import ConfigError
from verifi.data import load_splits
from verifi.data.audio import AudioDecoder
from verifi.data.splits import split
from verifi.data.survey import guess_preset, survey


def call(rate, pitch=300, seconds=0.6):
    """A rising note with overtones, which is the same sound at any rate."""
    time = np.arange(round(rate * seconds)) / rate
    phase = 2 * np.pi * pitch * (time + time**2 / 2)
    return sum(np.sin(k * phase) / k for k in range(1, 12)) * np.sin(np.pi * time / seconds) / 4


def save(path, wave, rate, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, wave, rate, **options)
    return path


def heard(path):
    with path.open("rb") as file:
        return AudioDecoder(16_000, 1).decode(file)


def test_any_rate_depth_or_channel_count_gives_the_same_features(tmp_path):
    clean = heard(save(tmp_path / "clean.wav", call(16_000), 16_000))
    assert clean.shape == (1, 32, 32)
    forms = [
        save(tmp_path / "stereo.wav", np.stack([0 * call(44_100), call(44_100)], 1), 44_100),
        save(tmp_path / "24-bit.wav", call(48_000), 48_000, subtype="PCM_24"),
        save(tmp_path / "float.wav", call(16_000), 16_000, subtype="FLOAT"),
        save(tmp_path / "extensible.wav", call(22_050), 22_050, format="WAVEX"),
        save(tmp_path / "odd-rate.wav", call(44_101), 44_101),
        save(tmp_path / "packed.flac", call(16_000), 16_000),
    ]
    for path in forms:
        assert np.abs(heard(path) - clean).mean() < 0.02, path.name
    assert np.abs(heard(save(tmp_path / "other.wav", call(16_000, 200), 16_000)) - clean).mean() > 0.3


def test_a_long_clip_is_cut_to_its_sound_and_a_short_one_padded(tmp_path):
    sound = call(16_000, seconds=1)
    clean = heard(save(tmp_path / "clean.wav", sound, 16_000))
    assert np.abs(heard(save(tmp_path / "long.wav", np.pad(sound, 48_000), 16_000)) - clean).mean() < 0.02
    for name, wave in {"click": [0.5], "silence": np.zeros(100)}.items():
        features = heard(save(tmp_path / f"{name}.wav", wave, 44_100))
        assert features.shape == (1, 32, 32) and np.isfinite(features).all()


def test_bad_sound_files_are_named_with_the_reason(tmp_path):
    for kind in ("wav", "flac"):
        whole = save(tmp_path / f"yes/whole.{kind}", call(16_000), 16_000).read_bytes()
        (tmp_path / f"yes/cut.{kind}").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "yes/text.wav").write_text("not a sound")
    save(tmp_path / "yes/none.wav", np.zeros(0), 16_000)
    save(tmp_path / "yes/nan.wav", np.full(9, np.nan), 16_000, subtype="FLOAT")
    save(tmp_path / "yes/hours.wav", np.zeros(8000), 1)
    found = survey(DataConfig(source=guess_preset(str(tmp_path)), path=str(tmp_path)))
    reasons = {each.path.rpartition("/")[2]: each.why for each in found.skipped}
    assert (found.kind, found.samples, len(reasons)) == ("audio", 2, 6)
    assert "truncated" in reasons["cut.wav"]
    assert "8,000 seconds" in reasons["hours.wav"]
    assert "finite" in reasons["nan.wav"]


def test_spoken_digits_keep_their_test_takes_and_split_by_speaker(tmp_path):
    for speaker, digits in {"ann": "0", "bo_b": "01"}.items():
        for digit in digits:
            for take in (4, 5, 10):
                save(tmp_path / f"recordings/{digit}_{speaker}_{take}.wav", call(8000), 8000)
    data = DataConfig(source=guess_preset(str(tmp_path)), path=str(tmp_path), partition="speaker")
    corpus = load_splits(data, 0)
    assert len(corpus.test) == 3
    assert [share.train.labels.tolist() for share in split(corpus, data, 0, 2)] == [[0, 0], [0, 0, 1, 1]]
    with pytest.raises(ConfigError, match="2 speakers"):
        split(corpus, data, 0, 3)


def test_speech_commands_are_narrowed_to_the_ten_commands(tmp_path):
    root = tmp_path / "SpeechCommands/speech_commands_v0.02"
    for word in ("yes", "no", "marvin", "_background_noise_"):
        for speaker in ("0a7c", "ffd2"):
            save(root / word / f"{speaker}_nohash_0.wav", call(16_000), 16_000)
    (root / "testing_list.txt").write_text("yes/ffd2_nohash_0.wav\nmarvin/ffd2_nohash_0.wav\n")
    corpus = load_splits(DataConfig(source=guess_preset(str(tmp_path)), path=str(tmp_path)), 0)
    assert corpus.schema.classes == ("no", "yes")
    assert (corpus.groups.tolist(), corpus.test.labels.tolist()) == ([0, 1, 0], [1])


def test_speech_commands_are_not_trained_on_their_validation_list(tmp_path, caplog):
    for word in ("yes", "no"):
        for speaker in ("0a7c", "b3e1", "ffd2"):
            save(tmp_path / word / f"{speaker}_nohash_0.wav", call(16_000), 16_000)
    (tmp_path / "testing_list.txt").write_text("no/ffd2_nohash_0.wav\nyes/ffd2_nohash_0.wav\n")
    (tmp_path / "validation_list.txt").write_text("no/b3e1_nohash_0.wav\nyes/b3e1_nohash_0.wav\n")
    data = DataConfig(source="speech-commands", path=str(tmp_path))
    corpus = load_splits(data, 0)
    assert (corpus.groups.tolist(), len(corpus.test), warnings_in(caplog)) == ([0, 0], 2, [])
    (tmp_path / "validation_list.txt").unlink()
    assert len(load_splits(data, 0).train) == 4
    assert "validation_list.txt' is missing" in warnings_in(caplog)[0]
