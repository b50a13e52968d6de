"""The released commit wrote no model.json."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from own_images import write_images
from own_tables import write_skewed_clinics

import verifi
from support import PATIENCE


@pytest.fixture(scope="module")
def runs(released_python, tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    write_images(root, ["train", "test"], each=100)
    for folder in ("scans", "rows"):
        (root / folder).mkdir()
    for part, table in zip(("train", "test"), write_skewed_clinics(root).values(), strict=False):
        (root / f"{part}-data").rename(root / "scans" / part)
        table.rename(root / "rows" / f"{part}.csv")
    small = {"federation.rounds": 2, "model.name": "mlp", "model.width": 16, "data.image_size": 8}
    lines = [f"import os; os.environ['VERIFI_CACHE'] = {str(root / 'cache')!r}"] + [
        f"verifi.simulate({preset!r}, {str(root / preset)!r}, workers=1, "
        f"settings={small | {'data.path': str(root / data)}})"
        for preset, data in (("images", "scans"), ("table", "rows"))
    ]
    assert released_python("; ".join(lines), reports=False).wait(PATIENCE) == 0
    return root


def test_its_folders_predict_or_say_what_they_lack(runs, tmp_path):
    reported = json.loads((runs / "images/summary.json").read_text())["accuracy"]
    assert verifi.predict(runs / "images", runs / "scans/test").metrics == {"accuracy": reported}
    shutil.copy(runs / "images/model.safetensors", tmp_path)
    with pytest.raises(verifi.UsageError, match=r"lacks model\.json"):
        verifi.predict(tmp_path, runs / "scans/test")
    with pytest.raises(verifi.UsageError, match="A member gets the model once"):
        verifi.predict(runs / "images/clients/client-0", runs / "scans/test")

    test = runs / "rows/test.csv"
    with pytest.raises(verifi.UsageError, match=r"lacks the scale of 'area error'.*data\.scales"):
        verifi.predict(runs / "table", test)
    # Its server scaled the test set by that set's own rows.
    numbers = pd.read_csv(test).drop(columns="diagnosis")
    scales = {name: [float(np.mean(values)), float(np.std(values))] for name, values in numbers.items()}
    reported = json.loads((runs / "table/summary.json").read_text())["accuracy"]
    found = verifi.predict(runs / "table", test, settings=[f"data.scales={json.dumps(scales)}"])
    assert found.metrics == {"accuracy": reported}
