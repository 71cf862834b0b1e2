"""Serve a feed over HTTP, from a thread of its own."""

import asyncio
import ipaddress
import json
import secrets
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.resources import files
from typing import Any

from aiohttp import web
from pydantic import BaseModel, ConfigDict, StrictBool, ValidationError

from drivers.array.geometry import Direction
from drivers.support.errors import HilError, InputError
from hil.views.live.feed import Feed
from hil.views.live.picture import FLAG_WORDS, picture_of

_ASSETS = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_PICTURE_S = 0.25  # however many browsers ask, so that drawing takes little from measuring
_STREAM_STEP_S = 0.05
_DEADLINE_S = 10.0
_LEAST_TOKEN_CHARACTERS = 16
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class _Order(BaseModel):
    model_config = ConfigDict(extra="forbid")
    paused: StrictBool | None = None
    recording: StrictBool | None = None
    source: tuple[float, float] | None = None


class _Site:
    def __init__(self, feed: Feed, is_local: bool, token: str | None) -> None:
        self._feed, self._is_local, self._token = feed, is_local, token
        self._drawn: tuple[object, float, dict[str, Any] | None] = (None, 0.0, None)

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Another site may point its own name at this address, or post to it from a page."""
        name = request.host.rpartition(":")[0].strip("[]") or request.host
        if self._is_local and name != "localhost" and not _is_loopback(name):
            raise web.HTTPForbidden(text="unknown Host")
        if request.headers.get("Origin") not in (None, f"http://{request.host}"):
            raise web.HTTPForbidden(text="another site's Origin")
        given = request.query.get("token", "").encode(errors="replace")
        if (
            self._token
            and request.path not in _ASSETS
            and not secrets.compare_digest(given, self._token.encode())
        ):
            raise web.HTTPForbidden(text="wrong or missing token")
        return await handler(request)

    async def asset(self, request: web.Request) -> web.Response:
        name, kind = _ASSETS[request.path]
        text = files("hil.views.live").joinpath("page", name).read_text("utf-8")
        return web.Response(text=text, content_type=kind, headers=_HEADERS)

    async def state(self, request: web.Request) -> web.Response:
        feed = self._feed
        facts = {
            "title": feed.rig.path.name,
            "results": feed.since(_after(request, 0)),
            "picture": self._picture(),
            "words": FLAG_WORDS,
            "message": feed.message,
            "fault": feed.fault,
            "paused": feed.paused,
            "recording": feed.recording if feed.folder else None,
            "movable": feed.is_movable,
        }
        return web.json_response(facts, headers=_HEADERS)

    async def results(self, request: web.Request) -> web.StreamResponse:
        """A reader that falls behind skips results, and one that stops reading is dropped."""
        feed = self._feed
        number = _after(request, feed.results[-1]["number"] if feed.results else 0)
        response = web.StreamResponse(headers={**_HEADERS, "Content-Type": "application/x-ndjson"})
        await response.prepare(request)
        with suppress(ConnectionError, TimeoutError):
            while request.transport is not None:
                for result in feed.since(number):
                    line, number = json.dumps(result) + "\n", result["number"]
                    await asyncio.wait_for(response.write(line.encode()), _DEADLINE_S)
                await asyncio.sleep(_STREAM_STEP_S)
        if request.transport is not None:
            request.transport.abort()
        return response

    async def control(self, request: web.Request) -> web.Response:
        feed = self._feed
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send application/json")
        try:
            order = _Order.model_validate_json(await asyncio.wait_for(request.read(), _DEADLINE_S))
            source = Direction(*order.source) if order.source else None
        except (ValidationError, InputError) as error:
            raise web.HTTPBadRequest(text=str(error)) from error
        if (source and not feed.is_movable) or (order.recording and feed.folder is None):
            raise web.HTTPConflict(text="only a mock's source moves, and only a live rig records")
        feed.wanted_source = source or feed.wanted_source
        feed.paused = feed.paused if order.paused is None else order.paused
        if order.recording is not None:
            feed.recording, feed.message = order.recording, ""
        return web.json_response({}, headers=_HEADERS)

    def _picture(self) -> dict[str, Any] | None:
        drawn, when, picture = self._drawn
        dwells, now = self._feed.dwells, asyncio.get_running_loop().time()
        if dwells and dwells is not drawn and now - when > _PICTURE_S:
            with suppress(HilError):  # the last picture stays
                picture = picture_of(self._feed.rig, self._feed.latest, dwells)
            self._drawn = (dwells, asyncio.get_running_loop().time(), picture)
        return picture


def _after(request: web.Request, default: int) -> int:
    try:
        return int(request.query.get("after", default))
    except ValueError as error:
        raise web.HTTPBadRequest(text="after must be a result's number") from error


def _is_loopback(address: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(address).is_loopback
    return False


@contextmanager
def serving(feed: Feed, address: str, port: int, token: str | None = None) -> Iterator[str]:
    """Gives the page's URL."""
    is_local = _is_loopback(address)
    if (token is not None or not is_local) and not (
        token and len(token) >= _LEAST_TOKEN_CHARACTERS and token.isascii() and token.isalnum()
    ):
        raise InputError(
            f"listening beyond 127.0.0.1 takes a --token, of {_LEAST_TOKEN_CHARACTERS} or more "
            "letters and digits"
        )
    site = _Site(feed, is_local, token)
    application = web.Application(middlewares=[site.guard], client_max_size=1024)
    application.add_routes(web.get(path, site.asset) for path in _ASSETS)
    application.add_routes(
        [
            web.get("/state", site.state),
            web.get("/results", site.results),
            web.post("/control", site.control),
        ]
    )
    runner, loop = (
        web.AppRunner(application, access_log=None, shutdown_timeout=0.2),
        asyncio.new_event_loop(),
    )

    async def start() -> None:
        await runner.setup()
        try:
            await web.TCPSite(runner, address, port).start()
        except OSError as error:
            raise InputError(
                f"cannot listen on {address}:{port}: {error.strerror}. Try another --port."
            ) from error

    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(start(), loop).result(_DEADLINE_S)
        host = f"[{address}]" if ":" in address else address
        yield f"http://{host}:{runner.addresses[0][1]}/" + (f"?token={token}" if token else "")
    finally:
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result(_DEADLINE_S)
        loop.call_soon_threadsafe(loop.stop)
        thread.join(_DEADLINE_S)
        if not thread.is_alive():
            loop.close()
