import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

from verifi.configuration.loading import split_settings
from verifi.core.errors import ConfigError


@pytest.mark.parametrize(
    "path",
    [
        r"C:\Users\ann\new\table.csv",
        "d:\\scans\\",
        "C:\\",
        r"C:\$data\(old)\#1",
        r"\\nas\share\(old)",
        r"\\?\C:\long",
        r"..\[2024]\scans",
        r"scans\2024\_été\.cache",
        r"~\scans",
    ],
)
@pytest.mark.parametrize("form", ["data.path={}", 'data.path="{}"', "data.path='{}'", '"data.path={}"'])
def test_a_windows_path_keeps_its_backslashes(path, form):
    words = split_settings(f"seed=1 {form.format(path)} data.label='a b'", "set")
    assert words == ["seed=1", f"data.path={path}", "data.label=a b"]


def test_a_windows_path_with_spaces_takes_quotes():
    assert split_settings('data.path="C:\\Ann\'s scans\\" a=b\\', "set") == [
        "data.path=C:\\Ann's scans\\",
        "a=b\\",
    ]


def test_quotes_keep_spaces_and_nothing_is_a_comment():
    words = split_settings("data.scales='{age: [50, 20]}'\n\tdata.label='' #=1", "set")
    assert words == ["data.scales={age: [50, 20]}", "data.label=", "#=1"]


@given(st.lists(st.text("aC=:.\\ '\"\né")))
def test_whatever_a_shell_has_quoted_comes_back(words):
    assert split_settings(shlex.join(words), "set") == words


def test_an_unclosed_quote_is_named():
    with pytest.raises(ConfigError, match="VERIFI_SET has an unclosed quote"):
        split_settings("seed='1", "VERIFI_SET")
