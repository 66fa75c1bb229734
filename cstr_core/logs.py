"""Logging to standard error: readable on a terminal, one JSON object a line elsewhere."""

import logging
import sys

import structlog
from structlog.typing import Processor


def configure_logging(service: str) -> None:
    """Set up this process's log, with the libraries' own errors in the same form."""
    on_terminal = sys.stderr.isatty()
    structlog.contextvars.bind_contextvars(service=service)
    shared: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("%H:%M:%S" if on_terminal else "iso", utc=not on_terminal),
    ]
    # Both renderers escape control characters in values, so a client cannot forge a line.
    rendering: list[Processor] = (
        [
            structlog.dev.ConsoleRenderer(
                repr_native_str=True,
                pad_event_to=20,
                sort_keys=False,
                exception_formatter=structlog.dev.plain_traceback,
            )
        ]
        if on_terminal
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=shared + rendering,
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=structlog.WriteLoggerFactory(_Unfailing()),  # type: ignore[arg-type]
    )
    handler = logging.StreamHandler(_Unfailing())
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[*shared, structlog.stdlib.add_logger_name],
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *rendering],
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.ERROR, force=True)


class _Unfailing:
    """Standard error, except that a full disk or a closed pipe does not stop the service."""

    def write(self, text: str) -> None:
        try:
            sys.stderr.write(text)
            sys.stderr.flush()
        except (OSError, ValueError):
            pass

    def flush(self) -> None:
        pass
