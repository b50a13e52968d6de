"""Damages files, and has a parser read them. VERIFI_FUZZ_SECONDS=180 searches that long in each."""

import base64
import json
import os
import random
import time

from verifi import VerifiError

CASES = 300
SECONDS = float(os.environ.get("VERIFI_FUZZ_SECONDS", "0"))

FRAGMENTS = [
    *(bytes([each]) for each in b"\0\t\n\r \"'#%&*,-.0:;<>?@[\\]`{|}~\x80\xff"),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"\xed\xa0\x80", b"\\ud800", "²٣İ\u2028".encode(), b"\xff" * 4),
    *(b"1e999", b"-1", b"9" * 5000, b"nan", b".inf", b"null", b"[" * 2000, b"2001-13-45", b"0x_", b"1:2:3"),
    *(b"&a [*a]", b"<<: ", b"!!binary ", b"!!int ", b"!!python/name:os.system ", b"? ", b"---\n", b"sep=\n"),
]
VALUES = [None, True, -1, 0, 2**64, 10**400, 1e308, 0.5, "", "x" * 5000, "\ud800", "\0", "../x", [], [[]], {}]
VALUES += [1, 2, 2**31 - 1, 5e-324, 1e-300, 0.15, "0" * 64]


def with_other_bytes(content, chance):
    for _ in range(chance.choice((1, 1, 2, 5))):
        start = chance.randrange(len(content) + 1)
        end = start + chance.choice((0, 1, 1, 4, 30, len(content)))
        other = chance.randrange(len(content) + 1)
        filling = chance.choice(
            (b"", chance.randbytes(1), content[other : other + 20], chance.choice(FRAGMENTS))
        )
        content = content[:start] + filling + content[end:]
    return content


def with_other_value(value, chance):
    """Still JSON, so that the damage gets past the first parser. Signed payloads and links are opened too."""
    if isinstance(value, str) and value.startswith('{"') and chance.random() < 0.9:
        return damaged_json(value.encode(), chance).decode(errors="replace")
    if not (isinstance(value, dict | list) and value) or chance.random() < 0.1:
        return chance.choice(VALUES)
    changed = value.copy()
    key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if chance.random() < 0.1:
        del changed[key]
    elif key == "payload":
        changed[key] = base64.b64encode(damaged_json(base64.b64decode(value[key]), chance)).decode()
    else:
        changed[key] = with_other_value(value[key], chance)
    return changed


def damaged_json(content, chance):
    if chance.random() < 0.4:
        return with_other_bytes(content, chance)
    return json.dumps(with_other_value(json.loads(content), chance)).encode()


def fuzz(path, samples, damage, read):
    """Returns what was read from the cases that were not refused. After a failure, `path` holds its input."""
    for sample in samples:
        path.write_bytes(sample)
        read(path)
    results, case, deadline = [], 0, time.monotonic() + SECONDS
    while case < CASES or time.monotonic() < deadline:
        chance = random.Random(case)
        path.write_bytes(damage(chance.choice(samples), chance))
        try:
            results.append(read(path))
        except VerifiError as error:
            assert error.cause
        case += 1
    print(f"{case} cases, of which {len(results)} were read")
    assert len(results) < case
    return results


def unless_failed(result):
    if result.status == "failed":
        raise VerifiError(result.reason)
    return result
