"""A service's HTTP server."""

from collections.abc import Sequence

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from prometheus_client.process_collector import ProcessCollector
from prometheus_client.registry import Collector

from cstr_core.device import Listener
from cstr_core.errors import UserError
from cstr_core.metrics import TagCollector
from cstr_hil.live.doors import Service
from cstr_hil.live.options import LiveOptions
from cstr_hil.scenario import Scenario


class WebServer:
    def __init__(
        self,
        service: Service,
        listener: Listener,
        scenario: Scenario,
        options: LiveOptions,
        collectors: Sequence[Collector],
    ) -> None:
        self._service = service
        self._listener = listener
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        for collector in (TagCollector(listener.service, service.devices), *collectors):
            self._registry.register(collector)
        app = web.Application()
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)

    async def start(self) -> None:
        host, port = self._listener.host, self._listener.port
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, host, port).start()
        except OSError as error:
            raise UserError(f"cannot serve HTTP on {host}:{port}: {error.strerror}") from None

    async def stop(self) -> None:
        await self._runner.cleanup()

    async def _metrics(self, _: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=generate_latest(self._registry), headers=headers)

    async def _health(self, _: web.Request) -> web.Response:
        return _verdict(self._service.healthy, "ok", "unhealthy")

    async def _readiness(self, _: web.Request) -> web.Response:
        return _verdict(self._service.ready, "ready", "not ready")


def _verdict(holds: bool, yes: str, no: str) -> web.Response:
    return web.Response(status=200 if holds else 503, text=f"{yes if holds else no}\n")
