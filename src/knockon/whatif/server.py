"""Serving the page, on this machine alone."""

import secrets
import socket
import webbrowser
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from typing import Unpack

from knockon.files.load import Data
from knockon.running.options import SupplyOptions
from knockon.support.background import aside, wait_for
from knockon.support.errors import OptionError
from knockon.support.extras import has_extra, needs
from knockon.support.kinds import FileOrFrame, WholeNumber
from knockon.support.notices import LOG
from knockon.support.options import parses_options
from knockon.support.validation import require_count
from knockon.support.workers import Workers
from knockon.whatif.question import Question
from knockon.whatif.session import Session

_LOOPBACK = "127.0.0.1"


@parses_options
def explore(
    system: Data,
    *,
    scenarios: FileOrFrame | None = None,
    port: WholeNumber | None = None,
    no_browser: bool = False,
    **options: Unpack[SupplyOptions],
) -> None:
    """Search, and try scenarios, on a live page in your browser.

    Loads the data once, prints the page's address, and serves it on this machine until Ctrl-C.

    Args:
        scenarios: Offer the scenarios of this table, instead of the data's own.
        port: Listen on this port, instead of a free one.
        no_browser: Only print the address.
    """
    with serving(system, port, options, scenarios) as (address, stopped):
        print(address, flush=True)
        if not no_browser:
            aside(_open, address)  # a browser in the terminal would hold this thread
        wait_for(stopped)


def _open(address: str) -> None:
    with suppress(webbrowser.Error):
        if webbrowser.open(address):
            return
    LOG.warning("No browser could be opened. Open that address in one on this machine.")


@contextmanager
def serving(
    system: Data, port: int | None, options: SupplyOptions, scenarios: FileOrFrame | None = None
) -> Iterator[tuple[str, Future[None]]]:
    """The address, which can be called at once; and what ends if the server does."""
    if not has_extra("explore"):
        raise OptionError(f"explore needs {needs('explore')}")
    import uvicorn

    from knockon.whatif.web import build_app

    with _listening(port) as listener, closing(Session(system, options, scenarios)) as session:
        # So that a fault in the data is told here, and the first answer is quick.
        session.live_network(Question(), Workers())
        session.directory(Question())
        host, token = f"{_LOOPBACK}:{listener.getsockname()[1]}", secrets.token_urlsafe(24)
        settings = uvicorn.Config(
            build_app(session, host.removesuffix(":80"), token),
            log_config=None,
            log_level="error",
            access_log=False,  # which would hold the token
            proxy_headers=False,
            server_header=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=1,
        )
        server = uvicorn.Server(settings)
        stopped = aside(server.run, [listener.dup()])
        try:
            yield f"http://{host}/?token={token}", stopped
        finally:
            server.should_exit = True


def _listening(port: int | None) -> socket.socket:
    if port is not None:
        require_count(port, "--port", least=0, most=65_535)
    try:
        listener = socket.create_server((_LOOPBACK, port or 0))
    except OSError as error:
        raise OptionError(f"--port {port} cannot be used: {error.strerror}. Leave it out for a free one.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each small reply would wait 40 ms
    return listener
