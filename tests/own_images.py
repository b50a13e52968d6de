"""Members with folders of images of their own, and a search for what is left of one."""

import numpy as np
from PIL import Image
from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian, SecondaryCaptureImageStorage
from sklearn.datasets import load_digits

SETTINGS = {
    "data.image_size": 8,
    "model.name": "mlp",
    "model.width": 64,
    "federation.clients": 3,
    "federation.per_round": 3,
    "federation.rounds": 12,
    "unlearning.enabled_at": 2,
    "unlearning.slices": 3,
    "unlearning.checking_rounds": 2,
    "unlearning.tolerated_drop": 1,
}


def write_images(folder, names, each=120):
    """NAME-data/DIGIT/*.png, from scikit-learn's digits."""
    digits = load_digits()
    for index in range(each * len(names)):
        path = folder / f"{names[index // each]}-data" / str(digits.target[index]) / f"patient-{index:04}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((15 * digits.images[index]).astype(np.uint8)).save(path)


def bytes_of(file):
    """Its name, its content, and its pixels in the forms that a cache or a mark would have."""
    pixels = np.array(Image.open(file))
    scaled = (pixels.astype(np.float32) / 255, pixels.astype(np.float32) / 127.5 - 1)
    return [file.stem.encode(), file.read_bytes(), pixels.tobytes(), *(each.tobytes() for each in scaled)]


def files_holding(traces, *folders):
    def holds(path):
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return False
        return any(each in content for each in traces)

    return [path for folder in folders for path in folder.rglob("*") if path.is_file() and holds(path)]


PATIENT = "Zyxw^Qv"


def write_dicom(path, pixels, syntax=ExplicitVRLittleEndian, **fields):
    scan = Dataset()
    scan.SOPClassUID, scan.PatientName, scan.PatientID = SecondaryCaptureImageStorage, PATIENT, PATIENT
    scan.set_pixel_data(pixels, "MONOCHROME2", 12)
    scan.file_meta.TransferSyntaxUID = syntax
    scan.update(fields)
    path.parent.mkdir(parents=True, exist_ok=True)
    scan.save_as(path, enforce_file_format=True)
    return path
