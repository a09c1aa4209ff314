"""Reading a user's file as bytes or text, and writing one whole or not at all."""

import importlib
import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.limits import MOST_BYTES, at_most, most_unpacked

FilePath = str | os.PathLike[str]
_PACKED = {rb"\x1f\x8b\x08": "gzip", rb"BZh\d(1AY&SY|\x17rE8P)": "bz2", rb"\xfd7zXZ\0": "lzma"}
#: A few accents among numbers cannot tell the code pages apart, so only the commonest is tried.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_END_OF_FILE = "\x1a"  # as DOS marks it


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
    """The contents, unpacked if they are compressed by gzip, bzip2 or xz."""
    data = check_file(path).read_bytes()
    if not (module := next((m for mark, m in _PACKED.items() if re.match(mark, data)), None)):
        return data
    most = most_unpacked(len(data))
    pieces = []
    size = 0
    try:
        with importlib.import_module(module).open(io.BytesIO(data)) as file:
            while size <= most and (piece := file.read(1 << 24)):
                pieces.append(piece)
                size += len(piece)
    except ImportError:
        raise InputError(
            f"This Python lacks {module}, which {path} needs. Unpack it first."
        ) from None
    except Exception as error:
        raise InputError(f"{path} is a damaged {module} file: {error}. Fetch it again.") from None
    at_most(size, most, f"{path} unpacks to over {{}} bytes", "Unpack it first, or cut it down.")
    return b"".join(pieces)


def refuse_entities(file: IO[bytes], path: FilePath) -> None:
    """An XML entity can expand without bound, or name another file. No data format needs one."""

    def declared(*_: Any) -> None:
        raise InputError(f"{path} declares an XML entity, and none is allowed. Write it out.")

    def begun(*_: Any) -> None:
        raise StopIteration

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = declared
    parser.StartElementHandler = begun
    with suppress(StopIteration, expat.ExpatError, LookupError):
        parser.ParseFile(file)


def read_text(path: FilePath) -> str:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: FilePath, encoding: str | None = None) -> str:
    """Text with plain line ends, from Unicode, or else with a warning from Windows-1252."""
    import chardet

    content = data.rstrip(_END_OF_FILE.encode())
    options: dict[str, Any] = {"max_bytes": len(data) + 1, "compat_names": False}
    name = encoding or chardet.detect(content, include_encodings=_ENCODINGS, **options)["encoding"]
    if name is None:
        raise InputError(f"{path} is not a text file. Export it as UTF-8 text.")
    guessed = name == "cp1252" and not encoding and not data.isascii()
    try:
        text = data.decode(name, "replace" if guessed else "strict")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Give one such as 'cp1251'.") from None
    except UnicodeError as error:
        raise InputError(f"Cannot decode {path}: {error}. Export it as UTF-8 text.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Export it as UTF-8 text.")
    if guessed:
        warnings.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. Numbers are unaffected. If "
            "words look wrong, give its encoding.",
            DataWarning,
            stacklevel=4,
        )
    return text.lstrip("\ufeff").rstrip(_END_OF_FILE).replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def foreign(path: FilePath, form: str) -> Iterator[None]:
    """Turn whatever another library raises into one clear error. The file may well be sound."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        name = (error.name or str(error)).partition(".")[0]
        raise InputError(f"Reading {path} as {form} needs {name}: pip install {name}") from None
    except (Exception, SystemExit) as error:
        said = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise InputError(
            f"Cannot read {path} as {form} ({said}). If another program opens it, export it from "
            "there in a plainer form, such as CSV or text. If none does, fetch it again."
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
def written_whole(path: FilePath) -> Iterator[IO[bytes]]:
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
