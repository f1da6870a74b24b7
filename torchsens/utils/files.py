"""The envelope of every stored file: JSON with a format and a version, written atomically."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def write_json(path: PathLike, data: dict[str, Any]) -> None:
    """Write atomically: whatever happens, `path` holds the old file or the whole new one."""
    target = Path(path).resolve()
    text = json.dumps(data)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a torchsens file ({error})") from error


def check_format(data: Any, name: str, newest: int, source: object) -> None:
    """Raise unless `data` has the format `name`, in a version no later than `newest`."""
    if not isinstance(data, dict) or data.get("format") != name:
        raise ValueError(f"{source} is not a {name}")
    version = data.get("version")
    if type(version) is not int or not 1 <= version <= newest:
        raise ValueError(
            f"{source} has format version {version!r}, and this torchsens reads up to {newest}; "
            "if a later release wrote it, upgrade"
        )
