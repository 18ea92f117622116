"""The lifetime and the download name of a signed URL."""

import math
import re
import unicodedata
from datetime import timedelta
from urllib.parse import quote

from labox_orm.core import InvalidOptionError


def seconds_of(expires: timedelta) -> int:
    if not isinstance(expires, timedelta) or expires <= timedelta(0):
        raise InvalidOptionError(
            f"expires must be a positive timedelta, such as timedelta(hours=1), not {expires!r}."
        )
    return math.ceil(expires.total_seconds())


def content_disposition(filename: str) -> str:
    """Return the header that names a download, as RFC 6266 has it, without any folders."""
    name = re.split(r"[/\\]", filename)[-1]
    name = "".join("_" if _is_control(c) else c for c in name)
    if not name.strip(". "):
        return "attachment"
    plain = "".join(c for c in unicodedata.normalize("NFD", name) if not unicodedata.combining(c))
    plain = re.sub(r'[^ -~]|["%]', "_", plain)
    header = f'attachment; filename="{plain}"'
    return header if plain == name else f"{header}; filename*=UTF-8''{quote(name, safe='')}"


def _is_control(character: str) -> bool:
    """Marks of direction count, as they can disguise an extension. Joiners are part of spelling."""
    category = unicodedata.category(character)
    return category in ("Cc", "Cf", "Cs", "Zl", "Zp") and character not in "\u200c\u200d"
