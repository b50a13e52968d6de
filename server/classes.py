"""Shows which classes a server without data has adopted, since one member's slip becomes everyone's."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from ..learning.schemas import name_key
from ..protocol.data_config import Schema
from ..protocol.record import few_of

log = logging.getLogger(__name__)


def announce_classes(adopted: Schema, members: Sequence[Schema]) -> None:
    holders = Counter(name_key(name) for member in members for name in member.classes)
    log.info("Classes: %s.", few_of(adopted.classes, 20))
    alike = defaultdict(list)
    for name in adopted.classes:
        if holders[name_key(name)] < len(members):
            alike[re.sub(r"[ _-]|s$", "", name_key(name))].append(name)
    for names in alike.values():
        if len(names) > 1:
            log.warning(
                "Members have classes with nearly one name: %s. If they are one class, rename them and "
                "start again with new state folders.",
                few_of(names),
            )
