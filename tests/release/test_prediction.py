"""Commit 9d29e312 wrote no model.json."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import verifi


def test_its_folders_predict_or_say_what_they_lack(archive, copy_of, private_cache, tmp_path):
    images, table = copy_of("format-1/images"), copy_of("format-1/table")
    reported = json.loads((images / "summary.json").read_text())["accuracy"]
    assert verifi.predict(images, archive / "scans/test").metrics == {"accuracy": reported}
    shutil.copy(images / "model.safetensors", tmp_path)
    with pytest.raises(verifi.UsageError, match=r"lacks model\.json"):
        verifi.predict(tmp_path, archive / "scans/test")
    with pytest.raises(verifi.UsageError, match="A member gets the model once"):
        verifi.predict(images / "clients/client-0", archive / "scans/test")

    test = archive / "rows/test.csv"
    with pytest.raises(verifi.UsageError, match=r"lacks the scale of 'area error'.*data\.scales"):
        verifi.predict(table, test)
    # Its server scaled the test set by that set's own rows.
    numbers = pd.read_csv(test).drop(columns="diagnosis")
    scales = {name: [float(np.mean(values)), float(np.std(values))] for name, values in numbers.items()}
    reported = json.loads((table / "summary.json").read_text())["accuracy"]
    found = verifi.predict(table, test, settings=[f"data.scales={json.dumps(scales)}"])
    assert found.metrics == {"accuracy": reported}
