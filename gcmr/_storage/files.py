"""Writing a file so that a failure leaves the one that was there."""

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any


def write_pickle(value: Any, target: Any) -> None:
    """To a path or an open file. Nothing is written until the whole pickle has been made."""
    contents = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    if hasattr(target, "write"):
        target.write(contents)
        return
    path = Path(target).resolve()  # so that a link keeps pointing to the file
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        path.write_bytes(contents)  # a device or a read-only file must not be replaced
        return
    draft = path.with_name(f".{uuid.uuid4().hex}.pickle")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(contents)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        draft.unlink(missing_ok=True)
