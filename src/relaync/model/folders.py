"""Output folders."""

import tempfile
from pathlib import Path

from relaync.model.errors import InputError


def make_writable_folder(folder: Path) -> None:
    """Create `folder` if need be, and refuse one where no file can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write in the folder {str(folder)!r}: {cause}. Choose another.") from None
