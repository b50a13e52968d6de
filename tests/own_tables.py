"""Wisconsin's breast-cancer biopsies, as three clinics with very different patients would hold them."""

import pandas as pd
from sklearn.datasets import load_breast_cancer

MALIGNANT_AND_BENIGN = {"north": (162, 18), "south": (18, 162), "west": (18, 162)}


def write_skewed_clinics(folder, seed=0):
    table = load_breast_cancer(as_frame=True).frame.sample(frac=1, random_state=seed)
    table["diagnosis"] = table.pop("target").map({0: "malignant", 1: "benign"})
    for name, counts in MALIGNANT_AND_BENIGN.items():
        own = pd.concat(
            table[table.diagnosis == each][:count]
            for each, count in zip(("malignant", "benign"), counts, strict=True)
        )
        own.to_csv(folder / f"{name}.csv", index=False)
        table = table.drop(own.index)
    return {name: folder / f"{name}.csv" for name in MALIGNANT_AND_BENIGN}
