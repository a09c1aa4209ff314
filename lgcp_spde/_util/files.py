"""Reading a user's file as bytes or text, and writing one whole or not at all."""

import gzip
import importlib
import io
import os
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.limits import MOST_BYTES, at_most

FilePath = str | os.PathLike[str]
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32"}
_MARKS |= {b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise InputError(
            f'This needs {name}: pip install {name}, or from the source, pip install ".[{extra}]"'
        ) from None


def check_file(path: FilePath) -> Path:
    """Refuse what is missing or too large. Readers that could take a URL get a local path."""
    try:
        with open(os.fspath(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (TypeError, ValueError):
        raise InputError(f"A file's path is needed, not {path!r:.80}.") from None
    at_most(size, MOST_BYTES, f"{path} has {{}} bytes", "Cut it down to what the fit needs.")
    return Path(path).absolute()


def read_bytes(path: FilePath) -> bytes:
    """The contents, unpacked if they are gzipped."""
    data = check_file(path).read_bytes()
    if data[:3] != b"\x1f\x8b\x08":
        return data
    pieces = []
    size = 0
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while size <= MOST_BYTES and (piece := file.read(1 << 24)):
                pieces.append(piece)
                size += len(piece)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}. Fetch it again.") from None
    at_most(size, MOST_BYTES, f"{path} unpacks to over {{}} bytes", "Cut it down.")
    return b"".join(pieces)


def read_text(path: FilePath) -> str:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: FilePath, encoding: str | None = None) -> str:
    """Text with plain line ends, from Unicode, or else with a warning from Windows-1252."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = (data[k:400:2].count(0) > len(data[:400]) / 4 for k in (0, 1))
    guess = marked or ("utf-8" if even == odd else "utf-16-be" if even else "utf-16-le")
    try:
        text = data.decode(encoding or guess)
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Give one such as 'cp1251'.") from None
    except UnicodeError as error:
        if encoding or guess != "utf-8":
            raise InputError(f"Cannot decode {path}: {error}. Export it as UTF-8 text.") from None
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            warnings.warn(
                f"{path} is not UTF-8, so it is read as Windows-1252. Numbers are unaffected. If "
                "words look wrong, give its encoding.",
                DataWarning,
                stacklevel=4,
            )
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Export it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def foreign(path: FilePath, form: str) -> Iterator[None]:
    """Turn whatever another library raises for a damaged file into one clear error."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        said = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise InputError(
            f"Cannot read {path} as {form} ({said}). It may be truncated: export it again."
        ) from None


def prepare_folder(folder: Path) -> None:
    """Make the folder and prove that it can be written to, before any long work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None


@contextmanager
def whole(path: FilePath) -> Iterator[BinaryIO]:
    """Write and then rename, so that a failure or a kill leaves the old file as it was."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()
