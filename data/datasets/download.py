"""One file fetched once into a cache, and verified on every use."""

import logging
from pathlib import Path

from funemu.data.errors import InputError
from funemu.data.messages import printable

_TIMEOUT_S = 20


def cache_folder() -> Path:
    import pooch

    return Path(pooch.os_cache("funemu"))


def fetch(*, url: str, sha256: str, cache: Path, advice: str) -> Path:
    """The cached copy of `url`. `advice` tells a user what to do when it cannot be had."""
    import pooch

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_S)
        return Path(pooch.retrieve(url, f"sha256:{sha256}", url.rpartition("/")[2], cache, downloader=downloader))
    except OSError as error:  # The errors of requests are OSErrors too.
        raise InputError(f"Could not download {url} to {printable(cache)}: {_reason(error)}. {advice}") from None
    except ValueError:
        raise InputError(f"The file from {url} has the wrong SHA-256 checksum and was discarded. {advice}") from None
    finally:
        logger.setLevel(level)


def _reason(error: OSError) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered with status {response.status_code}"
    if type(error).__module__.startswith("requests"):
        return f"the connection failed ({type(error).__name__})"
    return printable(error.strerror or error)
