"""The page and its routes, for one user on this machine."""

import asyncio
import json
import secrets
from collections.abc import Awaitable, Callable
from concurrent.futures import CancelledError

import jinja2
import polars as pl
from pydantic import ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from knockon.models.catalogue import MODELS
from knockon.report.page import templates
from knockon.report.phrases import plural
from knockon.report.renderer import chart_library
from knockon.support.errors import KnockonError
from knockon.support.notices import LOG
from knockon.support.untyped import Json
from knockon.support.workers import Workers
from knockon.system.text import as_text
from knockon.whatif import profile, scenario
from knockon.whatif.drawing import blank_charts
from knockon.whatif.question import Question
from knockon.whatif.session import Session

MOST_BYTES = 100_000
_MOST_SECTORS = 2000
_REPLIES: dict[str, Callable[[Session, Question, Workers], Json | bytes]] = {
    each.__name__: each
    for each in (
        *(scenario.before_any_shock, scenario.scenario, scenario.rounds, scenario.tables),
        *(profile.search, profile.agent, profile.rank, profile.victims, profile.threats),
    )
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}
# Vega compiles its expressions, which needs eval.
_POLICY = (
    "default-src 'none'; script-src 'nonce-{}' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


def build_app(session: Session, host: str, token: str) -> Starlette:
    at_work: dict[tuple[str, str], Workers] = {}

    async def guard(request: Request, then: Callable[[Request], Awaitable[Response]]) -> Response:
        """Any site that the user visits can have the browser call this port, also under the site's own name."""
        given = request.headers.get("x-token") or request.query_params.get("token", "")
        if request.headers.getlist("host") != [host] or set(request.headers.getlist("origin")) - {f"http://{host}"}:
            response = _refusal(403, "This page answers only under the address that knockon explore printed.")
        elif not secrets.compare_digest(given.encode(errors="replace"), token.encode()):
            response = _refusal(403, "The token is missing or old. Open the address that knockon explore printed.")
        else:
            response = await then(request)
        response.headers.update(_HEADERS)
        return response

    def page(request: Request) -> Response:
        nonce = secrets.token_urlsafe(16)
        return HTMLResponse(_page(session, nonce), headers={"Content-Security-Policy": _POLICY.format(nonce)})

    async def ask(request: Request) -> Response:
        if (route := request.path_params["route"]) not in _REPLIES:
            return _refusal(404, "There is no such question. Load the page again.")
        if isinstance(question := await _question_in(request), Response):
            return question
        key, workers = (question.asker, route), Workers(session.threads)
        if older := at_work.get(key):
            older.cancel()
        at_work[key] = workers
        try:
            return await run_in_threadpool(_reply, route, session, question, workers)
        except asyncio.CancelledError:  # the server is stopping
            workers.cancel()
            raise
        finally:
            if at_work.get(key) is workers:
                del at_work[key]

    routes = [Route("/", page), Route("/{route}", ask, methods=["POST"])]
    return Starlette(routes=routes, middleware=[Middleware(BaseHTTPMiddleware, dispatch=guard)])


def _refusal(status: int, message: str) -> Response:
    return JSONResponse({"error": message.encode(errors="replace").decode()}, status)


async def _question_in(request: Request) -> Question | Response:
    body = b""
    try:
        async for chunk in request.stream():
            if len(body := body + chunk) > MOST_BYTES:
                return _refusal(413, f"The request is over {MOST_BYTES:,} bytes. For so many shocks, use --scenarios.")
        return Question.model_validate_json(body)
    except ClientDisconnect:
        return _refusal(400, "The request was cut short.")
    except ValidationError as error:
        problem = error.errors()[0]
        place = str(problem["loc"][0])[:50] if problem["loc"] else "its body"
        return _refusal(400, f"The request cannot be read, at {place}: {problem['msg']}.")


def _reply(route: str, session: Session, question: Question, workers: Workers) -> Response:
    try:
        reply = _REPLIES[route](session, question, workers)
        workers.stop_if_cancelled()
        if isinstance(reply, bytes):
            return Response(reply, media_type="application/zip")
        return Response(json.dumps(reply, allow_nan=False), media_type="application/json")
    except CancelledError:
        return _refusal(409, "A newer request has taken this one's place.")
    except KnockonError as error:
        return _refusal(400, str(error))
    except Exception as error:  # the page must say something, and the server go on
        LOG.warning("A request failed (%s: %s).", type(error).__name__, error)
        return _refusal(500, f"This could not be worked out ({type(error).__name__}: {error}).")


def _page(session: Session, nonce: str) -> bytes:
    agents = pl.concat(
        snapshot.agents.select(pl.selectors.matches("^(layer|sector)$")) for snapshot in session.snapshots.values()
    )
    layers = agents["layer"].unique(maintain_order=True)
    sectors = as_text(agents["sector"].unique()).drop_nulls().sort() if "sector" in agents.columns else layers.clear()
    groups = [(f"sector={sector}", sector) for sector in sectors.head(_MOST_SECTORS)]
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(__package__, "page"), jinja2.PackageLoader("knockon.report")])
    text = (
        templates()
        .overlay(loader=loader)
        .get_template("explore.html")
        .render(
            nonce=nonce,
            dates=[date for date in session.snapshots if date],
            models={name: kind.description for name, kind in MODELS.items()},
            model=session.model,
            recoveries=session.recoveries(),
            has_runnable=session.has_runnable,
            has_supplies=session.has_supplies,
            groups=[
                *groups,
                *((f"layer={layer}", f"All {plural(layer).replace('the ', 'of the ')}") for layer in layers),
            ],
            scenarios=session.scenario_names[:_MOST_SECTORS],
            more_sectors=max(len(sectors) - _MOST_SECTORS, 0),
            made_by=session.contents.history.made_by or {},
            charts=blank_charts(),
            library=chart_library(),
        )
    )
    return text.encode(errors="replace")
