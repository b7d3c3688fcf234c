"""Saved files that have been tampered with."""

import json
import zipfile
from pathlib import Path

FORMAT_1 = Path(__file__).parent / "format-1"


def rewritten(source, folder, change=None, **members):
    """A copy of a fixture or another file, with its record changed or some members replaced."""
    with zipfile.ZipFile(FORMAT_1 / f"{source}.cbma" if isinstance(source, str) else source) as old:
        contents = {member: old.read(member) for member in old.namelist()}
    record = json.loads(contents["record.json"])
    contents["record.json"] = json.dumps(record if change is None else change(record))
    with zipfile.ZipFile(path := Path(folder, "changed.cbma"), "w") as archive:
        for member, content in (contents | members).items():
            archive.writestr(member, content)
    return path


def with_arguments(**arguments):
    return lambda record: record | {"arguments": record["arguments"] | arguments}
