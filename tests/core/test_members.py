"""The list of members' keys, as people save it."""

import pytest

from verifi import UsageError
from verifi.storage.text_file import read_members

ADA, BO = "ab" * 32, "0c" * 32


@pytest.mark.parametrize(
    "content",
    [
        f"ada {ADA}\nbo {BO}".encode(),
        f"# From their own mails\r\n\r\n ada\t{ADA.upper()}  # by phone\r\nbo {BO}\r\nbo {BO}\r\n".encode(
            "utf-16"
        ),
        f'"ada";"{ADA}"\rbo,{BO},\r'.encode("utf-8-sig"),
        f"ada {ADA}\n".encode("utf-8-sig") + f"bo {BO}\n".encode("utf-8-sig"),
    ],
    ids=["plain", "powershell", "spreadsheet", "two files joined"],
)
def test_it_is_read_however_it_was_saved(tmp_path, content):
    (tmp_path / "members").write_bytes(content)
    assert read_members(tmp_path / "members") == {"ada": ADA, "bo": BO}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no member"),
        (f"ada {ADA}\nbo {BO[1:]}", "line 2"),
        (f"ada {ADA}\nada {BO}", "second key"),
        (ADA, "line 1"),
    ],
)
def test_a_faulty_one_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "members").write_text(text)
    with pytest.raises(UsageError, match=cause):
        read_members(tmp_path / "members")
