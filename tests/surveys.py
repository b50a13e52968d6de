"""Reads a path as `verifi data` does, and follows the advice of its messages."""

import re
import shlex

from verifi.configuration.loading import load_config
from verifi.data.survey import guess_preset, survey


def surveyed(path, *settings):
    return survey(load_config(guess_preset(str(path)), [f"data.path={path}", *settings]).data)


def offered(text):
    """The settings that a message gives."""
    return [shlex.split(each)[0] for each in re.findall(r"--set ('[^']*'|\S+)", str(text))]


def reasons(found):
    return {each.path.rpartition("/")[2]: each.why for each in found.skipped}
