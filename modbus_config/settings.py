"""The scenario's [modbus] table."""

import ipaddress
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from cstr_core.device import ServiceName
from cstr_core.durations import PositiveDuration
from cstr_core.errors import quoted
from cstr_core.link import WordOrder
from cstr_core.settings import Settings


def _check_network(text: str) -> str:
    try:
        interface = ipaddress.ip_interface(text)
    except ValueError:
        raise ValueError(
            f'{quoted(text)} is not an IP address or network, such as "192.168.0.10" or '
            '"192.168.0.0/24"'
        ) from None
    if interface.ip != interface.network.network_address:
        raise ValueError(
            f'{quoted(text)} is ambiguous; write "{interface.ip}" for the one host or '
            f'"{interface.network}" for its whole network'
        )
    return text


class SerialLine(Settings):
    """A serial port for Modbus RTU, with the standard's defaults."""

    device: str = Field(min_length=1, max_length=255)
    baud: int = Field(19200, ge=300, le=4_000_000)
    parity: Literal["even", "odd", "none"] = "even"
    stop_bits: int = Field(1, ge=1, le=2)


class ServiceSettings(Settings):
    """What differs between the plant's server and the controller's."""

    writers: list[Annotated[str, AfterValidator(_check_network)]] | None = None
    read_only: bool = False
    serial: SerialLine | None = None


class ModbusSettings(Settings):
    """Shared by both servers and the controller's client."""

    word_order: WordOrder = "ABCD"
    scaled_integers: bool = False
    max_connections: int = Field(64, ge=2, le=1000)
    idle_timeout: PositiveDuration = 300.0
    plant: ServiceSettings = Field(default_factory=ServiceSettings)
    controller: ServiceSettings = Field(default_factory=ServiceSettings)

    def of(self, service: ServiceName) -> ServiceSettings:
        return self.plant if service == "plant" else self.controller
